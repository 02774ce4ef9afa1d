"""Choosing the number of lags and the penalties."""
