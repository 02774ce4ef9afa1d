"""The part of a graph that is drawn."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import stack, topological_order
from cvxdag.data.dataset import positions
from cvxdag.data.options import as_names

_MOST_SERIES = 50
_MOST_EDGES = 300


def reported(source: Any) -> Any:
    """Return a result's graph, or anything else that has names, W and A as it is."""
    graph = getattr(source, "graph", source)
    if not all(hasattr(graph, field) for field in ("names", "W", "A")):
        raise TypeError(f"expected a result, a graph or a simulation, not {type(source).__name__}")
    return graph


@dataclass(frozen=True)
class Edge:
    """An edge between two positions in `Picture.names`."""

    cause: int
    effect: int
    lag: int
    weight: float
    undecided: bool


@dataclass(frozen=True)
class Picture:
    """Series in causal order, the edges among them, and a sentence on what was left out."""

    names: list[str]
    edges: list[Edge]
    remark: str

    @classmethod
    def of(cls, graph: Any, series: str | Iterable[str] | None) -> "Picture":
        """Take the named series, or else as many as stay legible."""
        N, B = len(graph.names), stack(graph.W, graph.A)
        rows, effects = np.nonzero(B)
        lags, causes = np.divmod(rows, N)
        weights = B[rows, effects]
        strength = np.abs(weights)
        if hasattr(graph, "W_error"):
            errors = stack(graph.W_error, graph.A_error)[rows, effects]
            # The t statistic has no unit. The cap keeps an exact fit from drowning the rest.
            strength = np.nan_to_num(strength / np.maximum(errors, 1e-3 * strength))
        if series is None:
            kept = _core(N, causes, effects, strength)
        elif not (kept := positions(as_names(series), graph.names, "series")):
            raise ValueError("series must name at least one series")
        order = topological_order(graph.W)
        order = order[np.isin(order, kept)]
        place = np.full(N, -1)
        place[order] = np.arange(len(order))
        among = np.flatnonzero((place[causes] >= 0) & (place[effects] >= 0))
        shown = among[np.argsort(-strength[among], kind="stable")[:_MOST_EDGES]]
        undecided = getattr(graph, "undecided", None)
        doubtful = (lags == 0) & (False if undecided is None else undecided[causes, effects])
        edges = [
            Edge(place[causes[k]], place[effects[k]], int(lags[k]), weights[k], bool(doubtful[k]))
            for k in shown
        ]
        remark = ""
        if len(order) < N or len(shown) < len(rows):
            remark = (
                f"Only part is shown: {len(order):,} of {N:,} series"
                f"{' (a strongly linked group)' * (series is None and len(order) < N)}, and "
                f"{'the strongest ' * (len(shown) < len(among))}{len(shown):,} of "
                f"{len(rows):,} edges."
            )
        return cls([graph.names[node] for node in order], edges, remark)


def _core(N: int, causes: Ints, effects: Ints, strength: Floats) -> list[int]:
    """Grow a group from the best linked series, each time by the one most tied to the group."""
    if N <= _MOST_SERIES:
        return list(range(N))
    strength = strength * (causes != effects)
    overall = np.bincount(causes, strength, N) + np.bincount(effects, strength, N)
    ties, group = 1e-6 * overall, []
    for _ in range(_MOST_SERIES):
        group.append(node := int(ties.argmax()))
        ties[node] = -np.inf
        ties += np.bincount(effects, strength * (causes == node), N)
        ties += np.bincount(causes, strength * (effects == node), N)
    return group
