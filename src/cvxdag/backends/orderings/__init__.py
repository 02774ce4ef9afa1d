"""Local search over the orderings of the series."""
