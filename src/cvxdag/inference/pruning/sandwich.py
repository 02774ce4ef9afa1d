"""Standard errors that hold under changing variance and heavy tails.

They are MacKinnon and White's HC3, close to a jackknife over the rows, so an edge that rests on
one row has a t of about 1 however wild that row is.
"""

import numpy as np

from cvxdag.core.arrays import Floats, Mask


def robust_errors(rows: Floats, B: Floats) -> Floats:
    """Return the standard errors (N, D) of the coefficients B (N, D) on the windows (T, D)."""
    errors = np.zeros_like(B)
    for j in np.flatnonzero(B.any(axis=1)):
        used = np.flatnonzero(B[j])
        causes = rows[:, used]
        errors[j, used] = sandwich(causes, rows[:, j], B[j, used])[1]
    return errors


def robust_support(rows: Floats, B: Floats, thresholds: Floats, required: Mask) -> Mask:
    """Drop coefficients, weakest first, until each robust t² clears its threshold (D,)."""
    kept = B != 0
    for j in range(len(B)):
        while len(used := np.flatnonzero(kept[j])):
            weights, errors = sandwich(rows[:, used], rows[:, j], None)
            margin = np.where(required[j, used], np.inf, (weights / errors) ** 2 - thresholds[used])
            if margin.min() >= 0:
                break
            kept[j, used[margin.argmin()]] = False
    return kept


def sandwich(causes: Floats, effect: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """Return the weights, by least squares unless they are given, and their errors."""
    gram = causes.T @ causes
    size = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    scales = np.outer(size, size)
    influence = causes @ (np.linalg.inv(gram / scales + 1e-13 * np.eye(len(gram))) / scales)
    weights = effect @ influence if weights is None else weights
    leverage = np.einsum("tk,tk->t", influence, causes)
    left_out = (effect - causes @ weights) / np.maximum(1 - leverage, 1e-8)
    return weights, np.sqrt(left_out**2 @ influence**2 + (1e-15 * weights) ** 2 + 1e-300)
