"""A regression with kinks, by Mehrotra's predictor-corrector method.

The problem is ``min Σ max(low·v, high·v) + ridge·x²/2 + linear·x`` with ``v = goal − Zᵀx``. Each
row has a dual y between its two slopes. With ``v = p − n``, ``s = high − y`` and ``t = y − low``,
the method drives ``p·s`` and ``n·t`` to zero together. A step costs one weighted Gram matrix of Z.
"""

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.kernels.compiler import kernel, subroutine

_MOST_STEPS = 60
# A step goes this share of the way to the boundary.
_REACH = 0.99


@subroutine
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@subroutine
def _factor(Z: Floats, weights: Floats, ridge: Floats, L: Floats, row: Floats) -> None:
    """Set L to the Cholesky factor of ``Z·diag(weights)·Zᵀ + diag(ridge)``, using a spare `row`."""
    for a in range(len(Z)):
        for i in range(len(row)):
            row[i] = weights[i] * Z[a, i]
        for b in range(0, a + 1, 4):
            # Four products at a time read `row` a quarter as often.
            z0, z1, z2, z3 = Z[b], Z[min(b + 1, a)], Z[min(b + 2, a)], Z[min(b + 3, a)]
            s0 = s1 = s2 = s3 = 0.0
            for i in range(len(row)):
                s0, s1 = s0 + row[i] * z0[i], s1 + row[i] * z1[i]
                s2, s3 = s2 + row[i] * z2[i], s3 + row[i] * z3[i]
            L[a, b], L[a, min(b + 1, a)], L[a, min(b + 2, a)], L[a, min(b + 3, a)] = s0, s1, s2, s3
        for b in range(a):
            L[a, b] = (L[a, b] - _dot(L[a, :b], L[b, :b])) / L[b, b]
        # The floor on the pivot keeps collinear regressors solvable.
        pivot = L[a, a] + ridge[a] - _dot(L[a, :a], L[a, :a])
        L[a, a] = np.sqrt(max(pivot, 1e-14 * L[a, a], 1e-300))


@subroutine
def _direction(
    Z: Floats, L: Floats, residual: Floats, state: Floats, moves: Floats, dx: Floats
) -> tuple[float, float]:
    """Solve Newton's equations, and return how far the primal and the dual variables can move.

    `state` holds p, n, s, t and the weights. `moves` comes with the changes of p and n that are
    wanted at fixed duals, and leaves with the changes of p, n and y.
    """
    p, n, s, t, weights = state[0], state[1], state[2], state[3], state[4]
    dp, dn, dy = moves[0], moves[1], moves[2]
    for i in range(len(p)):
        dy[i] = weights[i] * (dn[i] - dp[i])
    for a in range(len(Z)):
        dx[a] = (_dot(Z[a], dy) - residual[a] - _dot(L[a, :a], dx[:a])) / L[a, a]
    for a in range(len(Z) - 1, -1, -1):
        dx[a] = step = dx[a] / L[a, a]
        for b in range(a):
            dx[b] -= L[a, b] * step
        for i in range(len(p)):
            dy[i] -= step * weights[i] * Z[a, i]
    primal = dual = 1.0
    for i in range(len(p)):
        up, down = dy[i] / s[i], dy[i] / t[i]
        dp[i], dn[i] = dp[i] + p[i] * up, dn[i] - n[i] * down
        primal, dual = max(primal, -dp[i] / p[i], -dn[i] / n[i]), max(dual, up, -down)
    return _REACH / primal, _REACH / dual


@kernel
def solve_kinked(
    Z: Floats,
    rows: Floats,
    ridge: Floats,
    linear: Floats,
    x: Floats,
    y: Floats,
    size: float,
    aim: float,
) -> int:
    """Move x (k,) to the minimiser and set the duals y (M,). Return the number of steps.

    `Z` is (k, M), and `rows` (3, M) holds goal, low and high. `size` is that of the kinks' cost
    near x, and the gap ends below `aim` times that.
    """
    (k, M), goal, low, high = Z.shape, rows[0], rows[1], rows[2]
    state, moves, L, vectors = (
        np.empty((5, M)),
        np.empty((3, M)),
        np.empty((k, k)),
        np.zeros((3, k)),
    )
    p, n, s, t, weights = state[0], state[1], state[2], state[3], state[4]
    dp, dn, dy, dx, residual, widths = (
        moves[0],
        moves[1],
        moves[2],
        vectors[0],
        vectors[1],
        vectors[2],
    )
    centre, quadratic = size / M / 2, _dot(ridge, ridge) > 0
    for i in range(M):
        v, width = goal[i], high[i] - low[i]
        for a in range(k):
            v, widths[a] = v - x[a] * Z[a, i], widths[a] + width * abs(Z[a, i])
        # The start lies on the central path, where p·s and n·t both equal `centre`.
        u = abs(v) * width / centre / 2
        near = width / (1 + u + np.sqrt(1 + u * u))
        s[i], t[i] = (near, width - near) if v > 0 else (width - near, near)
        p[i], n[i], y[i] = centre / s[i], centre / t[i], low[i] + t[i]
    for steps in range(_MOST_STEPS):
        gap, balanced = _dot(p, s) + _dot(n, t), True
        for a in range(k):
            residual[a] = ridge[a] * x[a] + linear[a] - _dot(Z[a], y)
            balanced &= abs(residual[a]) <= aim * widths[a]
        if gap <= aim * size * (1.0 if balanced else 1e-3):
            return steps
        for i in range(M):
            weights[i], dp[i], dn[i] = s[i] * t[i] / (p[i] * t[i] + n[i] * s[i]), -p[i], -n[i]
        _factor(Z, weights, ridge, L, dy)
        primal, dual = _direction(Z, L, residual, state, moves, dx)
        reached = 0.0
        for i in range(M):
            reached += (p[i] + primal * dp[i]) * (s[i] - dual * dy[i])
            reached += (n[i] + primal * dn[i]) * (t[i] + dual * dy[i])
        centre = (reached / gap) * (reached / gap) * reached / M / 2
        # After a short predictor step, its second-order term would mislead.
        trust = min(1.0, 10 * primal * dual)
        for i in range(M):
            dp[i] = (centre + trust * dp[i] * dy[i]) / s[i] - p[i]
            dn[i] = (centre - trust * dn[i] * dy[i]) / t[i] - n[i]
        primal, dual = _direction(Z, L, residual, state, moves, dx)
        if not _dot(dx, dx) < np.inf:
            return steps
        if quadratic:
            primal = dual = min(primal, dual)
        for a in range(k):
            x[a] += primal * dx[a]
        for i in range(M):
            p[i], n[i] = p[i] + primal * dp[i], n[i] + primal * dn[i]
            s[i], t[i] = s[i] - dual * dy[i], t[i] + dual * dy[i]
            y[i] = min(low[i] + t[i], high[i])
    return _MOST_STEPS
