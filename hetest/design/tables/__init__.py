"""Columns of any table library and storage type, as a few plain kinds of pandas Series."""
