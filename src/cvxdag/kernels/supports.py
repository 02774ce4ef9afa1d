"""Listing the supports of one target that the best graph could use, by branch and bound.

Each regressor switches on some bits of a *key*: what the other targets care about, such as its
instantaneous causes. A support is needed only if none with a subset of its key costs as little. So
the list is complete in this sense: for every support that keeps the target's limits, it has an
entry with a subset of its key, whose value is no higher than that support's cost.

At a node of the tree each regressor is kept, dropped or still open. The node's bound is the price
of those that are kept, plus the cost of the fit on all that are not dropped.
"""

from typing import NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.kernels.compiler import as_int64, inlined, kernel, subroutine
from cvxdag.kernels.gram import GramLasso, gradient
from cvxdag.kernels.lasso import solve_lasso
from cvxdag.kernels.lasso_bound import dual_bound
from cvxdag.kernels.recording import on_gram
from cvxdag.kernels.subset_fits import (
    DROPPED,
    KEPT,
    OPEN,
    Fits,
    cost_of_fit,
    drop,
    drop_cost,
    fit_afresh,
    tilt,
)

# The columns of `Tree.nodes`. PENDING is the place of a member that the node has yet to drop from
# the fit at its LEVEL, or else one of the two codes below.
LEVEL, PENDING, KEY, LINKS = 0, 1, 2, 3
NOTHING, AFRESH = -1, -2


class Target(NamedTuple):
    """Target `j`, and what each of its features is `charged` (F, 1 + K): a price, then K uses.

    `room` (1 + K,) caps their sums. `keys` and `plain` (D,) hold each regressor's bits, and whether
    it is free of bounds and L1 penalties.

    The cost is a mean over recordings, of which there is usually one. Each has its `shares` of the
    rows, its `grams`, `spreads` and `mu`, and the `noise` t of `cvxdag.kernels.subset_fits`. No
    cost is below its `floors`, which bounds the nodes whose regressors depend on each other.
    """

    j: int
    charged: Floats
    room: Floats
    keys: Ints
    plain: Mask
    shares: Floats
    grams: Floats
    spreads: Floats
    mu: Floats
    noise: Floats
    floors: Floats


class Tree(NamedTuple):
    """A stack of `sizes[0]` nodes that wait, and the `sizes[1]` entries that have been listed.

    `paid` is what a node's kept regressors are charged. `rival` is the least value of an entry
    that is known to have a subset of its key.
    """

    sizes: Ints
    nodes: Ints
    status: np.ndarray
    paid: Floats
    rival: Floats
    keys: Ints
    values: Floats
    supports: Mask


@inlined
def _charge(t: Target, i: int, links: int, k: int) -> float:
    """Return the k-th charge for keeping regressor i, given the `links` that are paid for."""
    D = len(t.keys)
    series = i % (len(t.charged) - D)
    return t.charged[i, k] + (0.0 if links >> series & 1 else t.charged[D + series, k])


@inlined
def _bound(p: GramLasso, t: Target, fits: Fits, level: int, without: int) -> float:
    """Return the least cost of a level's fit, `without` the member at a place, if any."""
    total = 0.0
    for k in range(len(t.shares)):
        fit = fits.fit[level + k] + (drop_cost(fits, level + k, without) if without >= 0 else 0.0)
        total += t.shares[k] * max(cost_of_fit(p, t.j, t.grams[k, t.j, t.j], fit), t.floors[k])
    return total


@inlined
def _choose(p: GramLasso, t: Target, tree: Tree, fits: Fits, rises: Floats) -> tuple[int, bool]:
    """Return the place of the member to branch on, or −1, and whether to try keeping it first.

    Useful regressors with new bits come first, and are dropped first. So the entries with smaller
    keys are known before they are needed as rivals. Among equals, the dearest to drop comes first.
    """
    top = tree.sizes[0]
    level, key, links = tree.nodes[top, LEVEL], tree.nodes[top, KEY], tree.nodes[top, LINKS]
    best, dearest, keyed, useful = as_int64(-1), -np.inf, False, False
    for k in range(len(t.shares)):
        rate = t.shares[k] * (0.5 * p.weight[t.j] / fits.fit[level + k] if p.likelihood else 1.0)
        for a in range(fits.size[level]):
            rises[a] = (rises[a] if k else 0.0) + abs(rate) * drop_cost(fits, level + k, a)
    for a in range(fits.size[level]):
        i, rise = fits.members[level, a], rises[a]
        if tree.status[top, i] == OPEN:
            pays = rise > _charge(t, i, links, 0)
            first = pays and t.keys[i] & ~key != 0
            if best < 0 or (first and not keyed) or (first == keyed and rise > dearest):
                best, dearest, keyed, useful = a, rise, first, pays
    return best, useful and not keyed


@inlined
def _branch(t: Target, tree: Tree, i: int, place: int, keep_first: bool) -> None:
    """Replace the node just above the stack by its children. `place` is that of regressor i."""
    top, K, D = tree.sizes[0], len(t.room), len(t.keys)
    nodes, status, paid, links = tree.nodes, tree.status, tree.paid, tree.nodes[top, LINKS]
    for m in range(D):
        status[top + 1, m] = status[top, m]
    for m in range(4):
        nodes[top + 1, m] = nodes[top, m]
    free = t.keys[i] & ~nodes[top, KEY] == 0
    for k in range(K):
        paid[top + 1, k] = paid[top, k]
        free &= _charge(t, i, links, k) == 0.0
    tree.rival[top + 1] = tree.rival[top]
    # Nothing is gained by dropping a regressor that is free to keep, so it has one child.
    keeps, drops = (top + 1, top) if keep_first and not free else (top, top + 1)
    tree.sizes[0] += 1 if free else 2
    status[keeps, i], status[drops, i] = KEPT, DROPPED
    nodes[keeps, PENDING], nodes[drops, PENDING] = (AFRESH if place < 0 else NOTHING), place
    for k in range(K):
        paid[keeps, k] += _charge(t, i, links, k)
    links |= 1 << i % (len(t.charged) - D)
    nodes[keeps, KEY], nodes[keeps, LINKS] = nodes[keeps, KEY] | t.keys[i], links
    for k in range(1, K):
        for m in range(D):
            if status[keeps, m] == OPEN and paid[keeps, k] + _charge(t, m, links, k) > t.room[k]:
                status[keeps, m], nodes[keeps, PENDING] = DROPPED, AFRESH


@subroutine
def _add_entry(p: GramLasso, t: Target, tree: Tree, fits: Fits) -> None:
    """List the node just above the stack, which cannot branch, unless its rival is as good."""
    top, n = tree.sizes[0], tree.sizes[1]
    level, key, support = tree.nodes[top, LEVEL], tree.nodes[top, KEY], tree.supports[n]
    for i in range(len(support)):
        support[i] = tree.status[top, i] != DROPPED
    value = tree.paid[top, 0]
    for k in range(len(t.shares)):
        inexact = fits.fit[level + k] == -np.inf or tilt(p, t.j, t.noise[k], fits, level + k, 0.0)
        cost = max(t.floors[k], cost_of_fit(p, t.j, t.grams[k, t.j, t.j], fits.fit[level + k]))
        if inexact:
            one = on_gram(p, t.grams[k], t.spreads[k], t.mu[k])
            b, g = np.zeros(len(support)), np.empty(len(support))
            gradient(one.gram, t.j, b, g)
            noise = solve_lasso(one, t.j, support, b, g)[1]
            cost = max(cost, dual_bound(one, t.j, support, b, g, noise))
        value += t.shares[k] * cost
    for i in range(len(support)):
        # The bound covers open regressors too, but the key and the price are those of the kept.
        support[i] = tree.status[top, i] == KEPT
    if value < tree.rival[top]:
        tree.keys[n], tree.values[n], tree.sizes[1] = key, value, n + 1
        for other in range(top):
            if key & ~tree.nodes[other, KEY] == 0:
                tree.rival[other] = min(tree.rival[other], value)


@kernel
def list_supports(p: GramLasso, t: Target, tree: Tree, fits: Fits, most: int) -> int:
    """Visit nodes until none waits, the list is full, or `most` work is done. Return the work."""
    j, stay, work, all_plain = t.j, np.empty(len(t.keys), np.int64), 0, True
    K, rises = len(t.shares), np.empty(len(t.keys))
    for i in range(len(t.keys)):
        all_plain &= t.plain[i]
    while tree.sizes[0] > 0 and tree.sizes[1] < len(tree.values) and work < most:
        top = tree.sizes[0] = tree.sizes[0] - 1
        level, pending = tree.nodes[top, LEVEL], tree.nodes[top, PENDING]
        enough, dependent = tree.rival[top] - tree.paid[top, 0], as_int64(-1)
        work += 200 * K
        if _bound(p, t, fits, level, pending) >= enough:
            continue
        if pending != NOTHING:
            status, accurate = tree.status[top], pending != AFRESH
            for k in range(K if accurate else 0):
                accurate &= drop(fits, level + k, level + K + k, pending, status, t.plain, stay)
            level = tree.nodes[top, LEVEL] = level + K
            for k in range(0 if accurate else K):
                fixed = fit_afresh(p, t.grams[k], j, status, fits, level + k)
                # An open regressor can be branched on, so it is the better one to name.
                if fixed >= 0 and (dependent < 0 or status[fixed] == OPEN):
                    dependent = fixed
                work += fits.size[level] ** 3
            work += 2 * K * fits.size[level] ** 2
            if dependent < 0 and not all_plain:
                for k in range(K):
                    tilt(p, j, t.noise[k], fits, level + k, 1e-5)
                if _bound(p, t, fits, level, as_int64(NOTHING)) >= enough:
                    continue
        if dependent >= 0:
            i, place, keep_first = dependent, as_int64(AFRESH), False
        else:
            place, keep_first = _choose(p, t, tree, fits, rises)
            i = fits.members[level, place] if place >= 0 else -1
        if i >= 0 and tree.status[top, i] == OPEN:
            _branch(t, tree, i, place, keep_first)
        else:
            _add_entry(p, t, tree, fits)
    return work
