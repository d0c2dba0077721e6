"""The plots. Importing any of them imports matplotlib."""
