"""The convex problem of one target j, which every compiled method builds on.

With ``q(b) = w/2 (G_jj − 2 G_j·b + bᵀGb) + Σ (ridge/2 b² − pull b) + constant`` and
``l(b) = Σ l1 |b|``, the cost of the coefficients b, between their bounds, is

    q(b) + l(b)                                          for least squares,
    min over ρ > 0 of  −w log(ρ √G_jj) + ρ² q(b) + ρ l(b)    for the likelihood.

The solver grows a working set, and solves on it exactly with `cvxdag.kernels.newton`. Every
test is relative to the columns' spreads, so units do not matter. A solution travels with its
gradient ``g = Gb − G_j``, which makes a solve after a small change cheap.
"""

from typing import NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.kernels.compiler import kernel, subroutine, whole
from cvxdag.kernels.newton import descent, solve_small

TOLERANCE = 1e-11


class GramLasso(NamedTuple):
    """A separable problem. The five per-entry arrays are (N, D), or (1, D) if all rows agree."""

    gram: Floats
    spread: Floats
    weight: Floats
    constant: Floats
    l1: Floats
    ridge: Floats
    pull: Floats
    lower: Floats
    upper: Floats
    likelihood: bool


@subroutine
def row(table: Floats, j: int) -> Floats:
    """Return the row of a per-entry array that applies to target j."""
    return table[j if table.shape[0] > 1 else 0]


@subroutine
def assign(goal: Floats, source: Floats) -> None:
    """Copy a vector. numba's slice assignment is slower, and far slower to compile."""
    for i in range(len(source)):
        goal[i] = source[i]


@subroutine
def gradient(G: Floats, j: int, b: Floats, g: Floats) -> int:
    """Set ``g = Gb − G_j``, and return the number of nonzero coefficients."""
    own = G[j]
    for m in range(len(g)):
        g[m] = -own[m]
    count, held = 0, 0
    for i in range(len(b)):
        if b[i] != 0.0:
            count += 1
            if count % 2:
                held = i
            else:
                # Two rows at a time halve the traffic on g.
                first, second, x, y = G[held], G[i], b[held], b[i]
                for m in range(len(g)):
                    g[m] += x * first[m] + y * second[m]
    if count % 2:
        first, x = G[held], b[held]
        for m in range(len(g)):
            g[m] += x * first[m]
    return count


@kernel
def keep_best(index: Ints, score: Floats, start: int, stop: int, count: int) -> None:
    """Move the `count` highest scores of ``start:stop`` to its front, by quickselect."""
    goal, low, high = start + count - 1, start, stop - 1
    while low < high and count > 0:
        pivot, i, m = score[goal], low, high
        while i <= m:
            while score[i] > pivot:
                i += 1
            while score[m] < pivot:
                m -= 1
            if i <= m:
                score[i], score[m] = score[m], score[i]
                index[i], index[m] = index[m], index[i]
                i, m = i + 1, m - 1
        if m < goal:
            low = i
        if goal < i:
            high = m


@subroutine
def _minimise(p: GramLasso, j: int, allowed: Mask, t: float, b: Floats, g: Floats) -> int:
    """Minimise ``q(b) + t·l(b)`` in place. Return the work, negated if it did not converge."""
    G, spread, D, N = p.gram, p.spread, len(b), len(allowed)
    l1, ridge, pull = row(p.l1, j), row(p.ridge, j), row(p.pull, j)
    lower, upper, scale = row(p.lower, j), row(p.upper, j), 1.0 / p.weight[j]
    index, score = np.empty(D, np.int64), np.empty(D)
    work = 4 * D
    for _ in range(200):
        held, size, squares = whole(0), spread[j], G[j, j]
        for i in range(D):
            if b[i] != 0.0:
                index[held] = i
                held += 1
                size += abs(b[i]) * spread[i]
                squares += b[i] * (g[i] - G[j, i])
        # Where large terms cancel, slopes matter at the scale of the residual, down to rounding.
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
def solve_column(
    p: GramLasso, j: int, allowed: Mask, b: Floats, g: Floats
) -> tuple[float, float, int]:
    """Minimise the cost of target j in place, from the start b with its gradient g.

    `allowed` marks which of the first regressors, usually the N instantaneous ones, may be used.
    Returns the cost (infinite if a required cause is not allowed), 1/ρ, and a count of the work
    that is negative if the optimality conditions were not met.
    """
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


@kernel
def solve_targets(
    p: GramLasso, start: int, step: int, allowed: Mask, B: Floats, slopes: Floats, out: Floats
) -> int:
    """Solve n targets from `start` on, from B (n, D), each with its row of `allowed`.

    With a `step` of 0 and not 1, all are the same target, and each starts where the last one ended.
    Fills the gradients `slopes` (n, D), and `out` (n, 2) with the costs and 1/ρ.
    """
    work = 0
    for r in range(len(B)):
        j, b, g = start + step * r, B[r], slopes[r]
        if step or r == 0:
            gradient(p.gram, j, b, g)
        else:
            for i in range(len(b)):
                b[i], g[i] = B[r - 1, i], slopes[r - 1, i]
        out[r, 0], out[r, 1], spent = solve_column(p, j, allowed[r], b, g)
        work += abs(spent)
    return work


@kernel
def explained(G: Floats, start: int, starts: Ints, used: Ints, b: Floats, out: Floats) -> None:
    """Set `out` to ``2 G_j·b − bᵀGb`` from target `start` on, for a sparse table's arrays."""
    for r in range(len(out)):
        j, total = start + r, 0.0
        for a in range(starts[j], starts[j + 1]):
            source, shared = G[used[a]], 0.0
            for c in range(starts[j], a):
                shared += source[used[c]] * b[c]
            total += b[a] * (2.0 * (source[j] - shared) - b[a] * source[used[a]])
        out[r] = total
