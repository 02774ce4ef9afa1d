"""The exact solver for terms about the graph: a choice among lists of each target's supports."""
