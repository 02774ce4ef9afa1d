"""Lagged effects of any shape: each series as a sum of linear splines of the past."""

import numpy as np

from cvxdag.core.arrays import Floats, Mask

_KNOTS = (1 / 3, 2 / 3)
# This ridge, on columns of length 1, keeps the splines of a series with few values invertible.
_RIDGE = 1e-8
_MOST_TERMS = 12


def spline_basis(X: Floats) -> Floats:
    """Return each column of X (n, G) and its hinges at the terciles, as (n, G, 3).

    All are centred, and have length 1 unless they are constant.
    """
    hinges = [np.maximum(X, knot) for knot in np.quantile(X, _KNOTS, axis=0)]
    basis = np.stack([X, *hinges], axis=2)
    varies = np.ptp(basis, axis=0) > 0
    basis -= basis.mean(axis=0)
    return basis / np.where(varies, np.linalg.norm(basis, axis=0), np.inf)


def spline_strengths(windows: Floats, allowed: Mask) -> Floats:
    """Return the partial R² (N, N) of each cause in a forward selection of splines by the BIC.

    `windows` is (n, D), and `allowed` (N, D) marks the regressors that each target may use. The
    three coefficients of a spline enter together.
    """
    n, N = len(windows), len(allowed)
    basis = spline_basis(windows[:, N:]).reshape(n, -1)
    gram = basis.T @ basis + _RIDGE * np.eye(basis.shape[1])
    crosses = spline_basis(windows[:, :N])[:, :, 0].T @ basis
    shares = np.zeros((N, N))
    for j, cross in enumerate(crosses):
        columns = _forward(gram, cross, allowed[j, N:], n)
        causes = columns // 3 % N
        left = _misfit(gram, cross, columns)
        for i in set(causes.tolist()) - {j}:
            shares[i, j] = 1 - left / _misfit(gram, cross, columns[causes != i])
    return np.maximum(shares, 0.0)


def _misfit(gram: Floats, cross: Floats, columns: np.ndarray) -> float:
    explained = cross[columns] @ np.linalg.solve(gram[np.ix_(columns, columns)], cross[columns])
    return max(1 - float(explained), _RIDGE)


def _forward(gram: Floats, cross: Floats, allowed: Mask, n: int) -> np.ndarray:
    """Add the spline that lowers the BIC most, until none does. Return the chosen columns."""
    groups = np.arange(len(gram)).reshape(-1, 3)
    # These three hold what is left of the splines and the target, given the chosen splines.
    blocks, cross, left = gram[groups[:, :, None], groups[:, None]], cross[groups], 1.0
    factor, free = np.zeros((0, len(gram))), allowed.copy()
    while free.any() and len(factor) < min(3 * _MOST_TERMS, n / 4):
        weights = np.linalg.solve(blocks + _RIDGE * np.eye(3), cross[:, :, None])[:, :, 0]
        gains = np.where(free, (weights * cross).sum(axis=1), 0.0)
        best = int(gains.argmax())
        if gains[best] <= max(left, _RIDGE) * (1 - n ** (-3 / n)):
            break
        whiten = np.linalg.inv(np.linalg.cholesky(blocks[best] + _RIDGE * np.eye(3)))
        rows = whiten @ (gram[groups[best]] - factor[:, groups[best]].T @ factor)
        parts = rows.T[groups]
        blocks, cross = (
            blocks - parts @ parts.swapaxes(1, 2),
            cross - parts @ (whiten @ cross[best]),
        )
        factor, left, free[best] = np.vstack([factor, rows]), left - gains[best], False
    return groups[allowed & ~free].ravel()
