"""A screen for delays beyond the lags of a model, by the cross-correlations of its residuals."""

from dataclasses import dataclass

import numpy as np

from cvxdag.diagnostics.residuals import Residuals, critical_z
from cvxdag.diagnostics.white_noise import MIN_CORRELATION


@dataclass(frozen=True)
class Delay:
    """The residual of `effect` has this `correlation` with that of `cause`, `lag` steps before."""

    cause: int
    effect: int
    lag: int
    correlation: float


def longest_delay(residuals: Residuals, lags: range) -> Delay | None:
    """Return the longest of the clear delays between different series, among these lags.

    Each pair counts only at the lag of its largest correlation, which a slow effect spreads around.
    """
    n, N = residuals.values.shape
    if not lags or N < 2:
        return None
    # Rows of zeros stand for missing windows, and keep the recordings more than a lag apart.
    times = np.cumsum(np.ceil(np.minimum(residuals.steps, lags[-1] + 1))).astype(np.int64)
    errors = np.zeros((times[-1] + 1, N), dtype=np.float32)
    errors[times] = residuals.values / np.where(residuals.exact, np.inf, residuals.std)
    best, best_lag = np.zeros((N, N)), np.zeros((N, N), dtype=np.int64)
    for lag in lags:
        past, now = errors[:-lag], errors[lag:]
        correlation = past.T @ now / n
        # This standard error stays valid under heavy tails and changing variance.
        error = np.sqrt((past**2).T @ now**2) / n
        least = np.maximum(critical_z(2 * N * N * len(lags)) * error, 2 * MIN_CORRELATION)
        larger = np.abs(correlation) > np.maximum(least, np.abs(best))
        best[larger], best_lag[larger] = correlation[larger], lag
    np.fill_diagonal(best_lag, 0)
    i, j = divmod(int(best_lag.argmax()), N)
    return Delay(i, j, int(best_lag[i, j]), float(best[i, j])) if best_lag.any() else None
