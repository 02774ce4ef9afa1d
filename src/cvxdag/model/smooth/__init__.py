"""Scores that are smooth sums over the cells of the residual."""
