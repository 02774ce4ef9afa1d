"""Lower bounds on column problems from any points, in plain NumPy.

A convex cost lies above its tangent plus a quadratic with the smallest curvature. That model
separates by entry and is minimised in closed form. At the true minimiser it gives the minimum, and
at any other point something smaller, so the points need not be trusted.
"""

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.model.separable import Columns

# A Gram matrix is known only up to rounding, so less curvature than this cannot be told from this.
_ROUNDING = 1e-13


def curvature(columns: Columns) -> float | None:
    """Return μ with G ⪰ μ·diag(G), or None if G is not positive semidefinite up to rounding."""
    correlation = columns.gram / columns.spread[:, None]
    correlation /= columns.spread
    for shift in (1e-7, 1e-10, -_ROUNDING * columns.D):
        np.fill_diagonal(correlation, np.diag(columns.gram) / columns.spread**2 - shift)
        try:
            np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            continue
        return max(shift, _ROUNDING)
    return None


def column_bounds(
    columns: Columns, targets: Ints, allowed: Mask, points: Floats, noise: Floats, mu: float
) -> Floats:
    """Return a lower bound on each of n column problems.

    Parameters
    ----------
    targets : (n,) array
    allowed : (n, N) mask
        The instantaneous causes that each problem may use.
    points, noise : (n, D) and (n,) arrays
        Where to take the tangent: the coefficients, and 1/ρ under a likelihood.
    mu : float
        The result of `curvature`.
    """
    N, G, b = columns.N, columns.gram, points
    l1, ridge, pull, lower, upper = (
        table if len(table) == 1 else table[targets]
        for table in (columns.l1, columns.ridge, columns.pull, columns.lower, columns.upper)
    )
    usable = np.ones(b.shape, dtype=bool)
    usable[:, :N] = allowed
    impossible = (~usable & ((lower > 0) | (upper < 0))).any(axis=1)
    w, own = columns.weight[targets], G[targets]
    gradient = b @ G - own
    squares = np.diag(G)[targets] + (b * (gradient - own)).sum(axis=1)
    value = w * squares / 2 + ((ridge * b / 2 - pull) * b).sum(axis=1) + columns.constant[targets]
    slope = w[:, None] * gradient + ridge * b - pull
    if columns.likelihood:
        l1 = l1 * noise[:, None]
        curve = _ROUNDING * w[:, None] * columns.spread**2
    else:
        curve = mu * w[:, None] * columns.spread**2 + ridge
    # Each sign is tried on its own, which avoids a difference of two huge numbers.
    up, down = b - (slope + l1) / curve, b - (slope - l1) / curve
    x = np.where(up > 0, up, np.minimum(down, 0.0))
    x = np.where(usable, np.clip(x, lower, upper), 0.0)
    rest = ((slope + curve * (x - b) / 2) * (x - b) + l1 * np.abs(x)).sum(axis=1)
    least = value + rest
    if columns.likelihood:
        # The tangent in (ρ, ρb) leaves −w log ρ + ρ·rate − value/noise², whose minimum is known.
        rate = (2 * value + rest) / noise
        with np.errstate(divide="ignore", invalid="ignore"):
            least = w * (1 + np.log(rate / (w * columns.spread[targets]))) - value / noise**2
    return np.where(impossible, np.inf, np.where(np.isfinite(least), least, -np.inf))
