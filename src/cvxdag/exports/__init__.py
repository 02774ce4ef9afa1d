"""A graph as CSV, JSON, GraphML or DOT, and edge tables read back."""

from cvxdag.exports.reader import read_edges
from cvxdag.exports.writers import FORMATS, render

__all__ = ["FORMATS", "read_edges", "render"]
