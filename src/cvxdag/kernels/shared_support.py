"""A greedy choice of the causes that several recordings share, as a kind of `cvxdag.kernels.kinds`.

Each recording fits weights and a noise level of its own on the shared support. The cost is the mean
of their misfits, weighted by their rows, plus one price for the support. The coefficients b are the
mean weights, and the memo marks the causes that the target would use if it could.
"""

from typing import NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.kernels.compiler import as_int64, inlined, kernel, subroutine
from cvxdag.kernels.gram import row
from cvxdag.kernels.kinds import register
from cvxdag.kernels.lasso import gram_unit
from cvxdag.kernels.newton import descent
from cvxdag.kernels.recording import on_gram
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

# An edge whose weights cancel exactly is given this mean, so that it is still an edge.
CANCELLED = 1e-300


class SharedSupport(NamedTuple):
    """The `terms` that K recordings have in common, and the `grams` and `spreads` of each.

    `shares` (K,) are their shares of the rows.
    """

    terms: GramSubset
    grams: Floats
    spreads: Floats
    shares: Floats


@inlined
def _add_changes(one: GramSubset, j: int, fit: Fit, share: float, changes: Floats) -> None:
    """Add what one recording's misfit gains with each regressor, or loses without it."""
    p, support, D = one.lasso, fit.support, len(changes)
    G, w, ridge, pull = p.gram, p.weight[j], row(p.ridge, j), row(p.pull, j)
    l1, lower, upper = row(p.l1, j), row(p.lower, j), row(p.upper, j)
    R, vectors = whitener(G, ridge, w, support), np.empty((3, D))
    slope, curvature, direction = vectors[0], vectors[1], vectors[2]
    for i in range(D):
        slope[i], curvature[i] = -w * G[j, i] - pull[i], w * G[i, i] + ridge[i]
    for a in range(len(support)):
        for i in range(D):
            slope[i], direction[i] = slope[i] + w * fit.x[a] * G[support[a], i], 0.0
        for c in range(a + 1):
            for i in range(D):
                direction[i] += w * R[a, c] * G[support[c], i]
        for i in range(D):
            curvature[i] -= direction[i] ** 2
    rises = direction
    for i in range(D):
        rate = max(descent(0.0, slope[i], fit.noise * l1[i], lower[i], upper[i]), 0.0)
        rises[i] = -0.5 * rate * rate / max(curvature[i], LEAST_SHARE * w * G[i, i])
    for a in range(len(support)):
        rises[support[a]] = 0.5 * fit.x[a] ** 2 / fit.inverse[a, a]
    for i in range(D):
        rise = rises[i] / fit.noise**2
        changes[i] += share * (
            0.5 * w * np.log(max(1 + 2 * rise / w, 1e-9)) if p.likelihood else rise
        )


@subroutine
def _cost(problem: SharedSupport, j: int, support: Ints, b: Floats, changes: Floats) -> float:
    """Return the cost of a support. Fill b, and the `changes` of the misfit from single steps."""
    terms, cost = problem.terms, 0.0
    for i in range(len(b)):
        b[i] = changes[i] = 0.0
    for k in range(len(problem.shares)):
        lasso = on_gram(terms.lasso, problem.grams[k], problem.spreads[k], 0.0)
        one = GramSubset(lasso, terms.prices, terms.uses, terms.room, terms.by_link)
        fit, share = fit_support(one, j, support), problem.shares[k]
        cost += share * fit.misfit
        for a in range(len(fit.support)):
            b[fit.support[a]] += share * fit.x[a]
        _add_changes(one, j, fit, share, changes)
    for i in support:
        b[i] = b[i] if b[i] != 0.0 else CANCELLED
    return cost + total(row(terms.prices, j), j, len(terms.room), support)


@kernel
def fit_shared_supports(
    problem: SharedSupport, targets: Ints, starts: Ints, used: Ints, x: Floats
) -> Floats:
    """Do what `fit_supports` does, with the mean weights of the recordings."""
    terms, costs = problem.terms, np.full(len(targets), np.inf)
    b, changes = np.empty(len(problem.grams[0])), np.empty(len(problem.grams[0]))
    for r in range(len(targets)):
        support = used[starts[r] : starts[r + 1]]
        if within_limits(terms.uses, terms.room, targets[r], support):
            costs[r] = _cost(problem, targets[r], support, b, changes)
            for a in range(len(support)):
                x[starts[r] + a] = b[support[a]]
    return costs


@inlined
def _steps(
    terms: GramSubset, j: int, allowed: Mask, support: Ints, changes: Floats, wanted: Floats
) -> tuple[Floats, Ints]:
    """Return the predicted change of cost, and the member to drop, for a step with each regressor.

    A member's step drops it. Any other is added, in place of a member if that is better or needed.
    """
    p, prices, N, D = terms.lasso, row(terms.prices, j), len(terms.room), len(changes)
    lower, upper, paid = row(p.lower, j), row(p.upper, j), total(prices, j, N, support)
    predicted, dropped, added = np.zeros(D), np.full(D, -1), np.empty(1, np.int64)
    for i in support:
        dropped[i] = i
    for i in range(D):
        member, added[0] = dropped[i] == i, i
        for a in range(-1, 0 if member else len(support)):
            out = i if member else (support[a] if a >= 0 else as_int64(-1))
            change = changes[i] + (changes[out] if a >= 0 else 0.0)
            optional = out < 0 or lower[out] <= 0.0 <= upper[out]
            if i == j or not optional or change - paid >= predicted[i]:
                continue
            trial = changed(support, out, D, added[: 0 if member else 1])
            change += total(prices, j, N, trial) - paid
            if change < predicted[i] and within_limits(terms.uses, terms.room, j, trial):
                predicted[i], dropped[i] = change, out
        if i < N:
            wanted[i] = predicted[i] < 0.0
        if i < len(allowed) and not allowed[i]:
            predicted[i] = 0.0
    return predicted, dropped


@subroutine
def _solve(
    problem: SharedSupport, j: int, allowed: Mask, b: Floats, wanted: Floats
) -> tuple[float, float, int]:
    terms, D, K = problem.terms, len(b), len(problem.shares)
    lower, upper = row(terms.lasso.lower, j), row(terms.lasso.upper, j)
    lists, kept, needed = np.empty((2, D), np.int64), 0, 0
    for i in range(D):
        required, usable = lower[i] > 0.0 or upper[i] < 0.0, i >= len(allowed) or allowed[i]
        if required and not usable:
            return np.inf, 1.0, 1
        lists[0, kept] = lists[1, needed] = i
        kept, needed = kept + (required or (usable and b[i] != 0.0 and i != j)), needed + required
    support = lists[0, :kept]
    if not within_limits(terms.uses, terms.room, j, support):
        support = lists[1, :needed]
    changes, new_b, new_changes = np.empty(D), np.empty(D), np.empty(D)
    cost, fits, improved = _cost(problem, j, support, b, changes), 1, True
    while improved:
        (predicted, dropped), improved = _steps(terms, j, allowed, support, changes, wanted), False
        while not improved and predicted.min() < 0.0:
            i = predicted.argmin()
            added, predicted[i] = np.full(0 if dropped[i] == i else 1, i), 0.0
            trial = changed(support, dropped[i], D, added)
            new, fits = _cost(problem, j, trial, new_b, new_changes), fits + 1
            improved = new < cost - 1e-11 * abs(gram_unit(terms.lasso, j, cost))
            if improved:
                support, cost = trial, new
                for m in range(D):
                    b[m], changes[m] = new_b[m], new_changes[m]
    return cost, 1.0, fits * K * (2000 + D * (30 + len(support) ** 2))


@subroutine
def _wants(problem: SharedSupport, j: int, i: int, wanted: Floats, noise: float) -> bool:
    return wanted[i] != 0.0


@subroutine
def _unit(problem: SharedSupport, j: int, cost: float) -> float:
    return gram_unit(problem.terms.lasso, j, cost)


register(SharedSupport, solve=_solve, wants=_wants, unit=_unit)
