"""Whom to treat first: a priority, and the gain from treating each share of people in its order."""
