"""The reported graph, what its equations imply, and its text formats."""
