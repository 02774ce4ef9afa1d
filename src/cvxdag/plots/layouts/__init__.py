"""Where the names and arrows of a graph go: in layers, over time, or at given positions."""
