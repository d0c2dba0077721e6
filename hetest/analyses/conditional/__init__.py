"""Which modifier matters: a basis that holds the others fixed, and the test given them."""
