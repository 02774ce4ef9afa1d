"""Orderings and cycles of a graph given as a matrix, ``[cause, effect]``."""

from collections.abc import Sequence

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask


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
    """Join W (N, N) and A (P, N, N) into the coefficients B (N·(P + 1), N).

    Without `copy`, the two parts that `unstack` made of one matrix give that matrix back.
    """
    whole = W.base
    if not copy and isinstance(whole, np.ndarray) and whole.size == W.size + A.size:
        parts = unstack(B := whole.reshape(-1, len(W)))
        if all(
            a.__array_interface__ == b.__array_interface__
            for a, b in zip(parts, (W, A), strict=True)
        ):
            return B
    return np.concatenate([W, A.reshape(-1, len(W))])


def unstack(B: Floats) -> tuple[Floats, Floats]:
    """Split the coefficients B (N·(P + 1), N) into W (N, N) and A (P, N, N)."""
    N = B.shape[1]
    blocks = np.ascontiguousarray(B).reshape(-1, N, N)
    return blocks[0], blocks[1:]
