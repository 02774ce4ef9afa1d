"""A smooth score of one target, by proximal Newton steps, as a kind of `cvxdag.kernels.kinds`.

Each step solves the weighted lasso that matches the score's first two derivatives, on a working
set, and a line search then makes sure that the true cost falls. The memo of a solution holds the
score's gradient (D,), the intercept, and 1 if the solve converged or else 0.
"""

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.kernels.cells import (
    L1,
    LOWER,
    PULL,
    RIDGE,
    UPPER,
    SmoothArrays,
    entries,
    evaluate_cells,
    hessian,
    products,
)
from cvxdag.kernels.compiler import as_int64, subroutine
from cvxdag.kernels.gram import keep_best, row
from cvxdag.kernels.kinds import assign, register
from cvxdag.kernels.newton import descent, solve_small
from cvxdag.kernels.smooth_bound import smooth_bound

_ROUNDS, _STEPS, _BACKTRACKS = 40, 150, 60
# An infinite cost would say that the causes are not allowed, so an overflow is reported as this.
_OVERFLOW = 1e290


@subroutine
def _negligible(p: SmoothArrays, j: int, x: Floats, cells: Floats) -> tuple[float, float]:
    """Return the slope, for a regressor of spread 1, and the change of cost that count as none.

    The slope is a share of the largest that the cells' slopes could give, plus their rounding. The
    change is what rounding the fitted values can make.
    """
    slopes, bends, linear = cells[1], cells[2], p.linear[j]
    squares, blur, size = 0.0, 0.0, 0.0
    for i in range(len(x)):
        size += abs(x[i]) * p.spread[i]
    # Coefficients that run away to infinity must not excuse their own slopes.
    size = min(size, 1e6 * (p.spread[j] + abs(p.origin[j])))
    for t in range(len(slopes)):
        squares += slopes[t] ** 2
        blur += bends[t] * size + abs(linear[t])
    largest = np.sqrt(len(slopes) * squares) if squares < np.inf else 0.0
    return p.tolerance * largest + p.rounding * blur, p.rounding * largest * size


@subroutine
def _descent(table: Floats, i: int, x: float, gradient: float) -> float:
    slope = gradient + table[RIDGE, i] * x - table[PULL, i]
    rate = descent(x, slope, table[L1, i], table[LOWER, i], table[UPPER, i])
    # A large penalty and the slope that it balances differ by their rounding at best.
    return rate - 1e-15 * (table[L1, i] + abs(table[PULL, i]) + table[RIDGE, i] * abs(x))


@subroutine
def _newton_steps(
    p: SmoothArrays, j: int, index: Ints, table: Floats, x: Floats, cells: Floats, now: Floats
) -> tuple[bool, int]:
    """Minimise over a working set. Return whether that succeeded, and the passes over the rows.

    `cells` and `now`, the cost and its bulk, belong to x before and after.
    """
    k, passes, damping, before = len(index), 0, 1e-3, 0.0
    H, small, g, trial = np.empty((k, k)), np.empty((7, k)), np.empty(k), x.copy()
    for _ in range(_STEPS):
        products(p.regressors, index, cells[1], g)
        (slack, blur), worst = _negligible(p, j, x, cells), 0.0
        for a, i in enumerate(index):
            worst = max(worst, _descent(table, i, x[i], g[a]) / p.spread[i])
        if worst <= slack or p.halt[0]:
            return worst <= slack, passes
        # The Hessian is the dearest part of a step, so it is kept while the slopes fall fast.
        if worst > 0.1 * before:
            hessian(p.regressors, index, cells[2], table[RIDGE], H)
            passes += k * (k + 5) // 2
            # A score can be flat or straight at a point, and the step must still be finite.
            stiffness = 1e-14 * max(cells[2].sum(), worst / p.spread[j])
            for a, i in enumerate(index):
                H[a, a] += max(stiffness * p.spread[i] ** 2, 1e-300)
        for a, i in enumerate(index):
            g[a] += table[RIDGE, i] * x[i] - table[PULL, i]
            small[0, a], small[1, a], small[2, a] = x[i], g[a], table[L1, i]
            small[3, a], small[4, a] = table[LOWER, i], table[UPPER, i]
            small[5, a] = max(0.1 * slack, 1e-6 * worst) * p.spread[i]
        solve_small(H, small, np.empty(k, np.int64))
        promise, length, before = 0.0, 1.0, worst
        for a, i in enumerate(index):
            promise += g[a] * (small[0, a] - x[i]) + table[L1, i] * (abs(small[0, a]) - abs(x[i]))
        for attempt in range(_BACKTRACKS + 1):
            for a, i in enumerate(index):
                trial[i] = x[i] + length * (small[0, a] - x[i]) if attempt else small[0, a]
            if attempt == _BACKTRACKS:
                assign(trial, x)
            damping = min(10.0 * damping, 1.0) if attempt else max(0.1 * damping, 1e-12)
            cost, bulk = evaluate_cells(p, j, trial, table, damping, cells)
            passes += 3 * k + 40
            if cost <= now[0] + 0.1 * length * promise + blur + p.rounding * now[1]:
                break
            length, before = 0.3 * length, 0.0
        if attempt == _BACKTRACKS:
            break
        assign(x, trial)
        now[0], now[1] = cost, bulk
    return False, passes


@subroutine
def solve_smooth(
    p: SmoothArrays, j: int, allowed: Mask, b: Floats, memo: Floats
) -> tuple[float, float, int]:
    """Do `cvxdag.kernels.kinds.solve`, from the start b."""
    D, T, table = len(b), p.regressors.shape[1], entries(p, j, allowed)
    x, gradient, score = np.empty(D + 1), np.zeros(D + 1), np.empty(D + 1)
    index, movable, count = np.empty(D + 1, np.int64), np.empty(D + 1, np.int64), 0
    lower, upper = row(p.lower, j), row(p.upper, j)
    for i in range(D + 1):
        if table[LOWER, i] > table[UPPER, i]:
            return np.inf, 1.0, 1
        x[i] = min(max(b[i] if i < D else memo[D], table[LOWER, i]), table[UPPER, i])
        if i < D and lower[i] < upper[i]:
            movable[count], gradient[i] = i, memo[i]
            count += 1
    cells, now, passes = np.empty((3, T)), np.empty(2), 40
    now[0], now[1] = evaluate_cells(p, j, x, table, 1e-3, cells)
    # Newton's method needs a step for each factor of e by which an exponential is too large.
    if not now[0] <= p.empty_cost[j]:
        for i in range(D + 1):
            x[i] = min(max(0.0, table[LOWER, i]), table[UPPER, i])
        now[0], now[1] = evaluate_cells(p, j, x, table, 1e-3, cells)
    converged = False
    for attempt in range(_ROUNDS if now[1] < np.inf else 0):
        slack, k = _negligible(p, j, x, cells)[0], as_int64(0)
        for i in range(D + 1):
            if (x[i] != 0.0 or i == D) and table[LOWER, i] < table[UPPER, i]:
                index[k] = i
                k += 1
        held = k
        for i in movable[:count]:
            rate = _descent(table, i, 0.0, gradient[i]) / p.spread[i]
            if x[i] == 0.0 and rate > slack:
                index[k], score[k] = i, rate
                k += 1
        if attempt and k == held:
            converged = True
            break
        room = max(8, held)
        if k > held + room:
            keep_best(index, score, held, k, room)
            k = held + room
        solved, spent = _newton_steps(p, j, index[:k], table, x, cells, now)
        passes += spent + count
        if p.halt[0]:
            break
        products(p.regressors, movable[:count], cells[1], score)
        for a in range(count):
            gradient[movable[a]] = score[a]
        if not solved:
            break
    assign(b, x[:D])
    assign(memo, gradient)
    memo[D], memo[D + 1] = x[D], converged
    # Vector instructions do about four multiply-adds in the time that counts as one.
    work = passes * T // 4 + 20 * D + 2000
    cost = now[0] + p.constant[j] if now[0] < np.inf else _OVERFLOW
    return cost, 1.0, work if converged else -work


@subroutine
def _start(p: SmoothArrays, j: int, b: Floats, memo: Floats) -> None:
    # A solve uses the memo's gradient only to choose its first working set.
    for i in range(len(memo)):
        memo[i] = p.intercepts[j] if i == len(b) else 0.0


@subroutine
def _wants(p: SmoothArrays, j: int, i: int, memo: Floats, noise: float) -> bool:
    slope = memo[i] - row(p.pull, j)[i]
    return descent(0.0, slope, row(p.l1, j)[i], row(p.lower, j)[i], row(p.upper, j)[i]) > 0.0


@subroutine
def _unit(p: SmoothArrays, j: int, cost: float) -> float:
    return p.unit


register(
    SmoothArrays,
    start=_start,
    solve=solve_smooth,
    wants=_wants,
    lower_bound=smooth_bound,
    unit=_unit,
)
