"""The lasso on a Gram matrix, which the multipliers and the log-det bound work on."""
