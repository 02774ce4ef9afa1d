"""What a question put to a graph takes for granted, and the data do not settle."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from cvxdag.core.arrays import Mask
from cvxdag.core.findings import Finding
from cvxdag.graph.graph import Graph
from cvxdag.results.record import Record


def upstream(graph: Graph, effect: int) -> Mask:
    """Mark a series, and those (N,) from which a path leads to it, at any lags."""
    backwards = sparse.csr_array(graph._by_lag().any(axis=0).T)
    found = breadth_first_order(backwards, effect, return_predecessors=False)
    return np.isin(np.arange(len(graph.names)), found)


def undecided_edges_at(graph: Graph, series: Mask) -> Iterator[Finding]:
    """Warn of the undecided edges with an end among some series (N,).

    Turning an edge changes the equations and the shocks of its two ends, and of no other series.
    """
    if graph.undecided is None:
        return
    edges = np.argwhere(graph.undecided & (graph.W != 0) & (series | series[:, None]))
    if len(edges):
        shown = ", ".join(f"{graph.names[i]!r} -> {graph.names[j]!r}" for i, j in edges[:4])
        yield Finding.of(
            "undecided",
            (graph.names[j] for j in np.unique(edges)),
            f"this answer rests on undecided edges, which fit equally well the other way: {shown}",
            f" and {len(edges) - 4:,} more" * (len(edges) > 4),
            ". If you know their directions, fit again with Forbid (--forbid)",
        )


def hidden_shocks(result: Record, consequence: str) -> Iterator[Finding]:
    """Warn that the hidden causes of a fit have no part of their own."""
    if result.settings.get("hidden") or (result.problem and result.problem.design.has_hidden):
        text = f"the fit has hidden causes, which get no part of their own: {consequence}"
        yield Finding.of("hidden shocks", (), text)
