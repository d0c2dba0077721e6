"""Parse a formula, and compile and evaluate each of its terms."""
