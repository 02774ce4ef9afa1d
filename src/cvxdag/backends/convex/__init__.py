"""Solving the convex problems inside a formulation with CVXPY, and branching over them."""
