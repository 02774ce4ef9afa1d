"""A smooth score as the kernels take it, and the arithmetic on its cells.

Target j has the coefficients x (D + 1,), of which the last is its intercept, and the fitted values
``v = x @ regressors`` (T,). With k over its *losses*, from ``first[j]`` to ``first[j + 1]``, its
cost is

    Σ_k Σ_t weight[k, t] · f_k(shift[k, t] + rate[k, t] · v_t) + linear[j] · v
        + Σ (ridge/2 · x² − pull · x + l1 · |x|) + constant[j].
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.kernels.compiler import subroutine
from cvxdag.kernels.gram import row

HUBER, POSITIVE_SQUARE, EXP, LOGISTIC = range(4)
# The rows of the table that `entries` returns.
L1, RIDGE, PULL, LOWER, UPPER = range(5)
_LOG_2 = math.log(2)
_EXP_SERIES = np.array([1 / math.factorial(n) for n in range(13, -1, -1)])
_ARTANH_SERIES = 1 / np.arange(33.0, 0.0, -2.0)
# LLVM inlines these, which compiles far sooner than numba's own inlining.
forced = partial(subroutine, forceinline=True)


class SmoothArrays(NamedTuple):
    """The arrays of a `SmoothProblem`. Those up to `empty_cost` are described by `CellScore`.

    A solve starts from its target's entry of `intercepts`, and ends once no slope is above
    `tolerance` times its natural size, or as soon as ``halt[0]`` is set.
    """

    regressors: Floats
    spread: Floats
    first: Ints
    function: Ints
    threshold: Floats
    weight: Floats
    rate: Floats
    shift: Floats
    linear: Floats
    origin: Floats
    empty_cost: Floats
    constant: Floats
    l1: Floats
    ridge: Floats
    pull: Floats
    lower: Floats
    upper: Floats
    intercepts: Floats
    halt: Mask
    has_intercept: bool
    unit: float
    tolerance: float
    rounding: float


@subroutine
def entries(p: SmoothArrays, j: int, allowed: Mask) -> Floats:
    """Return the penalties and bounds (5, D + 1) of target j, on the `allowed` causes."""
    l1, ridge, pull = row(p.l1, j), row(p.ridge, j), row(p.pull, j)
    lower, upper, D = row(p.lower, j), row(p.upper, j), len(l1)
    table = np.zeros((5, D + 1))
    for i in range(D):
        table[L1, i], table[RIDGE, i], table[PULL, i] = l1[i], ridge[i], pull[i]
        table[LOWER, i], table[UPPER, i] = lower[i], upper[i]
        if i < len(allowed) and not allowed[i]:
            table[LOWER, i], table[UPPER, i] = max(lower[i], 0.0), min(upper[i], 0.0)
    if p.has_intercept:
        table[LOWER, D], table[UPPER, D] = -np.inf, np.inf
    return table


@forced
def _exp(x: float) -> float:
    """Return exp x by its series, which unlike the C library's compiles to vector instructions."""
    clipped = min(max(x, -708.0), 709.0)
    doublings = np.rint(clipped * (1.0 / _LOG_2))
    rest, total = clipped - doublings * _LOG_2, 0.0
    for n in range(len(_EXP_SERIES)):
        total = total * rest + _EXP_SERIES[n]
    power = np.int64((np.int64(np.int32(doublings)) + 1023) << 52).view(np.float64)
    return total * power if x < 709.0 else np.inf  # type: ignore[return-value]


@forced
def _log1p(x: float) -> float:
    """Return log(1 + x) for x from 0 to 1, likewise, as twice the artanh of x/(2 + x)."""
    ratio, total = x / (2.0 + x), 0.0
    for n in range(len(_ARTANH_SERIES)):
        total = total * (ratio * ratio) + _ARTANH_SERIES[n]
    return 2.0 * ratio * total


@forced
def loss(function: int, threshold: float, x: float, damping: float) -> tuple[float, float, float]:
    """Return a function's value and two derivatives. Huber's tails get `damping` times a secant."""
    if function == HUBER:
        inside = min(max(x, -threshold), threshold)
        bend = 2.0 if inside == x else 2.0 * damping * inside / x
        return inside * (2.0 * x - inside), 2.0 * inside, bend
    if function == POSITIVE_SQUARE:
        return max(x, 0.0) ** 2, 2.0 * max(x, 0.0), 2.0 if x > 0.0 else 0.0
    if function == EXP:
        value = _exp(x)
        return value, value, value
    small = _exp(-abs(x))
    share = 1.0 / (1.0 + small)
    return max(x, 0.0) + _log1p(small), share if x > 0.0 else small * share, small * share**2


@forced
def _add_loss(p: SmoothArrays, k: int, function: int, damping: float, cells: Floats) -> float:
    v, slopes, bends, total = cells[0], cells[1], cells[2], 0.0
    weight, rate, shift, threshold = p.weight[k], p.rate[k], p.shift[k], p.threshold[k]
    for t in range(len(v)):
        value, slope, bend = loss(function, threshold, shift[t] + rate[t] * v[t], damping)
        total += weight[t] * value
        slopes[t] += weight[t] * rate[t] * slope
        bends[t] += weight[t] * rate[t] ** 2 * bend
    return total


@subroutine
def evaluate_cells(
    p: SmoothArrays, j: int, x: Floats, table: Floats, damping: float, cells: Floats
) -> tuple[float, float]:
    """Return the cost of x without its constant, and the sum of the magnitudes of its parts.

    Fills `cells` (3, T) with the fitted values, and the score's two derivatives in them.
    """
    v, slopes, bends, linear = cells[0], cells[1], cells[2], p.linear[j]
    T, cost, bulk, losses = len(v), 0.0, 0.0, 0.0
    for t in range(T):
        v[t], slopes[t], bends[t] = 0.0, linear[t], 0.0
    for i in range(len(x)):
        if x[i] != 0.0:
            source, factor = p.regressors[i], x[i]
            for t in range(T):
                v[t] += factor * source[t]
            penalty = 0.5 * table[RIDGE, i] * factor**2 + table[L1, i] * abs(factor)
            cost += penalty - table[PULL, i] * factor
            bulk += penalty + abs(table[PULL, i] * factor)
    for t in range(T):
        cost += linear[t] * v[t]
        bulk += abs(linear[t] * v[t])
    for k in range(p.first[j], p.first[j + 1]):
        # With the function as a constant, each loop compiles to vector instructions.
        if p.function[k] == HUBER:
            losses += _add_loss(p, k, HUBER, damping, cells)
        elif p.function[k] == POSITIVE_SQUARE:
            losses += _add_loss(p, k, POSITIVE_SQUARE, damping, cells)
        elif p.function[k] == EXP:
            losses += _add_loss(p, k, EXP, damping, cells)
        else:
            losses += _add_loss(p, k, LOGISTIC, damping, cells)
    return cost + losses, bulk + losses


@subroutine
def products(regressors: Floats, index: Ints, vector: Floats, out: Floats) -> None:
    """Set ``out[a] = regressors[index[a]] @ vector``. Four rows share each read of the vector."""
    last = len(index) - 1
    for a in range(0, len(index), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        first, second = regressors[index[a]], regressors[index[b]]
        third, fourth = regressors[index[c]], regressors[index[d]]
        one = two = three = four = 0.0
        for t in range(len(vector)):
            one += first[t] * vector[t]
            two += second[t] * vector[t]
            three += third[t] * vector[t]
            four += fourth[t] * vector[t]
        out[a], out[b], out[c], out[d] = one, two, three, four


@subroutine
def hessian(regressors: Floats, index: Ints, bends: Floats, ridge: Floats, H: Floats) -> None:
    """Set H to the Gram matrix of some regressors with the rows weighted, plus their `ridge`."""
    weighted = np.empty(len(bends))
    for a in range(len(index)):
        source = regressors[index[a]]
        for t in range(len(bends)):
            weighted[t] = bends[t] * source[t]
        products(regressors, index[: a + 1], weighted, H[a])
        H[a, a] += ridge[index[a]]
        for c in range(a):
            H[c, a] = H[a, c]
