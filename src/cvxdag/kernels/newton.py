"""A small quadratic with an L1 penalty and bounds, solved by an active-set Newton method."""

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.kernels.compiler import as_int64, inlined, subroutine

_JITTER = 1e-13


@subroutine
def descent(x: float, slope: float, l1: float, lower: float, upper: float) -> float:
    """Return the steepest rate at which a feasible move of x lowers ``slope·x + l1·|x|``."""
    up = -slope - (l1 if x >= 0.0 else -l1) if x < upper else -np.inf
    down = slope - (l1 if x <= 0.0 else -l1) if x > lower else -np.inf
    return max(up, down)


@subroutine
def shrink(target: float, l1: float, lower: float, upper: float) -> float:
    """Minimise ``(x − target)²/2 + l1·|x|`` between the bounds."""
    x = target - l1 if target > l1 else (target + l1 if target < -l1 else 0.0)
    return min(max(x, lower), upper)


@subroutine
def _factor(H: Floats, free: Ints, n: int, L: Floats) -> None:
    """Write the Cholesky factor of ``H[free, free]``, nudged to be definite, into L."""
    for a in range(n):
        source, mine = H[free[a]], L[a]
        for c in range(a + 1):
            other, total = L[c], source[free[c]]
            for m in range(c):
                total -= mine[m] * other[m]
            if c < a:
                mine[c] = total / other[c]
            else:
                mine[a] = np.sqrt(max(total, 0.0) + _JITTER * source[free[a]])


@subroutine
def _drop(L: Floats, free: Ints, n: int, place: int) -> None:
    """Take one variable out of the factor, by Givens rotations."""
    for a in range(place, n - 1):
        free[a] = free[a + 1]
        for m in range(a + 2):
            L[a, m] = L[a + 1, m]
    for c in range(place, n - 1):
        norm = np.sqrt(L[c, c] ** 2 + L[c, c + 1] ** 2)
        cos, sin = L[c, c] / norm, L[c, c + 1] / norm
        for a in range(c, n - 1):
            x, y = L[a, c], L[a, c + 1]
            L[a, c], L[a, c + 1] = cos * x + sin * y, cos * y - sin * x


@subroutine
def _newton(H: Floats, small: Floats, free: Ints, L: Floats) -> None:
    """Minimise over the entries off their kinks and bounds, fixing each that meets one."""
    x, g, l1, lower, upper, step = small[0], small[1], small[2], small[3], small[4], small[6]
    n = as_int64(0)
    for a in range(len(x)):
        if lower[a] < x[a] < upper[a] and (x[a] != 0.0 or l1[a] == 0.0):
            free[n] = a
            n += 1
    _factor(H, free, n, L)
    while n > 0:
        for a in range(n):
            i, mine = free[a], L[a]
            total = -g[i] - (l1[i] if x[i] > 0.0 else -l1[i])
            for m in range(a):
                total -= mine[m] * step[m]
            step[a] = total / mine[a]
        for a in range(n - 1, -1, -1):
            mine = L[a]
            total = step[a] / mine[a]
            step[a] = total
            for m in range(a):
                step[m] -= mine[m] * total
        length, blocked, wall = 1.0, as_int64(-1), 0.0
        for a in range(n):
            i = free[a]
            end = upper[i] if step[a] > 0.0 else lower[i]
            if l1[i] > 0.0 and x[i] * step[a] < 0.0 and x[i] * end <= 0.0:
                end = 0.0
            if abs(end - x[i]) < length * abs(step[a]):
                length, blocked, wall = abs(end - x[i]) / abs(step[a]), a, end
        for a in range(n):
            i = free[a]
            new = wall if a == blocked else min(max(x[i] + length * step[a], lower[i]), upper[i])
            change, source = new - x[i], H[i]
            x[i] = new
            for m in range(len(g)):
                g[m] += change * source[m]
        if blocked < 0:
            return
        _drop(L, free, n, blocked)
        n -= 1


@inlined
def solve_small(H: Floats, small: Floats, free: Ints) -> None:
    """Solve on a working set. `small` holds x, its gradient, l1, the bounds and the tolerance."""
    x, g, l1, lower, upper, slack = small[0], small[1], small[2], small[3], small[4], small[5]
    k = len(x)
    L = np.empty((k, k))
    for _ in range(30):
        # Coordinate steps guess the active set, and Newton's step then ends the zigzag.
        for _ in range(2):
            for a in range(k):
                source = H[a]
                inverse = 1.0 / source[a]
                new = shrink(x[a] - g[a] * inverse, l1[a] * inverse, lower[a], upper[a])
                change = new - x[a]
                if change != 0.0:
                    x[a] = new
                    for m in range(k):
                        g[m] += change * source[m]
        _newton(H, small, free, L)
        done = True
        for a in range(k):
            if descent(x[a], g[a], l1[a], lower[a], upper[a]) > slack[a]:
                done = False
        if done:
            return
