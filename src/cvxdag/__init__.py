"""cvxdag."""
