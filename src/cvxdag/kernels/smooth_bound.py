"""A lower bound on the smooth score of one target, from any feasible point.

`cvxdag.model.smooth.bounds` derives it, and is the twin in NumPy that rechecks it.
"""

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.kernels.cells import (
    L1,
    LOWER,
    POSITIVE_SQUARE,
    PULL,
    RIDGE,
    UPPER,
    SmoothArrays,
    entries,
    hessian,
    loss,
)
from cvxdag.kernels.compiler import inlined, subroutine
from cvxdag.kernels.newton import descent

# The gaps that are tried in turn, as shares of the score's size.
GAP_SHARES = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4)


@inlined
def _is_definite(H: Floats, margin: float) -> bool:
    """Tell whether H has a Cholesky factor with its diagonal lowered by a share. H is lost."""
    for a in range(len(H)):
        H[a, a] *= 1.0 - margin
        for c in range(a + 1):
            total = H[a, c]
            for m in range(c):
                total -= H[a, m] * H[c, m]
            if c == a and not total > 0.0:
                return False
            H[a, c] = total / H[c, c] if c < a else np.sqrt(total)
    return True


@inlined
def _sure_bends(p: SmoothArrays, j: int, v: Floats, size: Floats, gap: float) -> Floats:
    """Return a curvature (T,) that each cell keeps as far as a dual step worth `gap` can go."""
    bends = np.zeros(len(v))
    for k in range(p.first[j], p.first[j + 1]):
        function, threshold = p.function[k], p.threshold[k]
        for t in range(len(v)):
            weight, rate, shift = p.weight[k, t], p.rate[k, t], p.shift[k, t]
            argument = shift + rate * v[t]
            half = 0.5 * loss(function, threshold, argument, 0.0)[2]
            if weight * half > 0.0:
                reach = np.sqrt(2.0 * gap / (weight * half))
                reach += p.rounding * (abs(shift) + abs(rate) * size[t])
                room = threshold - abs(argument) if function < POSITIVE_SQUARE else argument
                if 1.01 * reach < (room if function <= POSITIVE_SQUARE else 0.69):
                    bends[t] += weight * rate**2 * half
    return bends


@subroutine
def smooth_bound(
    p: SmoothArrays, j: int, allowed: Mask, b: Floats, memo: Floats, noise: float
) -> float:
    """Bound the cost of target j from the point b, and the intercept in its memo."""
    Z, rounding, table = p.regressors, p.rounding, entries(p, j, allowed)
    D, T, linear = len(b), Z.shape[1], p.linear[j]
    x, cells = np.empty(D + 1), np.zeros((4, T))
    v, size, slopes, errors = cells[0], cells[1], cells[2], cells[3]
    cost, doubt, scale = p.constant[j], rounding * abs(p.constant[j]), 0.0
    for i in range(D + 1):
        x[i] = min(max(b[i] if i < D else memo[D], table[LOWER, i]), table[UPPER, i])
        penalty = 0.5 * table[RIDGE, i] * x[i] ** 2 + table[L1, i] * abs(x[i])
        cost += penalty - table[PULL, i] * x[i]
        scale += penalty + abs(table[PULL, i] * x[i])
        for t in range(T if x[i] != 0.0 else 0):
            v[t] += x[i] * Z[i, t]
            size[t] += abs(x[i] * Z[i, t])
    for t in range(T):
        size[t] += abs(Z[j, t]) + abs(p.origin[j])
        slopes[t], errors[t] = linear[t], rounding * abs(linear[t])
        cost += linear[t] * v[t]
        doubt += errors[t] * size[t]
    for k in range(p.first[j], p.first[j + 1]):
        for t in range(T):
            weight, rate, shift = p.weight[k, t], p.rate[k, t], p.shift[k, t]
            value, slope, bend = loss(p.function[k], p.threshold[k], shift + rate * v[t], 0.0)
            blur = rounding * (abs(shift) + abs(rate) * size[t])
            most = 2.0 if p.function[k] <= POSITIVE_SQUARE else 2.0 * bend
            if p.function[k] > POSITIVE_SQUARE and not blur < 0.5:
                return -np.inf
            cost, scale = cost + weight * value, scale + weight * value
            doubt += weight * (abs(slope) + most * blur) * blur
            slopes[t] += weight * rate * slope
            errors[t] += weight * abs(rate) * (most * blur + rounding * abs(slope))
    doubt += rounding * scale
    if not abs(cost) + doubt < np.inf:
        return -np.inf
    rates, index = np.full(D + 1, -np.inf), np.empty(D + 1, np.int64)
    for i in range(D + 1):
        if table[LOWER, i] < table[UPPER, i]:
            gradient = table[RIDGE, i] * x[i] - table[PULL, i]
            error = rounding * (table[RIDGE, i] * abs(x[i]) + abs(table[PULL, i]) + table[L1, i])
            for t in range(T):
                gradient += Z[i, t] * slopes[t]
                error += abs(Z[i, t]) * errors[t]
            if not abs(gradient) + error < np.inf:
                return -np.inf
            rates[i] = error + descent(
                x[i], gradient, table[L1, i], table[LOWER, i], table[UPPER, i]
            )
    for share in GAP_SHARES:
        gap = max(share * scale, doubt)
        bends, k, need = _sure_bends(p, j, v, size, gap), 0, 0.0
        for i in range(D + 1):
            diagonal = table[RIDGE, i]
            for t in range(T if rates[i] > -np.inf else 0):
                diagonal += bends[t] * Z[i, t] ** 2
            if rates[i] + 1.01 * np.sqrt(2.0 * gap * diagonal) > 0.0:
                index[k] = i
                k += 1
                need += max(rates[i], 0.0) ** 2 / diagonal
        H = np.empty((k, k))
        hessian(Z, index[:k], bends, table[RIDGE], H)
        if _is_definite(H, 1.01 * need / (2.0 * gap) + 2 * k * rounding):
            return cost - doubt - gap
    return -np.inf
