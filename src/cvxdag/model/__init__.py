"""What is minimised: the terms, and the forms that they take on some data."""
