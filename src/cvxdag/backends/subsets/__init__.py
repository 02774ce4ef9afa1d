"""The exact search over sets of series, and its recheck."""
