"""A test for links that are not linear: a bend in a cause that explains its effect's residual.

It is a score test with White's variance, so noise whose size follows the cause is no evidence.
"""

from collections.abc import Sequence

import numpy as np

from cvxdag.core.arrays import Floats, Mask, row_chunks
from cvxdag.core.dag import by_lag
from cvxdag.core.findings import Finding
from cvxdag.diagnostics.residuals import Residuals, critical_z

# A bend is ignored if it explains less than this share of a residual, however significant it is.
_MIN_SHARE = 0.05
_MOST_NAMED = 3


def curved_shares(residuals: Residuals, allowed: Mask) -> Floats:
    """Return the share (N, N) of each effect's residual that a bend in a cause explains, or 0.

    `allowed` (N, D) marks the regressors to test for each target.
    """
    (n, N), D = residuals.values.shape, allowed.shape[1]
    errors = residuals.values / np.where(residuals.exact, np.inf, residuals.std * np.sqrt(n))
    errors = errors.astype(np.float32)
    squares, shares, least = errors**2, np.zeros((N, D)), critical_z(4 * N * D)
    for part in row_chunks(D, n):
        for bend in _bends(residuals.regressors(np.arange(D)[part])):
            correlation = errors.T @ bend
            clear = correlation**2 > least**2 * (squares.T @ bend**2)
            shares[:, part] = np.maximum(shares[:, part], clear * correlation**2)
    found = by_lag(shares * (allowed & (shares >= _MIN_SHARE)))
    # Within one step, a bend of y in x also bends x in y, but less.
    found[0] *= found[0] > found[0].T
    return found.max(axis=0) * ~np.eye(N, dtype=bool)


def nonlinear_links(shares: Floats | None, names: Sequence[str]) -> Finding | None:
    """Name the pairs with the largest of the `curved_shares` (N, N), if there are any."""
    if shares is None:
        return None
    pairs = np.argwhere(shares)[np.argsort(-shares[shares > 0], kind="stable")]
    shown = ", ".join(f"{names[i]!r} -> {names[j]!r}" for i, j in pairs[:_MOST_NAMED])
    more = f" and {len(pairs) - _MOST_NAMED:,} more" * (len(pairs) > _MOST_NAMED)
    return Finding.of(
        "not linear",
        [names[k] for k in dict.fromkeys(pairs[:_MOST_NAMED].ravel().tolist())],
        f"a link that is not linear: {shown}{more}. A weight describes such a link badly, and the "
        "graph may miss it. links() ranks and marks it; a transformed cause may straighten it",
    )


def _bends(X: Floats) -> list[Floats]:
    """Return a V and an S of each centred column, of length 1 and orthogonal to the column."""
    X = X / np.maximum(X.std(axis=0), 1e-300)
    bends = []
    for shape in (np.abs(X), np.clip(X, -1, 1)):
        shape -= shape.mean(axis=0) + X * (shape * X).mean(axis=0)
        # A series with two values has no bend, and leaves only rounding error here.
        length = np.linalg.norm(shape, axis=0)
        bends.append((shape / np.where(length > 1e-6, length, np.inf)).astype(np.float32))
    return bends
