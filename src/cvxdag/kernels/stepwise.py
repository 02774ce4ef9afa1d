"""A greedy choice of one target's causes, as a kind of `cvxdag.kernels.kinds`.

From the support that it is given, a solve adds, drops and swaps edges, and whole links, while the
cost falls. So its answer depends on its start, and is feasible but not always the best.

Adding a regressor gains g²/2d, where g is its slope, and d its curvature once the support has
adjusted to it. That is exact for a quadratic, and too hopeful where a bound or the kink of an L1
penalty is met, so a step is taken only after `fit_support` has confirmed it. The memo holds a mark
for each of the N causes that is wanted but not allowed, then g (D,), d (D,) and the age of d.
"""

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.kernels.compiler import as_int64, inlined, subroutine
from cvxdag.kernels.gram import GramLasso, gradient, row
from cvxdag.kernels.kinds import register
from cvxdag.kernels.lasso import gram_unit
from cvxdag.kernels.support_fit import (
    LEAST_SHARE,
    Fit,
    GramSubset,
    changed,
    fit_support,
    total,
    whitener,
    within_limits,
)

# Rounding builds up in the curvatures, so they are made anew after this many updates.
_OLDEST = 100.0
# A step must gain this much, in log-likelihood for each row.
_LEAST = 1e-11


def memo_size(N: int, D: int) -> int:
    """Return the length of the memo."""
    return 2 * D + N + 1


@subroutine
def _gain(slope: float, curvature: float, l1: float, lower: float, upper: float) -> float:
    """Return how far ``slope·x + curvature·x²/2 + l1·|x|`` falls with x of an allowed sign."""
    rate = max(-slope if upper > 0.0 else 0.0, slope if lower < 0.0 else 0.0, l1) - l1
    return 0.5 * rate * rate / curvature


@subroutine
def _rise(change: float, whole: float) -> float:
    """Return the change of the misfit when q changes. `whole` is q for a likelihood, else 0."""
    return whole * np.log(max(1.0 + change / whole, 1e-300)) if whole else change


@subroutine
def _may_replace(gain: float, overlap: float, loss: float, saving: float) -> bool:
    """Tell whether a candidate could replace a member, which is `saving` dearer than it.

    The support explains `overlap` times as much of the candidate as it leaves. By Cauchy–Schwarz,
    that limits how much of the member's `loss` the candidate can take over.
    """
    return (
        loss < (np.sqrt(gain * overlap) + np.sqrt((gain + max(saving, 0.0)) * (1 + overlap))) ** 2
    )


@subroutine
def _is_better(p: GramLasso, j: int, new: Fit, old: Fit) -> bool:
    least = _LEAST * abs(gram_unit(p, j, old.misfit))
    return new.misfit + new.price < old.misfit + old.price - least


@subroutine
def _members(problem: GramSubset, j: int, fit: Fit) -> Floats:
    """Return (2, k): the least that q rises without each edge, and the price that this saves."""
    p, support, prices = problem.lasso, fit.support, row(problem.prices, j)
    N, D, lower, upper = len(p.weight), len(p.gram), row(p.lower, j), row(p.upper, j)
    table = np.empty((2, len(support)))
    for a in range(len(support)):
        i = support[a]
        link = prices[D + i % N] if i % N != j else 0.0
        if link != 0.0:
            for other in support:
                if other != i and other % N == i % N:
                    link = 0.0
        required = lower[i] > 0.0 or upper[i] < 0.0
        table[0, a] = np.inf if required else 0.5 * fit.x[a] ** 2 / fit.inverse[a, a]
        table[1, a] = prices[i] + link
    return table


@subroutine
def _attempt(problem: GramSubset, j: int, support: Ints, work: Ints) -> Fit:
    """Fit a support, and then drop edges from it while that pays."""
    p, fit = problem.lasso, fit_support(problem, j, support)
    whole, D = 0.5 * p.weight[j] * p.likelihood, len(p.gram)
    while True:
        k, table = len(fit.support), _members(problem, j, fit)
        work[0] += k * k * (k + 20) + 1500
        for a in range(k):
            table[0, a] = _rise(table[0, a] / fit.noise**2, whole) - table[1, a]
        while True:
            worst = -1
            for a in range(k):
                if table[0, a] < (table[0, worst] if worst >= 0 else 0.0):
                    worst = a
            if worst < 0:
                return fit
            fewer = fit_support(
                problem, j, changed(fit.support, fit.support[worst], D, support[:0])
            )
            table[0, worst] = 0.0
            if _is_better(p, j, fewer, fit):
                fit = fewer
                break


@subroutine
def _project(p: GramLasso, j: int, support: Ints, first: int, sign: float, d: Floats) -> int:
    """Add to d `sign` times what the entries from `first` on explain beyond those before."""
    if first == len(support):
        return 0
    G, w, z = p.gram, p.weight[j], np.empty(len(d))
    R = whitener(G, row(p.ridge, j), w, support)
    for a in range(first, len(support)):
        for i in range(len(d)):
            z[i] = 0.0
        for c in range(0, a + 1, 2):
            one, two = G[support[c]], G[support[min(c + 1, a)]]
            x, y = w * R[a, c], w * R[a, c + 1] if c < a else 0.0
            for i in range(len(d)):
                z[i] += x * one[i] + y * two[i]
        for i in range(len(d)):
            d[i] += sign * z[i] * z[i]
    return (len(support) - first) * (len(support) + 2) * len(d) // 2


@inlined
def _record(p: GramLasso, j: int, old: Ints, fit: Fit, b: Floats, memo: Floats) -> int:
    """Move b and the memo from the `old` support to a fit. Return the work."""
    D, new, w, ridge, pull = len(b), fit.support, p.weight[j], row(p.ridge, j), row(p.pull, j)
    g, d = memo[-1 - 2 * D : -1 - D], memo[-1 - D : -1]
    # Both supports are listed with their common entries first.
    before, after, common = np.empty(len(old), np.int64), np.empty(len(new), np.int64), as_int64(0)
    last = len(new)
    for i in new:
        if b[i] != 0.0:
            before[common] = after[common] = i
            b[i], common = 0.0, common + 1
        else:
            last -= 1
            after[last] = i
    last = common
    for i in old:
        if b[i] != 0.0:
            before[last], b[i], last = i, 0.0, last + 1
    for a in range(len(new)):
        b[new[a]] = fit.x[a]
    steps = len(old) + len(new) - 2 * common
    memo[-1] += steps
    if memo[-1] >= _OLDEST or steps > len(new):
        for i in range(D):
            d[i] = w * p.spread[i] ** 2 + ridge[i]
        before, common, memo[-1] = before[:0], as_int64(0), 0.0
    work = _project(p, j, before, common, 1.0, d) + _project(p, j, after, common, -1.0, d)
    work += D * (gradient(p.gram, j, b, g) + 8) // 2
    for i in range(D):
        g[i] = w * g[i] - pull[i]
    return work


@inlined
def _best_swap(
    problem: GramSubset, j: int, fit: Fit, members: Floats, i: int, slope: float, curvature: float
) -> tuple[float, int]:
    """Return the least change of cost from putting i in the place of a member, and that member."""
    p, support, N, D = problem.lasso, fit.support, len(problem.room), len(problem.lasso.gram)
    l1, lower, upper = fit.noise * row(p.l1, j)[i], row(p.lower, j)[i], row(p.upper, j)[i]
    best, dropped, w = 0.0, as_int64(-1), p.weight[j]
    for a in range(len(support)):
        shared = 0.0
        for c in range(len(support)):
            shared += fit.inverse[a, c] * p.gram[support[c], i]
        along = w * shared / fit.inverse[a, a]
        gain = _gain(slope - along * fit.x[a], curvature + along * w * shared, l1, lower, upper)
        change = (members[0, a] - gain) / fit.noise**2
        if change < members[1, a] - row(problem.prices, j)[i] + best:
            added = np.empty(1, np.int64)
            added[0] = i
            trial = changed(support, support[a], D, added)
            change = _rise(change, 0.5 * w * p.likelihood)
            change += total(row(problem.prices, j), j, N, trial) - fit.price
            if change < best and within_limits(problem.uses, problem.room, j, trial):
                best, dropped = change, support[a]
    return best, dropped


@inlined
def _edge_step(
    problem: GramSubset, j: int, allowed: Mask, fit: Fit, memo: Floats, gains: Floats, work: Ints
) -> Fit:
    """Add an edge, or else swap one, if that pays. Mark the causes that are wanted."""
    p, support, prices, uses = problem.lasso, fit.support, row(problem.prices, j), problem.uses
    N, D, w, ridge, square = len(p.weight), len(gains), p.weight[j], row(p.ridge, j), fit.noise**2
    whole, least = 0.5 * w * p.likelihood, _LEAST * abs(gram_unit(p, j, fit.misfit))
    members, linked = _members(problem, j, fit), np.empty(N, np.bool_)
    loss, saving = np.inf, 0.0
    for a in range(len(support)):
        loss, saving = min(loss, members[0, a] / square), max(saving, members[1, a])
    for series in range(N):
        linked[series], memo[series] = series == j, 0.0
    for i in support:
        linked[i % N] = True
    spare = np.empty(uses.shape[1])
    for limit in range(len(spare)):
        spare[limit] = problem.room[j, limit] - total(uses[j, limit], j, N, support)
    # Each step is a regressor to add and one to drop. Those that cost nothing are added together.
    steps, changes, n, adds, free = np.empty((3, D), np.int64), np.empty(D), 0, False, 0
    for first in range(0, D, N):
        for series in range(N):
            i = first + series
            gain, price = gains[i], prices[i] + (0.0 if linked[series] else prices[D + series])
            variance = w * p.spread[i] ** 2 + ridge[i]
            curvature = max(memo[N + D + i], LEAST_SHARE * variance)
            pays = gain > least and (
                gain * (whole + price) > price * whole if whole else gain > price
            )
            near = 4.0 * (gain + max(saving - price, 0.0)) * variance > loss * curvature
            if not (pays or near) or gain < 0.0:
                continue
            change, dropped = _rise(-gain, whole) + price if pays else 0.0, as_int64(-1)
            for limit in range(len(spare)):
                use = uses[j, limit, i] + (0.0 if linked[series] else uses[j, limit, D + series])
                price += use
                if use > spare[limit]:
                    change = 0.0
            usable = i >= len(allowed) or allowed[i]
            if change < 0.0:
                adds |= usable
            elif not adds and _may_replace(
                gain, max(variance / curvature - 1.0, 0.0), loss, saving - prices[i]
            ):
                change, dropped = _best_swap(problem, j, fit, members, i, memo[N + i], curvature)
                work[0] += 2 * len(support) ** 2 + 50
            if change < -least and not usable:
                memo[series] = 1.0
            elif change < -least and price == 0.0 and dropped < 0:
                steps[2, free], free = i, free + 1
            elif change < -least:
                steps[0, n], steps[1, n], changes[n], n = i, dropped, change, n + 1
    work[0] += 8 * D
    for _ in range(n + (free > 0)):
        best = 0
        for a in range(n):
            if changes[a] < changes[best]:
                best = a
        if free:
            trial, free = changed(support, as_int64(-1), D, steps[2, :free]), 0
        else:
            trial, changes[best] = (
                changed(support, steps[1, best], D, steps[0, best : best + 1]),
                0.0,
            )
        if within_limits(uses, problem.room, j, trial):
            new = _attempt(problem, j, trial, work)
            if _is_better(p, j, new, fit):
                return new
    return fit


@inlined
def _link_step(
    problem: GramSubset, j: int, allowed: Mask, fit: Fit, memo: Floats, gains: Floats, work: Ints
) -> Fit:
    """Drop, add or swap a whole link, if that pays. Mark more causes that are wanted."""
    p, support, prices = problem.lasso, fit.support, row(problem.prices, j)
    N, D, w, members = len(p.weight), len(gains), p.weight[j], _members(problem, j, fit)
    whole, best, edges = 0.5 * w * p.likelihood, fit, np.empty(D // N, np.int64)
    # For each link that may go: its series, and the rise of the misfit and the saving without it.
    links, without, n = np.empty(len(support) + 1, np.int64), np.empty((2, len(support) + 1)), 1
    links[0], linked = -1, np.empty(N, np.bool_)
    for series in range(N):
        linked[series] = series == j
    for i in support:
        optional = not linked[i % N]
        linked[i % N] = True
        for a in range(len(support)):
            optional &= support[a] % N != i % N or members[0, a] < np.inf
        if optional:
            new = fit_support(problem, j, changed(support, i % N, N, edges[:0]))
            work[0] += len(support) ** 2 * (len(support) + 20) + 1500
            best = new if _is_better(p, j, new, best) else best
            rise = new.misfit - fit.misfit
            without[0, n] = whole * np.expm1(rise / whole) if whole else rise
            links[n], without[1, n], n = i % N, fit.price - new.price, n + 1
    for series in range(N):
        count, gain, net, overlap, cheapest = 0, 0.0, -prices[D + series], 0.0, np.inf
        for i in range(series, 0 if linked[series] else D, N):
            if gains[i] >= 0.0:
                variance = w * p.spread[i] ** 2 + row(p.ridge, j)[i]
                overlap = max(
                    overlap, variance / max(memo[N + D + i], LEAST_SHARE * variance) - 1.0
                )
                gain, net = gain + gains[i], net + max(gains[i] - prices[i], 0.0)
                cheapest = min(cheapest, prices[i] + prices[D + series])
                edges[count] = i
                count += i >= len(allowed) or allowed[i]
        for a in range(n if gain > 0.0 else 0):
            if (
                _may_replace(gain, overlap, without[0, a], without[1, a] - cheapest)
                if a
                else net > 0
            ):
                trial = changed(support, links[a], N, edges[:count])
                if not allowed[series] and gains[series] >= 0.0 and (a or prices[D + series] > 0.0):
                    memo[series] = 1.0
                if count and within_limits(problem.uses, problem.room, j, trial):
                    new = _attempt(problem, j, trial, work)
                    best = new if _is_better(p, j, new, best) else best
    work[0] += 16 * D
    return best


@subroutine
def _solve(
    problem: GramSubset, j: int, allowed: Mask, b: Floats, memo: Floats
) -> tuple[float, float, int]:
    p, N, D, work = problem.lasso, len(problem.room), len(b), np.empty(1, np.int64)
    l1, lower, upper, w = row(p.l1, j), row(p.lower, j), row(p.upper, j), p.weight[j]
    ridge, lists, held, kept, needed = row(p.ridge, j), np.empty((3, D), np.int64), 0, 0, 0
    for i in range(D):
        required = lower[i] > 0.0 or upper[i] < 0.0
        if b[i] != 0.0 or required:
            usable = i >= len(allowed) or allowed[i]
            if required and not usable:
                return np.inf, 1.0, 1
            lists[0, held] = lists[1, kept] = lists[2, needed] = i
            held, kept, needed = held + (b[i] != 0.0), kept + usable, needed + required
    old, support, work[0] = lists[0, :held], lists[1, :kept], 2 * D
    if not within_limits(problem.uses, problem.room, j, support):
        support = lists[2, :needed]
    fit, gains = _attempt(problem, j, support, work), np.empty(D)
    while True:
        work[0] += _record(p, j, old, fit, b, memo)
        t, scale = fit.noise, 1.0 / fit.noise**2
        for i in range(D):
            curvature = max(memo[N + D + i], LEAST_SHARE * (w * p.spread[i] ** 2 + ridge[i]))
            gain = scale * _gain(memo[N + i], curvature, t * l1[i], lower[i], upper[i])
            gains[i] = gain if b[i] == 0.0 and lower[i] < upper[i] else -1.0
        gains[j] = -1.0
        new = _edge_step(problem, j, allowed, fit, memo, gains, work)
        if problem.by_link and not _is_better(p, j, new, fit):
            new = _link_step(problem, j, allowed, fit, memo, gains, work)
        if not _is_better(p, j, new, fit):
            return fit.misfit + fit.price, fit.noise, work[0]
        old, fit = fit.support, new


@subroutine
def _start(problem: GramSubset, j: int, b: Floats, memo: Floats) -> None:
    for i in range(len(memo)):
        memo[i] = _OLDEST


@subroutine
def _wants(problem: GramSubset, j: int, i: int, memo: Floats, noise: float) -> bool:
    # Reading `problem` here would make numba count references to all its arrays at each call.
    return memo[i] != 0.0


@subroutine
def _unit(problem: GramSubset, j: int, cost: float) -> float:
    return gram_unit(problem.lasso, j, cost)


register(GramSubset, start=_start, solve=_solve, wants=_wants, unit=_unit)
