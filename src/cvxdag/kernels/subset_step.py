"""Dynamic programming over the sets of nodes that can open an ordering.

A set is the bits of an integer. Its cost is ``g(K) = min over j in K of g(K − j) + f_j(K − j)``,
where f_j is the optimum of target j on the given causes. A set is dropped when its cost plus a
bound on the remaining nodes passes a cutoff. The same steps build the sets that can end an
ordering, whose nodes take their causes from outside the set.

f_j is reached by a chain of relaxations: start with every cause allowed, and forbid those that the
solution uses but may not, until it uses none. Each relaxation is a lower bound, so most chains are
never finished. Very many sets share a relaxation, so they are cached. The value of one is its
kind's `lower_bound`, and so holds however well the target was solved.
"""

from typing import NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.kernels.compiler import as_int64, inlined, kernel, subroutine
from cvxdag.kernels.kinds import Kind, lower_bound, solve

MOST_NODES = 57


class Rest(NamedTuple):
    """The fields of a `Side`, with `total` for its log-determinant.

    `met` holds the sets of this layer, in rising order, whose remaining nodes have a known `cost`.
    """

    lower_bounds: Floats
    core: Floats
    log_weight: Floats
    total: float
    log_factor: float
    sign: int
    slope: float
    level: float
    left: float
    met: Ints
    cost: Floats


class Layer(NamedTuple):
    """The sets of one size, in rising order.

    `last` is the node that ends a set's best ordering, `successors` the nodes that may follow it,
    and `estimate` its cost plus the bound on the rest.
    """

    sets: Ints
    cost: Floats
    estimate: Floats
    successors: Ints
    last: np.ndarray


class ScoreCache(NamedTuple):
    """One thread's hash table of local scores, and its latest solution for each target.

    A row of `entries` holds a key, made of the target and its banned causes, and the causes used.
    `loosest` (N,) is the most by which a bound fell short of its cost. Unless it is `rigorous`,
    the table holds the costs themselves, which proves nothing.
    """

    entries: Ints
    bounds: Floats
    B: Floats
    memos: Floats
    loosest: Floats
    rigorous: bool


@subroutine
def _share(log_factor: float, log_det: float, count: int) -> float:
    """Return `Relaxation.share`."""
    if log_factor > 0.0:
        return 0.5 * log_factor * log_det
    return 0.5 * count * np.exp(log_det / count) if count > 0 else 0.0


@inlined
def seek(sets: Ints, wanted: int, place: int) -> int:
    """Return the last place, from `place` on, whose set is no higher than the `wanted` one."""
    stride = 1
    while stride > 0:
        if place + stride < len(sets) and sets[place + stride] <= wanted:
            place, stride = place + stride, stride * 2
        else:
            stride //= 2
    return place


@subroutine
def _fill_slot(p: Kind, j: int, banned: int, cache: ScoreCache, slot: int) -> None:
    """Put a bound on target j without the `banned` causes, and the causes used, in a slot."""
    N, b, memo = len(cache.B), cache.B[j], cache.memos[j]
    allowed = np.empty(N, np.bool_)
    for i in range(N):
        allowed[i] = i != j and not banned >> i & 1
    cost, noise, _ = solve(p, j, allowed, b, memo)
    if cache.rigorous and cost < np.inf:
        bound = lower_bound(p, j, allowed, b, memo, noise)
        cache.loosest[j], cost = max(cache.loosest[j], cost - bound), bound
    used = 0
    for i in range(N):
        used |= as_int64(allowed[i] and b[i] != 0.0) << i
    cache.bounds[slot] = cost
    cache.entries[slot, 0], cache.entries[slot, 1] = ~(banned << 6 | j), used


@inlined
def local_score_bound(p: Kind, j: int, banned: int, cache: ScoreCache) -> tuple[float, int]:
    """Return a bound on target j without the `banned` causes, and the causes that it uses."""
    key = banned << 6 | j
    slot = (key * 0x2545F4914F6CDD1D >> 32) & (len(cache.bounds) - 1)
    # Keys are stored inverted, so that a cache of zeros, which costs nothing to make, is empty.
    if cache.entries[slot, 0] != ~key:
        _fill_slot(p, j, banned, cache, slot)
    return max(cache.bounds[slot], -1e300), cache.entries[slot, 1]


@kernel
def evaluate(
    p: Kind,
    rest: Rest,
    old: Layer,
    new: Layer,
    start: int,
    stop: int,
    cutoff: float,
    cache: ScoreCache,
) -> None:
    """Fill the entries ``start:stop`` of a layer from the one before.

    A set whose estimate would pass the `cutoff` keeps its infinite cost.
    """
    N, depth = len(rest.lower_bounds), 0
    # A Cholesky factor of Λ on the set, highest node first, which neighbouring sets mostly share.
    factor, pivots, sums = np.empty((N, N)), np.empty((N + 1, N)), np.empty((N + 1, 2))
    table = np.empty((7, N), np.int64)
    stacked, cursor, node, banned, used = table[0], table[1], table[2], table[3], table[4]
    values = np.empty((2, N))
    before, bound = values[0], values[1]
    sums[0, 0], sums[0, 1] = rest.total, 0.0
    for i in range(N):
        pivots[0, i], cursor[i] = rest.core[i, i], 0
        sums[0, 1] += rest.lower_bounds[i]
    meeting, log_factor = as_int64(0), rest.log_factor
    for at in range(start, stop):
        K, size, count = new.sets[at], 0, 0
        meeting = seek(rest.met, K, meeting)
        meets = len(rest.met) > 0 and rest.met[meeting] == K
        for j in range(N):
            if K >> j & 1:
                # For a fixed j the sets K − j rise with K, so the search goes on from where it was.
                low = cursor[j] = seek(old.sets, K ^ (1 << j), cursor[j])
                if old.sets[low] == K ^ (1 << j) and (meets or old.successors[low] >> j & 1):
                    node[count], before[count], bound[count] = j, old.cost[low], -np.inf
                    banned[count], used[count] = 0, -1
                    count += 1
        if count == 0:
            continue
        for j in range(N - 1, -1, -1):
            if not K >> j & 1:
                continue
            if size >= depth or stacked[size] != j:
                mine, pivot = factor[size], max(pivots[size, j], 1e-300)
                for i in range(N):
                    mine[i] = rest.core[j, i]
                for a in range(size):
                    other = factor[a]
                    overlap = other[j]
                    for i in range(N):
                        mine[i] -= overlap * other[i]
                scale = 1.0 / np.sqrt(pivot)
                for i in range(N):
                    mine[i] *= scale
                    pivots[size + 1, i] = pivots[size, i] - mine[i] * mine[i]
                sums[size + 1, 0] = sums[size, 0] - rest.sign * np.log(pivot) - rest.log_weight[j]
                sums[size + 1, 1] = sums[size, 1] - rest.lower_bounds[j]
                stacked[size], depth = j, size + 1
            size += 1
        later, log_det, lower_bounds = N - size, sums[size, 0], sums[size, 1]
        line = lower_bounds + rest.slope * log_det + rest.level * later + rest.left
        ahead = lower_bounds + _share(log_factor, log_det, later)
        ahead = max(ahead, min(line, rest.cost[meeting]) if meets else line)
        cost, barred = np.inf, ~K if rest.sign > 0 else K
        while True:
            a = 0
            for other_a in range(1, count):
                if bound[other_a] < bound[a]:
                    a = other_a
            j = node[a]
            if bound[a] + ahead > cutoff:
                break
            if used[a] >= 0:
                if used[a] & barred == 0:
                    cost, new.last[at] = bound[a], j
                    break
                banned[a] |= used[a] & barred
            least, used[a] = local_score_bound(p, j, banned[a], cache)
            bound[a] = before[a] + least
        new.cost[at], new.estimate[at], successors = cost, cost + ahead, 0
        for j in range(N if cost < np.inf else 0):
            if not K >> j & 1:
                own = rest.sign * np.log(max(pivots[size, j], 1e-300)) + rest.log_weight[j]
                after = lower_bounds + _share(log_factor, log_det - own, later - 1)
                after = max(after, line - rest.slope * own - rest.level)
                successors |= (
                    as_int64(cost + _share(log_factor, own, as_int64(1)) + after <= cutoff) << j
                )
        new.successors[at] = successors
