"""The classes of rules that an analyst can name."""
