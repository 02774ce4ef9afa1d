"""The method of multipliers: its outer loop, its inner solvers and its last stage."""
