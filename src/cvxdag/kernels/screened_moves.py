"""Local search over orderings when each target may use only a short list of candidate parents.

The moves are those of `cvxdag.kernels.reorder`, but a solve costs as much as the target's own
list and not D, and a node meets only those with which it may share an edge. So an ordering is held
as a rank for each node, and a move gives one node a rank between two others.
"""

from typing import NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.kernels.compiler import as_int64, kernel, subroutine
from cvxdag.kernels.gram import GramLasso
from cvxdag.kernels.kinds import assign, is_outdated, solve, unit
from cvxdag.kernels.reorder import gives_up


class CandidateParents(NamedTuple):
    """N small lassos, each on K `members` of which the first is the target itself.

    `tables` (6, N, K) holds their spreads, l1, ridge, pull and bounds. From ``starts[v]`` on,
    `links` (3, n) lists the nodes u near v, then u's place among v's members and v's among u's.
    The place is 0 where there is none.
    """

    members: Ints
    grams: Floats
    tables: Floats
    starts: Ints
    links: Ints
    B: Floats
    slopes: Floats
    costs: Floats
    noise: Floats
    rank: Floats


@kernel
def gather(G: Floats, s: CandidateParents, start: int, stop: int) -> None:
    """Fill the Gram blocks of some targets, and their gradients at zero."""
    for j in range(start, stop):
        index, block = s.members[j], s.grams[j]
        for a in range(len(index)):
            source = G[index[a]]
            s.slopes[j, a] = -source[j]
            for c in range(a + 1):
                block[a, c] = block[c, a] = source[index[c]]


@subroutine
def _small(p: GramLasso, s: CandidateParents, j: int) -> GramLasso:
    """Return the lasso of target j on its members, in which it is target 0."""
    t, own = s.tables, slice(j, j + 1)
    entries = t[1][own], t[2][own], t[3][own], t[4][own], t[5][own]
    return GramLasso(
        s.grams[j], t[0, j], p.weight[own], p.constant[own], *entries, p.likelihood, 0.0, 0.0
    )


@subroutine
def _solve(
    p: GramLasso, s: CandidateParents, j: int, b: Floats, g: Floats
) -> tuple[float, float, int]:
    """Solve target j under the present ranks."""
    allowed = np.empty(len(b), np.bool_)
    for a in range(len(b)):
        i = s.members[j, a]
        allowed[a] = i >= len(s.rank) or s.rank[i] < s.rank[j]
    return solve(_small(p, s, j), as_int64(0), allowed, b, g)


@kernel
def settle(p: GramLasso, s: CandidateParents, start: int, stop: int) -> None:
    """Solve some targets in place."""
    for j in range(start, stop):
        s.costs[j], s.noise[j], _ = _solve(p, s, j, s.B[j], s.slopes[j])


@kernel
def scan(p: GramLasso, s: CandidateParents, v: int, barrier: float) -> tuple[float, float]:
    """Return the best change of the objective from moving node v, and its new rank."""
    first, count, rank = s.starts[v], s.starts[v + 1] - s.starts[v], s.rank
    near, spare = np.empty(count, np.int64), np.empty((4, s.B.shape[1]))
    b, g, their_b, their_g = spare[0], spare[1], spare[2], spare[3]
    home, before = rank[v], as_int64(0)
    for a in range(count):
        place = a
        before += rank[s.links[0, first + a]] < home
        while place > 0 and rank[s.links[0, near[place - 1]]] > rank[s.links[0, first + a]]:
            near[place] = near[place - 1]
            place -= 1
        near[place] = first + a
    best, goal = 0.0, home
    limit = barrier * unit(p, v, s.costs[v])
    for step in (-1, 1):
        assign(b, s.B[v])
        assign(g, s.slopes[v])
        own, t, others = s.costs[v], s.noise[v], 0.0
        for a in range(before if step > 0 else before - 1, count if step > 0 else -1, step):
            u, mine, theirs = s.links[0, near[a]], s.links[1, near[a]], s.links[2, near[a]]
            beyond = rank[s.links[0, near[a + step]]] if 0 <= a + step < count else np.inf
            rank[v] = rank[u] + step * min(abs(beyond - rank[u]), 1.0) / 2
            if is_outdated(
                _small(p, s, u), as_int64(0), theirs, step < 0, s.B[u], s.slopes[u], s.noise[u]
            ):
                assign(their_b, s.B[u])
                assign(their_g, s.slopes[u])
                others += _solve(p, s, u, their_b, their_g)[0] - s.costs[u]
            if is_outdated(_small(p, s, v), as_int64(0), mine, step > 0, b, g, t):
                own, t, _ = _solve(p, s, v, b, g)
            change = own - s.costs[v] + others
            if change < best - 1e-12 * abs(limit):
                best, goal = change, rank[v]
            if gives_up(change, best, limit):
                break
    rank[v] = home
    return best, goal
