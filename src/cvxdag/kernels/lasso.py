"""The lasso of one target j on a Gram matrix G, as a kind of `cvxdag.kernels.kinds`.

With ``q(b) = w/2 (G_jj − 2 G_j·b + bᵀGb) + Σ (ridge/2 b² − pull b) + constant`` and
``l(b) = Σ l1 |b|``, the cost of the coefficients b, between their bounds, is

    q(b) + l(b)                                          for least squares,
    min over ρ > 0 of  −w log(ρ √G_jj) + ρ² q(b) + ρ l(b)    for the likelihood.

The solver grows a working set, and solves on it exactly with `cvxdag.kernels.newton`. Every
test is relative to the columns' spreads, so units do not matter. The memo of a solution is its
gradient ``g = Gb − G_j``, which makes a solve after a small change cheap.
"""

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.kernels.compiler import as_int64, subroutine
from cvxdag.kernels.gram import GramLasso, gradient, keep_best, row
from cvxdag.kernels.kinds import register
from cvxdag.kernels.lasso_bound import dual_bound
from cvxdag.kernels.newton import descent, solve_small

TOLERANCE = 1e-11


@subroutine
def _minimise(p: GramLasso, j: int, allowed: Mask, t: float, b: Floats, g: Floats) -> int:
    """Minimise ``q(b) + t·l(b)`` in place. Return the work, negated if it did not converge."""
    G, spread, D, N = p.gram, p.spread, len(b), len(allowed)
    l1, ridge, pull = row(p.l1, j), row(p.ridge, j), row(p.pull, j)
    lower, upper, scale = row(p.lower, j), row(p.upper, j), 1.0 / p.weight[j]
    index, score = np.empty(D, np.int64), np.empty(D)
    work = 4 * D
    for _ in range(200):
        held, size, squares = as_int64(0), spread[j], G[j, j]
        for i in range(D):
            if b[i] != 0.0:
                index[held] = i
                held += 1
                size += abs(b[i]) * spread[i]
                squares += b[i] * (g[i] - G[j, i])
        # The tolerance on slopes follows the residual where large terms cancel, down to rounding.
        size = min(size, max(100.0 * np.sqrt(max(squares, 0.0)), 3e-4 * size))
        k, done = held, True
        for i in range(D):
            slope = g[i] + scale * (ridge[i] * b[i] - pull[i])
            rate = descent(b[i], slope, t * scale * l1[i], lower[i], upper[i])
            if rate > TOLERANCE * size * spread[i] and (i >= N or allowed[i]):
                done = False
                if b[i] == 0.0:
                    index[k], score[k] = i, rate / spread[i]
                    k += 1
        if done:
            return work
        # Each round reads `held` rows of G, so with long rows a larger set is the cheaper.
        room = max(8, held // 2, min(4 * held, D // 32))
        if k > held + room:
            keep_best(index, score, held, k, room)
            k = held + room
        H, small = np.empty((k, k)), np.empty((7, k))
        for a in range(k):
            i = index[a]
            source = G[i]
            for c in range(a):
                H[a, c] = H[c, a] = source[index[c]]
            H[a, a] = spread[i] ** 2 + scale * ridge[i]
            small[0, a], small[1, a] = b[i], g[i] + scale * (ridge[i] * b[i] - pull[i])
            small[2, a], small[3, a], small[4, a] = t * scale * l1[i], lower[i], upper[i]
            small[5, a] = 0.5 * TOLERANCE * size * spread[i]
        solve_small(H, small, np.empty(k, np.int64))
        for a in range(k):
            b[index[a]] = small[0, a]
        work += D * (gradient(G, j, b, g) + 16) + k * k * (k // 4 + 30) + 2000
    return -work


@subroutine
def parts(p: GramLasso, j: int, b: Floats, g: Floats) -> tuple[float, float]:
    """Return q(b) and l(b)."""
    own, l1, ridge, pull = p.gram[j], row(p.l1, j), row(p.ridge, j), row(p.pull, j)
    squares, extra, linear = own[j], p.constant[j], 0.0
    for i in range(len(b)):
        squares += b[i] * (g[i] - own[i])
        extra += b[i] * (0.5 * ridge[i] * b[i] - pull[i])
        linear += l1[i] * abs(b[i])
    return 0.5 * p.weight[j] * max(squares, 0.0) + extra, linear


@subroutine
def noise(p: GramLasso, j: int, quadratic: float, linear: float) -> float:
    """Return the best 1/ρ, the root of ``w t² = 2q + l t``. It is 1 for least squares."""
    if not p.likelihood:
        return 1.0
    w = p.weight[j]
    t = (linear + np.sqrt(linear * linear + 8.0 * w * max(quadratic, 0.0))) / (2.0 * w)
    return max(t, 1e-12 * p.spread[j])


@subroutine
def solve_lasso(
    p: GramLasso, j: int, allowed: Mask, b: Floats, g: Floats
) -> tuple[float, float, int]:
    """Do `cvxdag.kernels.kinds.solve`, from the start b. The noise level is 1/ρ."""
    lower, upper, N = row(p.lower, j), row(p.upper, j), len(allowed)
    for i in range(len(b)):
        new = min(max(b[i], lower[i]), upper[i])
        if i < N and not allowed[i]:
            if lower[i] > 0.0 or upper[i] < 0.0:
                return np.inf, 1.0, 1
            new = 0.0
        if new != b[i]:
            change, source = new - b[i], p.gram[i]
            b[i] = new
            for m in range(len(g)):
                g[m] += change * source[m]
    t, w = 1.0, p.weight[j]
    if p.likelihood:
        quadratic, linear = parts(p, j, b, g)
        t = noise(p, j, quadratic, linear)
    work, last_t, last_y = 0, 0.0, 0.0
    low, high, best, converged = 0.0, np.inf, t, False
    for attempt in range(100):
        spent = _minimise(p, j, allowed, t, b, g)
        work += abs(spent)
        quadratic, linear = parts(p, j, b, g)
        if not p.likelihood:
            return quadratic + linear, 1.0, spent
        best = noise(p, j, quadratic, linear)
        if abs(best - t) <= 1e-7 * t:
            converged = spent > 0
            break
        if best > t:
            low = t
        else:
            high = t
        # On one active set y = 2q + l t is linear in t, so two points give the fixed point.
        y, guess = 2.0 * quadratic + linear * t, best
        if attempt > 0 and t != last_t:
            rise = (y - last_y) / (t - last_t)
            square = rise * rise + 4.0 * w * (y - rise * t)
            root = (rise + np.sqrt(max(square, 0.0))) / (2.0 * w)
            if low < root < high:
                guess = root
        last_t, last_y, t = t, y, guess
    cost = w * np.log(best / p.spread[j]) + quadratic / best**2 + linear / best
    return cost, t, work if converged else -work


@subroutine
def _start(p: GramLasso, j: int, b: Floats, g: Floats) -> None:
    gradient(p.gram, j, b, g)


@subroutine
def _wants(p: GramLasso, j: int, i: int, g: Floats, t: float) -> bool:
    slope = p.weight[j] * g[i] - row(p.pull, j)[i]
    return descent(0.0, slope, t * row(p.l1, j)[i], row(p.lower, j)[i], row(p.upper, j)[i]) > 0.0


@subroutine
def gram_unit(p: GramLasso, j: int, cost: float) -> float:
    """Do `cvxdag.kernels.kinds.unit`. Under least squares it is about the residual variance."""
    return p.weight[j] if p.likelihood else 2.0 * cost


register(
    GramLasso, start=_start, solve=solve_lasso, wants=_wants, lower_bound=dual_bound, unit=gram_unit
)
