"""A document, and a file for each format that it can be written in."""
