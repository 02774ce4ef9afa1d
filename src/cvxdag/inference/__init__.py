"""From a minimiser to what can be said of the data: the reported edges, and hidden causes."""
