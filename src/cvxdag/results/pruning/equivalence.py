"""Which directions a Gaussian likelihood cannot decide."""

from itertools import combinations

import numpy as np

from cvxdag.core.arrays import Floats, Mask


def undecided_edges(B: Floats, reversible: Mask) -> Mask:
    """Mark the edges of W that point the other way in some Markov-equivalent graph.

    Colliders are directed, then Meek's four rules spread what is known. Lagged causes count as
    nodes whose edges time has directed already.

    Parameters
    ----------
    B : (D, N) array
        W stacked above A.
    reversible : (N, N) mask
        False where the constraints rule out turning the edge [cause, effect].
    """
    N = B.shape[1]
    causes = [set(np.flatnonzero(B[:, j]).tolist()) for j in range(N)]

    def adjacent(a: int, b: int) -> bool:
        return (b < N and a in causes[b]) or (a < N and b in causes[a])

    known = [
        {
            i
            for i in causes[j]
            if i >= N or not reversible[i, j] or not all(adjacent(i, k) for k in causes[j] - {i})
        }
        for j in range(N)
    ]
    unknown = {(i, j) for j in range(N) for i in causes[j] - known[j]}

    def loose(a: int, b: int) -> bool:
        return (a, b) in unknown or (b, a) in unknown

    def forced(i: int, j: int) -> bool:
        beside = [k for k in known[j] if loose(i, k)]
        return (
            any(not adjacent(k, j) for k in known[i])
            or any(k < N and i in known[k] for k in known[j])
            or any(not adjacent(k, m) for k, m in combinations(beside, 2))
            or any(
                loose(i, m) and not adjacent(m, j)
                for k in known[j]
                if k < N and adjacent(i, k)
                for m in known[k]
            )
        )

    while settled := [edge for edge in unknown if forced(*edge)]:
        for i, j in settled:
            unknown.remove((i, j))
            known[j].add(i)
    marks = np.zeros((N, N), dtype=bool)
    for i, j in unknown:
        marks[i, j] = True
    return marks
