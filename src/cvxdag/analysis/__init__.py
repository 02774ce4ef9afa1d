"""What can be asked of a result after the fit."""
