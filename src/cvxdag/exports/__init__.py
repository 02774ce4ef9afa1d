"""A graph as CSV, JSON, GraphML or DOT, and edge tables read back."""

from cvxdag.exports.edge_tables import read_edges
from cvxdag.graph.graph import Graph
from cvxdag.graph.writers import FORMATS, WRITERS
from cvxdag.results.result import Result

__all__ = ["FORMATS", "read_edges", "render"]


def render(graph: Graph | Result, format: str) -> str:
    """Return a graph, or a result's graph, as text that ends with a line break.

    Parameters
    ----------
    graph : Graph or Result
    format : {"csv", "json", "graphml", "dot"}
    """
    if format not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {format!r}")
    return WRITERS[format]((graph.graph if isinstance(graph, Result) else graph)._tables())
