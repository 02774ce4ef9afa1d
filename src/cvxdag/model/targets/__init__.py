"""The kinds of problem that one target can have. `base` says what each must offer."""
