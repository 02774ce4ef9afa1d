"""Small tools that know nothing of graphs or data, and that every other package uses."""
