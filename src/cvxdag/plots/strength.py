"""The sizes of edges and links, free of the series' units."""

from typing import Any, NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.results.result import Result


def graph_of(source: Any) -> Any:
    """Return a result's graph. Any other object with names, W and A is returned itself."""
    graph = getattr(source, "graph", source)
    if not all(hasattr(graph, field) for field in ("names", "W", "A")):
        raise TypeError(f"expected a result, a graph or a simulation, not {type(source).__name__}")
    return graph


class Sizes(NamedTuple):
    """Numbers that stay the same when a series changes its unit, and what they are called."""

    values: Floats
    measure: str


def edge_sizes(source: Any) -> Sizes:
    """Return each edge's signed size (P + 1, N, N), by the best measure that the source allows."""
    graph = graph_of(source)
    weights = np.array([graph.W, *graph.A], dtype=np.float64)
    if hasattr(graph, "W_error"):
        errors = np.nan_to_num(np.array([graph.W_error, *graph.A_error]), nan=np.inf)
        # |t| is clipped: it is infinite for an exact fit, and 0 for an edge with no standard error.
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.where(weights != 0, np.clip(np.abs(weights) / errors, 1e-6, 1e6), 0.0)
        t *= np.sign(weights)
        if not isinstance(source, Result):
            return Sizes(t, "t statistic")
        freedom = np.maximum(source.rows - 1 - np.count_nonzero(weights, axis=(0, 1)), 1)
        return Sizes(t / np.sqrt(t**2 + freedom), "partial correlation")
    if not hasattr(graph, "data"):
        return Sizes(weights, "weight")
    spread = np.std(graph.data, axis=0)
    spread = np.where(spread > 0, spread, 1.0)
    return Sizes(weights * spread[:, None] / spread, "standardised weight")


def link_sizes(source: Any, edges: Sizes) -> Sizes:
    """Return each pair's size (N, N) over all its lags: for a result, that of its `links`."""
    if not isinstance(source, Result):
        return Sizes(np.linalg.norm(edges.values, axis=0), edges.measure)
    links, place = source.links(), {name: j for j, name in enumerate(source.graph.names)}
    values = np.zeros(edges.values.shape[1:])
    ends = ([place[name] for name in links[end]] for end in ("cause", "effect"))
    values[tuple(ends)] = links["strength"]
    return Sizes(values, "pooled partial R²" if "agreement" in links else "partial R²")
