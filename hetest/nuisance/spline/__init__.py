"""The default nuisance model: its basis, and the search that adds to it."""
