"""What a solve returns, and what is computed from it."""
