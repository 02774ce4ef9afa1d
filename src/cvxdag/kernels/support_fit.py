"""The exact cost of one target on a given support, with prices on its edges and links."""

from typing import NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.kernels.compiler import as_int64, inlined, kernel, subroutine
from cvxdag.kernels.gram import GramLasso, row
from cvxdag.kernels.lasso import noise, solve_lasso

# A regressor is taken to keep at least this share of its variance, whatever else is known.
LEAST_SHARE = 1e-13


class GramSubset(NamedTuple):
    """The arrays of a `BestSubsetProblem`.

    `prices` is (N, F) or (1, F). `uses` (N, K, F) and `room` (N, K) are each target's own limits.
    `by_link` tells whether some link of several edges has a price or a limit.
    """

    lasso: GramLasso
    prices: Floats
    uses: Floats
    room: Floats
    by_link: bool


class Fit(NamedTuple):
    """The best nonzero weights `x` on a sorted `support`, at the cost ``misfit + price``.

    `inverse` is that of the Hessian on the support. A small change of q + t·l, in the terms of
    `cvxdag.kernels.lasso`, changes the misfit by that change over the square of the `noise` t.
    """

    support: Ints
    x: Floats
    inverse: Floats
    misfit: float
    price: float
    noise: float


@subroutine
def whitener(G: Floats, ridge: Floats, w: float, support: Ints) -> Floats:
    """Return the inverse of the lower Cholesky factor of ``w G + ridge`` on the support."""
    k = len(support)
    R = np.empty((k, k))
    for a in range(k):
        i = support[a]
        whole = w * G[i, i] + ridge[i]
        rest = whole
        for c in range(k):
            R[a, c] = 0.0
        for c in range(a):
            shared = 0.0
            for m in range(c + 1):
                shared += R[c, m] * G[i, support[m]]
            shared *= w
            rest -= shared * shared
            for m in range(c + 1):
                R[a, m] -= shared * R[c, m]
        R[a, a], scale = 1.0, 1.0 / np.sqrt(max(rest, LEAST_SHARE * whole, 1e-300))
        for c in range(a + 1):
            R[a, c] *= scale
    return R


@subroutine
def total(values: Floats, j: int, N: int, support: Ints) -> float:
    """Return the sum of `values` (F,) over the edges and links of target j's support."""
    D, result = len(values) - N, 0.0
    for a in range(len(support)):
        series = support[a] % N
        link = values[D + series] if series != j else 0.0
        if link != 0.0:
            for c in range(a):
                if support[c] % N == series:
                    link = 0.0
        result += values[support[a]] + link
    return result


@subroutine
def within_limits(uses: Floats, room: Floats, j: int, support: Ints) -> bool:
    """Tell whether a support keeps the limits of target j."""
    kept = True
    for limit in range(room.shape[1]):
        kept &= total(uses[j, limit], j, len(room), support) <= room[j, limit]
    return kept


@subroutine
def changed(support: Ints, dropped: int, period: int, added: Ints) -> Ints:
    """Return the support with the sorted `added`, less what equals `dropped` modulo `period`."""
    result, k, waiting = np.empty(len(support) + len(added), np.int64), 0, 0
    for a in range(len(support) + 1):
        while waiting < len(added) and (a == len(support) or added[waiting] < support[a]):
            result[k] = added[waiting]
            k, waiting = k + 1, waiting + 1
        if a < len(support) and support[a] % period != dropped:
            result[k] = support[a]
            k += 1
    return result[:k]


@inlined
def _lasso_weights(p: GramLasso, j: int, support: Ints, x: Floats) -> None:
    """Solve the lasso on the support, as target 0 of a small problem."""
    k = len(support) + 1
    G, t, allowed = np.empty((k, k)), np.empty((8, k)), np.empty(1, np.bool_)
    for a in range(k):
        i = support[a - 1] if a else j
        for c in range(k):
            G[a, c] = p.gram[i, support[c - 1] if c else j]
        t[0, a], t[1, a], t[2, a] = row(p.l1, j)[i], row(p.ridge, j)[i], row(p.pull, j)[i]
        t[3, a], t[4, a] = row(p.lower, j)[i], row(p.upper, j)[i]
        t[5, a], t[6, a], t[7, a] = p.spread[i], 0.0, -p.gram[i, j]
    allowed[0], own = False, slice(j, j + 1)
    entries = t[0:1], t[1:2], t[2:3], t[3:4], t[4:5]
    small = GramLasso(G, t[5], p.weight[own], p.constant[own], *entries, p.likelihood, 0.0, 0.0)
    solve_lasso(small, as_int64(0), allowed, t[6], t[7])
    for a in range(1, k):
        x[a - 1] = t[6, a]


@subroutine
def _inverse(R: Floats) -> Floats:
    """Return RᵀR for a lower triangular R."""
    k = len(R)
    inverse = np.empty((k, k))
    for a in range(k):
        for c in range(a + 1):
            shared = 0.0
            for m in range(a, k):
                shared += R[m, a] * R[m, c]
            inverse[a, c] = inverse[c, a] = shared
    return inverse


@subroutine
def fit_support(problem: GramSubset, j: int, support: Ints) -> Fit:
    """Fit target j on a support. The entries that come out as zero leave it."""
    p, k = problem.lasso, len(support)
    G, w, l1, ridge, pull = p.gram, p.weight[j], row(p.l1, j), row(p.ridge, j), row(p.pull, j)
    lower, upper, x, plain = row(p.lower, j), row(p.upper, j), np.empty(k), True
    for a in range(k):
        x[a] = 0.0
        plain &= l1[support[a]] == 0.0
    R = whitener(G, ridge, w, support if plain else support[:0])
    for a in range(len(R)):
        along = 0.0
        for c in range(a + 1):
            along += R[a, c] * (w * G[j, support[c]] + pull[support[c]])
        for c in range(a + 1):
            x[c] += along * R[a, c]
    for a in range(k):
        plain &= lower[support[a]] <= x[a] <= upper[support[a]] and x[a] != 0.0
    if not plain:
        _lasso_weights(p, j, support, x)
        used, k = np.empty(k, np.int64), 0
        for a in range(len(support)):
            used[k], x[k] = support[a], x[a]
            k += x[a] != 0.0
        support, x = used[:k], x[:k]
        R = whitener(G, ridge, w, support)
    squares, size, quadratic, linear = G[j, j], p.spread[j], p.constant[j], 0.0
    for a in range(k):
        i, fitted = support[a], 0.0
        for c in range(a):
            fitted += G[i, support[c]] * x[c]
        squares += x[a] * (2.0 * (fitted - G[i, j]) + G[i, i] * x[a])
        size += abs(x[a]) * p.spread[i]
        quadratic += x[a] * (0.5 * ridge[i] * x[a] - pull[i])
        linear += l1[i] * abs(x[a])
    # A residual under the rounding of the Gram matrix must not pay for more edges.
    quadratic += 0.5 * w * max(squares, p.rounding * size * size)
    t = noise(p, j, quadratic, linear)
    misfit = quadratic / t**2 + linear / t + (w * np.log(t / p.spread[j]) if p.likelihood else 0.0)
    price = total(row(problem.prices, j), j, len(p.weight), support)
    return Fit(support, x, _inverse(R), misfit, price, t)


@kernel
def fit_supports(problem: GramSubset, targets: Ints, starts: Ints, used: Ints, x: Floats) -> Floats:
    """Return the cost of each support in a sparse table's arrays, and set its weights in `x`.

    The cost is infinite if the support breaks one of its target's own limits.
    """
    costs = np.empty(len(targets))
    for r in range(len(targets)):
        fit, k = fit_support(problem, targets[r], used[starts[r] : starts[r + 1]]), 0
        kept = within_limits(problem.uses, problem.room, targets[r], fit.support)
        costs[r] = fit.misfit + fit.price if kept else np.inf
        for a in range(starts[r], starts[r + 1]):
            held = k < len(fit.x) and fit.support[k] == used[a]
            x[a], k = fit.x[k] if held else 0.0, k + held
    return costs
