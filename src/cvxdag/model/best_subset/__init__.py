"""Terms about the graph itself, and the choice of a best subset that they pose each target."""
