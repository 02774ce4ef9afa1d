"""The backward half of the programme over sets, from which margins are read.

An arc puts the target j right after the set K. With g(K) the best cost of opening with K, and
h(K + j) that of everything after, the best ordering through it costs ``g(K) + f_j(K) + h(K + j)``.
"""

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.kernels.compiler import as_int64, kernel, subroutine
from cvxdag.kernels.kinds import Kind
from cvxdag.kernels.subset_step import Layer, ScoreCache, local_score_bound, seek


@subroutine
def _local_score(p: Kind, j: int, causes: int, enough: float, cache: ScoreCache) -> float:
    """Bound f_j on a set of causes, or return inf as soon as it is above `enough`."""
    banned = as_int64(0)
    while True:
        least, used = local_score_bound(p, j, banned, cache)
        if least > enough:
            return np.inf
        if used & ~causes == 0:
            return least
        banned |= used & ~causes


@kernel
def step_back(
    p: Kind,
    layer: Layer,
    later: Ints,
    after: Floats,
    start: int,
    cutoff: float,
    cache: ScoreCache,
    out: Floats,
) -> None:
    """Fill `out` (2, n, N) with f_j(K) and h(K + j), for n sets of a layer from `start` on.

    `later` holds the sets of the next layer and `after` their h. Arcs that cost over `cutoff`, or
    that do not exist, are left as they are.
    """
    for j in range(out.shape[2]):
        place = 0
        for n in range(out.shape[1]):
            K = layer.sets[start + n]
            if K >> j & 1:
                continue
            # The sets K + j rise with K, so the search goes on from where it was.
            place = seek(later, K | 1 << j, place)
            if later[place] == K | 1 << j and after[place] < np.inf:
                enough = cutoff - layer.cost[start + n] - after[place]
                out[0, n, j], out[1, n, j] = _local_score(p, j, K, enough, cache), after[place]


@kernel
def least_total(
    p: Kind, j: int, sets: Ints, others: Floats, totals: Floats, best: float, cache: ScoreCache
) -> float:
    """Return the least of `best` and ``others + f_j`` over arcs, in a problem with fewer edges.

    `totals` is what each arc cost with all the edges, which is no more.
    """
    for a in range(len(sets)):
        if totals[a] < best:
            best = min(best, others[a] + _local_score(p, j, sets[a], best - others[a], cache))
    return best
