"""Markov equivalence: the edge directions that a Gaussian likelihood cannot decide."""

from itertools import combinations

import numpy as np

from cvxdag.core.arrays import Floats, Mask


def undecided_edges(B: Floats, reversible: Mask) -> Mask:
    """Mark the edges of W that point the other way in some Markov-equivalent graph.

    Colliders are directed first, and Meek's four rules direct the edges that follow from them.
    Lagged causes count as nodes whose edges are directed already.

    Parameters
    ----------
    B : (N, D) array
        The coefficients.
    reversible : (N, N) mask
        False where the constraints rule out turning the edge [cause, effect].
    """
    return Pattern(B, reversible).undirected_mask()


class Pattern:
    """A partly directed graph: each series' `known` causes, and the `unknown` edges (i, j)."""

    def __init__(self, B: Floats, reversible: Mask) -> None:
        self.N = N = len(B)
        self._causes = causes = [set(np.flatnonzero(B[j]).tolist()) for j in range(N)]
        self.known = [
            {
                i
                for i in causes[j]
                if i >= N
                or not reversible[i, j]
                or not all(self._adjacent(i, k) for k in causes[j] - {i})
            }
            for j in range(N)
        ]
        self.unknown = {(i, j) for j in range(N) for i in causes[j] - self.known[j]}
        self._apply_meek_rules()

    def undirected(self, a: int, b: int) -> bool:
        """Say whether an edge of unknown direction joins two series."""
        return (a, b) in self.unknown or (b, a) in self.unknown

    def direct(self, i: int, j: int) -> None:
        """Direct an undirected edge from i to j, and then every edge that Meek's rules force."""
        self._orient(i, j)
        self._apply_meek_rules()

    def undirected_mask(self) -> Mask:
        """Return the unknown edges as an (N, N) mask."""
        undirected_mask = np.zeros((self.N, self.N), dtype=bool)
        for edge in self.unknown:
            undirected_mask[edge] = True
        return undirected_mask

    def _adjacent(self, a: int, b: int) -> bool:
        return (b < self.N and a in self._causes[b]) or (a < self.N and b in self._causes[a])

    def _orient(self, i: int, j: int) -> None:
        self.unknown -= {(i, j), (j, i)}
        self.known[j].add(i)

    def _apply_meek_rules(self) -> None:
        before = None
        while before != len(self.unknown):
            before = len(self.unknown)
            for i, j in sorted(self.unknown):
                if self._forced(i, j):
                    self._orient(i, j)
                elif self._forced(j, i):
                    self._orient(j, i)

    def _forced(self, i: int, j: int) -> bool:
        N, known, adjacent, undirected = self.N, self.known, self._adjacent, self.undirected
        beside = [k for k in known[j] if undirected(i, k)]
        return (
            any(not adjacent(k, j) for k in known[i])
            or any(k < N and i in known[k] for k in known[j])
            or any(not adjacent(k, m) for k, m in combinations(beside, 2))
            or any(
                undirected(i, m) and not adjacent(m, j)
                for k in known[j]
                if k < N and adjacent(i, k)
                for m in known[k]
            )
        )
