"""A graph as a matrix: its orderings and cycles, and the layout of its coefficients.

W, A and every (N, N) mask of edges are ``[cause, effect]``. Coefficients B, and their supports and
masks, are (N, D): a row for each target, and a column for each of the D = N·(P + 1) regressors,
which are the N series at lag 0, then at lag 1, and so on. Only users and CVXPY see B transposed.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from cvxdag.core.arrays import Floats, Ints, Mask

Scalar = TypeVar("Scalar", bound=np.generic)
Index = TypeVar("Index", int, Ints)


def _peel(edges: Mask) -> list[int]:
    """List the nodes that no cycle reaches, causes first."""
    waiting = edges.sum(axis=0)
    placed = np.flatnonzero(waiting == 0).tolist()
    for node in placed:
        targets = np.flatnonzero(edges[node])
        waiting[targets] -= 1
        placed.extend(targets[waiting[targets] == 0].tolist())
    return placed


def find_cycle(W: Floats | Mask) -> list[int]:
    """Return the nodes of one cycle in the direction of its edges, or [] for a DAG."""
    edges = W != 0
    stuck = np.ones(len(edges), dtype=bool)
    stuck[_peel(edges)] = False
    if not stuck.any():
        return []
    # Every stuck node has a stuck cause, so a walk against the edges must close.
    seen: dict[int, int] = {}
    node = int(np.argmax(stuck))
    while node not in seen:
        seen[node] = len(seen)
        node = int(np.argmax(edges[:, node] & stuck))
    cycle = list(seen)[seen[node] :][::-1]
    first = cycle.index(min(cycle))
    return cycle[first:] + cycle[:first]


def describe_cycle(cycle: Sequence[int], names: Sequence[str]) -> str:
    """Spell a cycle as ``a -> b -> a``."""
    return " -> ".join(names[node] for node in [*cycle, cycle[0]])


def topological_order(W: Floats | Mask) -> Ints:
    """Return the nodes of a DAG with every cause before its targets."""
    order = _peel(W != 0)
    if len(order) < len(W):
        raise ValueError(f"the graph has a cycle through the nodes {find_cycle(W)}")
    return np.array(order, dtype=np.int64)


def precedes(order: Sequence[int] | Ints) -> Mask:
    """Return the (N, N) mask of the edges that an ordering allows."""
    position = np.argsort(order)
    return position[:, None] < position[None, :]


def stack(W: Floats, A: Floats, *, copy: bool = True) -> Floats:
    """Join W (N, N) and A (P, N, N) into the coefficients B (N, D).

    Without `copy`, the two parts that `unstack` made of one matrix give that matrix back.
    """
    N, whole = len(W), W.base
    if not copy and isinstance(whole, np.ndarray) and whole.size == W.size + A.size:
        parts = unstack(B := whole.reshape(N, -1))
        if all(
            a.__array_interface__ == b.__array_interface__
            for a, b in zip(parts, (W, A), strict=True)
        ):
            return B
    B = np.empty((N, N + A.size // N), np.result_type(W, A))
    B[:, :N], B[:, N:] = W.T, A.reshape(-1, N).T
    return B


def unstack(B: Floats) -> tuple[Floats, Floats]:
    """Split the coefficients B (N, D) into W (N, N) and A (P, N, N), which are views of B."""
    blocks = by_lag(B)
    return blocks[0], blocks[1:]


def by_lag(B: NDArray[Scalar]) -> NDArray[Scalar]:
    """View coefficients or a mask (N, D) as (P + 1, N, N), [lag, cause, effect]."""
    return B.reshape(len(B), -1, len(B)).transpose(1, 2, 0)


def lag_zero(B: NDArray[Scalar]) -> NDArray[Scalar]:
    """View the instantaneous part of coefficients or a mask (N, D) as (N, N), [cause, effect]."""
    return B[:, : len(B)].T


def series_and_lag(regressor: Index, N: int) -> tuple[Index, Index]:
    """Return the series and the lag of a regressor, or of each in an array."""
    return regressor % N, regressor // N


def regressor_of(series: Index, lag: Index, N: int) -> Index:
    """Return the regressor that holds a series at a lag. It undoes `series_and_lag`."""
    return lag * N + series
