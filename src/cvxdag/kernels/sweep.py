"""Coordinate descent on the augmented Lagrangian, one target at a time.

det(sI − |W|) is linear in one column. With M = (sI − |W|)⁻¹, changing that column by Δ gives

    h = h₀ − log(1 − u),    u = Σ_i M[j, i] · Δ|W[i, j]|,

so h is known along every step, and the domain is u < 1. W is divided by the spreads of the series
on its way into M, which leaves h as it is and keeps M well scaled.
"""

from typing import NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.kernels.compiler import as_int64, kernel
from cvxdag.kernels.gram import GramLasso, gradient, keep_best, row
from cvxdag.kernels.newton import descent, shrink
from cvxdag.kernels.paths import TINY


class WorkingSets(NamedTuple):
    """For each target, the regressors in play, with their coefficients and their Gram block.

    `causes` and `sizes` list the `counts` nonzero instantaneous ones again, as they enter M.
    """

    size: Ints
    members: Ints
    values: Floats
    blocks: Floats
    slopes: Floats
    noise: Floats
    costs: Floats
    counts: Ints
    causes: Ints
    sizes: Floats


@kernel
def refresh(
    p: GramLasso,
    sets: WorkingSets,
    start: int,
    stop: int,
    rough: Floats,
    Mt: Floats,
    price: float,
    bar: float,
) -> None:
    """Choose working sets by a full optimality check, with `price` = α + c·h on the cycles.

    A newcomer's correlation with the residual must be above `bar`. `Mt` is M transposed. The check
    reads `rough`, which is the Gram matrix or a copy in single precision.
    """
    N, D, spread = len(Mt), len(p.gram), p.spread
    b, g, index, score = np.empty(D), np.empty(D), np.empty(D, np.int64), np.empty(D)
    for j in range(start, stop):
        t, w, own = sets.noise[j], p.weight[j], p.gram[j]
        l1, pull, lower, upper = row(p.l1, j), row(p.pull, j), row(p.lower, j), row(p.upper, j)
        for i in range(D):
            b[i] = 0.0
        for a in range(sets.size[j]):
            b[sets.members[j, a]] = sets.values[j, a]
        gradient(rough, j, b, g)
        held, squares = as_int64(0), own[j]
        for i in range(D):
            if b[i] != 0.0:
                index[held] = i
                held += 1
                squares += b[i] * (g[i] - own[i])
        k, cycle_penalty = held, price * t * t / spread[j]
        least = bar * w * np.sqrt(max(squares, 0.0))
        for i in range(D):
            if abs(w * g[i] - pull[i]) >= least * spread[i] and b[i] == 0.0 and i != j:
                rate = descent(0.0, w * g[i] - pull[i], t * l1[i], lower[i], upper[i]) / spread[i]
                # An edge that only the price of a cycle keeps out may yet reverse, so it is kept.
                if rate > -0.5 * t * l1[i] / spread[i]:
                    index[k], score[k] = i, rate - (cycle_penalty * Mt[i, j] if i < N else 0.0)
                    k += 1
        room = min(max(16, held // 2), sets.members.shape[1] - held, k - held)
        keep_best(index, score, held, k, room)
        sets.size[j], block = held + room, sets.blocks[j]
        for a in range(held + room):
            i = index[a]
            sets.members[j, a], sets.values[j, a], sets.slopes[j, a] = i, b[i], -own[i]
            source = p.gram[i]
            for c in range(a + 1):
                block[a, c] = block[c, a] = source[index[c]]
        for a in range(held):
            for c in range(held + room):
                sets.slopes[j, c] += sets.values[j, a] * block[a, c]


@kernel
def sweep(
    p: GramLasso,
    sets: WorkingSets,
    start: int,
    panel: Floats,
    change: Floats,
    h: float,
    alpha: float,
    c: float,
    passes: int,
    stretch: float,
    faint: float,
) -> float:
    """Update the targets from `start` on, one for each column of `panel`, and return the new h.

    Each target's move is multiplied by `stretch` at the end, where no sign or bound forbids it.
    `panel` (N, n) holds their rows of M, and is kept current by the Sherman–Morrison formula.
    `change` (n, N) receives each Δ, from which the caller can bring the rest of M up to date.
    Paths whose weight is `faint` or less are left out of the formula.
    """
    (N, n), spread = panel.shape, p.spread
    small = np.empty((7, sets.members.shape[1]))
    x, cycle_penalty, l1, ridge = small[0], small[1], small[2], small[3]
    pull, lower, upper = small[4], small[5], small[6]
    overlap = np.empty(n, np.float32)
    for r in range(n):
        j = start + r
        k, index, g, H = sets.size[j], sets.members[j], sets.slopes[j], sets.blocks[j]
        b, t, w = sets.values[j], sets.noise[j], p.weight[j]
        l1s, ridges, pulls = row(p.l1, j), row(p.ridge, j), row(p.pull, j)
        lowers, uppers = row(p.lower, j), row(p.upper, j)
        for a in range(k):
            i = index[a]
            x[a], l1[a], ridge[a], pull[a] = b[a], l1s[i] / w, ridges[i] / w, pulls[i] / w
            lower[a], upper[a] = lowers[i], uppers[i]
            cycle_penalty[a] = max(panel[i, r], 0.0) * spread[i] / spread[j] if i < N else 0.0
        room, unit, first, ending = 1.0, t * t / w, 0.0, False
        for sweeps in range(passes + 1):
            gained, now = 0.0, max(h - np.log(room), 0.0)
            for a in range(k):
                if x[a] == 0.0 and (ending or abs(g[a] - pull[a]) <= t * l1[a]):
                    continue
                curve, penalty, reach = H[a, a] + ridge[a] + 1e-300, t * l1[a], 0.0
                if cycle_penalty[a] > 0.0:
                    reach, price = cycle_penalty[a] / room, unit * (alpha + c * now)
                    curve += (price + unit * c) * reach * reach
                    penalty += price * reach
                if ending:
                    new = b[a] + stretch * (x[a] - b[a])
                    new = min(max(new if new * x[a] > 0.0 else 0.0, lower[a]), upper[a])
                else:
                    length = 1.0 / curve
                    goal = x[a] - length * (g[a] + ridge[a] * x[a] - pull[a])
                    new = shrink(goal, length * penalty, lower[a], upper[a])
                if new == x[a]:
                    continue
                if reach > 0.0:
                    used = reach * (abs(new) - abs(x[a]))
                    if used > 0.5:
                        new, used = np.copysign(abs(x[a]) + 0.5 / reach, new), 0.5
                    room *= 1.0 - used
                    # A logarithm is slow, so a small step updates h to first order within a pass.
                    now = max(now + used if abs(used) < 1e-3 else h - np.log(room), 0.0)
                step = new - x[a]
                x[a] = new
                gained += curve * step * step
                for m in range(k):
                    g[m] += step * H[a, m]
            first = gained if sweeps == 0 else first
            if ending:
                break
            ending = gained <= 1e-3 * first or sweeps + 1 == passes
        h = max(h - np.log(room), 0.0)
        own = p.gram[j]
        squares, extra, linear, count = own[j], p.constant[j] / w, 0.0, 0
        for m in range(n):
            overlap[m] = 0.0
        for a in range(k):
            i = index[a]
            squares += x[a] * (g[a] - own[i])
            extra += x[a] * (0.5 * ridge[a] * x[a] - pull[a])
            linear += l1[a] * abs(x[a])
            if i < N and x[a] != b[a]:
                change[r, i] = (abs(x[a]) - abs(b[a])) * spread[i] / spread[j]
                moved = change[r, i]
                for m in range(n):
                    overlap[m] += moved * panel[i, m]
            if i < N and x[a] != 0.0:
                sets.causes[j, count], sets.sizes[j, count] = i, abs(x[a]) * spread[i] / spread[j]
                count += 1
            b[a] = x[a]
        for a in range(count, sets.counts[j]):
            sets.sizes[j, a] = 0.0
        sets.counts[j] = count
        quadratic = max(0.5 * squares + extra, 0.0)
        sets.costs[j] = w * (quadratic + linear)
        if p.likelihood:
            t = max((linear + np.sqrt(linear**2 + 8.0 * quadratic)) / 2.0, 1e-12 * spread[j])
            sets.noise[j] = t
            sets.costs[j] = w * (np.log(t / spread[j]) + quadratic / t**2 + linear / t)
        for m in range(n):
            overlap[m] *= (abs(overlap[m]) > TINY) / room
        for i in range(N):
            mine = panel[i, r]
            if mine > faint:
                for m in range(n):
                    panel[i, m] += mine * overlap[m]
    return h
