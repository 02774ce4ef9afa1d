"""Coordinate descent on the augmented Lagrangian, one target at a time.

det(sI − |W|) is linear in one column. With M = (sI − |W|)⁻¹, changing that column by Δ gives

    h = h₀ − log(1 − u),    u = Σ_i M[j, i] · Δ|W[i, j]|,

so h is known along every step, and the domain is u < 1. W is divided by the spreads of the series
on its way into M, which leaves h as it is and keeps M well scaled.
"""

from typing import NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.kernels.compiler import kernel, whole
from cvxdag.kernels.newton import descent, shrink
from cvxdag.kernels.target import Arrays, gradient, keep_best, row


class WorkingSets(NamedTuple):
    """For each target, the regressors in play and their Gram block, kept between sweeps."""

    size: Ints
    members: Ints
    blocks: Floats
    slopes: Floats
    noise: Floats
    costs: Floats


@kernel
def refresh(
    p: Arrays, sets: WorkingSets, start: int, stop: int, B: Floats, M: Floats, price: float
) -> None:
    """Choose working sets by a full optimality check, with `price` = α + c·h on the cycles."""
    (N, D), spread = B.shape, p.spread
    g, index, score = np.empty(D), np.empty(D, np.int64), np.empty(D)
    for j in range(start, stop):
        b, t, w = B[j], sets.noise[j], p.weight[j]
        l1, pull, lower, upper = row(p.l1, j), row(p.pull, j), row(p.lower, j), row(p.upper, j)
        gradient(p.gram, j, b, g)
        held = whole(0)
        for i in range(D):
            if b[i] != 0.0:
                index[held] = i
                held += 1
        k, cycle_penalty = held, price * t * t / spread[j]
        for i in range(D):
            if b[i] == 0.0 and i != j:
                rate = descent(0.0, w * g[i] - pull[i], t * l1[i], lower[i], upper[i]) / spread[i]
                # Those that only the price of a cycle keeps out are the edges that may reverse.
                if rate > -0.5 * t * l1[i] / spread[i]:
                    index[k], score[k] = i, rate - (cycle_penalty * M[j, i] if i < N else 0.0)
                    k += 1
        held = min(held, sets.members.shape[1])
        room = min(max(16, held // 2), sets.members.shape[1] - held, k - held)
        keep_best(index, score, held, k, room)
        sets.size[j], block = held + room, sets.blocks[j]
        for a in range(held + room):
            sets.members[j, a], sets.slopes[j, a] = index[a], g[index[a]]
            source = p.gram[index[a]]
            for c in range(a + 1):
                block[a, c] = block[c, a] = source[index[c]]


@kernel
def sweep(
    p: Arrays,
    sets: WorkingSets,
    start: int,
    B: Floats,
    rows: Floats,
    change: Floats,
    h: float,
    alpha: float,
    c: float,
    passes: int,
    stretch: float,
) -> float:
    """Update the targets from `start` on, one for each of `rows`, and return the new h.

    Each column's move is multiplied by `stretch` at the end, where no sign or bound forbids it.
    `rows` holds their rows of M, and is kept current by the Sherman–Morrison formula. `change`
    receives each column's Δ, so that the caller can bring the rest of M up to date in one product.
    """
    N, spread = B.shape[0], p.spread
    small = np.empty((8, sets.members.shape[1]))
    x, cycle_penalty, l1, ridge = small[0], small[1], small[2], small[3]
    pull, lower, upper, moved = small[4], small[5], small[6], small[7]
    where = np.empty(sets.members.shape[1], np.int64)
    for r in range(len(rows)):
        j = start + r
        b, k, index, g, H = B[j], sets.size[j], sets.members[j], sets.slopes[j], sets.blocks[j]
        mine, t, w = rows[r], sets.noise[j], p.weight[j]
        l1s, ridges, pulls = row(p.l1, j), row(p.ridge, j), row(p.pull, j)
        lowers, uppers = row(p.lower, j), row(p.upper, j)
        for a in range(k):
            i = index[a]
            x[a], l1[a], ridge[a], pull[a] = b[i], l1s[i] / w, ridges[i] / w, pulls[i] / w
            lower[a], upper[a] = lowers[i], uppers[i]
            cycle_penalty[a] = max(mine[i], 0.0) * spread[i] / spread[j] if i < N else 0.0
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
                    new = b[index[a]] + stretch * (x[a] - b[index[a]])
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
                    # The next step waits for this, and a logarithm is slow. Each pass starts exact.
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
        for a in range(k):
            i = index[a]
            squares += x[a] * (g[a] - own[i])
            extra += x[a] * (0.5 * ridge[a] * x[a] - pull[a])
            linear += l1[a] * abs(x[a])
            if i < N and x[a] != b[i]:
                where[count], moved[count] = i, (abs(x[a]) - abs(b[i])) * spread[i] / spread[j]
                change[r, i] = moved[count]
                count += 1
            b[i] = x[a]
        quadratic = max(0.5 * squares + extra, 0.0)
        sets.costs[j] = w * (quadratic + linear)
        if p.likelihood:
            t = max((linear + np.sqrt(linear**2 + 8.0 * quadratic)) / 2.0, 1e-12 * spread[j])
            sets.noise[j] = t
            sets.costs[j] = w * (np.log(t / spread[j]) + quadratic / t**2 + linear / t)
        for m in range(N):
            mine[m] *= 1.0 / room
        for other in range(len(rows)):
            overlap = 0.0
            for a in range(count):
                overlap += rows[other, where[a]] * moved[a]
            if other != r and overlap != 0.0:
                for m in range(N):
                    rows[other, m] += overlap * mine[m]
    return h
