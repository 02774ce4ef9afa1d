"""Solving the convex problems inside a formulation, and branching over them."""
