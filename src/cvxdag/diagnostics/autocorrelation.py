"""The test for autocorrelated residuals, which `learn`, `discover` and the report share."""

from dataclasses import dataclass

import numpy as np

from cvxdag.core.arrays import Floats, Ints, row_chunks
from cvxdag.core.findings import Finding, Option
from cvxdag.core.text import listed
from cvxdag.diagnostics.residuals import (
    FEW_WINDOWS,
    MANY_WINDOWS,
    MIN_CORRELATION,
    Residuals,
    critical_z,
)
from cvxdag.graph.graph import Graph
from cvxdag.model.formulation import Formulation

LAGS = 8
# The check runs after every fit, so there it reads fewer windows of wide data.
_CELLS = 60_000


@dataclass(frozen=True, eq=False)
class Autocorrelation:
    """How each residual correlates with the past.

    It is compared with itself at the lags 1 to `LAGS`, P + 1 and P + 2, and with the other
    residuals at lag P + 1, where a lag that the model lacks would link two series.

    Attributes
    ----------
    largest : (N,) array
        The correlation of the largest size with the residual's own past.
    significant, lag : (N,) arrays
        The largest correlation that is both large and significant, and its lag, or else 0.
    """

    largest: Floats
    significant: Floats
    lag: Ints

    @classmethod
    def of(cls, residuals: Residuals) -> "Autocorrelation":
        """Test the residuals. No pair of them spans two recordings, and gaps count as time."""
        (n, N), P = residuals.values.shape, len(residuals.lagged) - 1
        lags = sorted({*range(1, LAGS + 1), P + 1, P + 2})
        # Rows of zeros stand for missing windows, and keep the recordings more than a lag apart.
        times = np.cumsum(np.ceil(np.minimum(residuals.steps, lags[-1] + 1))).astype(np.int64)
        errors = np.zeros((times[-1] + 1, N), dtype=np.float32)
        errors[times] = residuals.values / np.where(residuals.exact, np.inf, residuals.std)

        largest, significant, found_lag = np.zeros(N), np.zeros(N), np.zeros(N, dtype=np.int64)
        for lag in lags:
            now, past = errors[lag:], errors[:-lag]
            own = np.einsum("tj,tj->j", now, past) / n
            largest = np.where(np.abs(own) > np.abs(largest), own, largest)
            tests = [(own, np.arange(N), N * len(lags), MIN_CORRELATION)]
            if lag == P + 1:
                # The largest of N correlations is inflated by chance, so it must be twice as large.
                tests.append((*_cross_correlation(now, past, n), N * N, 2 * MIN_CORRELATION))
            for correlation, source, count, least in tests:
                bar = np.maximum(np.abs(significant), least)
                if len(j := np.flatnonzero(np.abs(correlation) > bar)):
                    # This standard error stays valid under heavy tails and changing variance.
                    error = np.linalg.norm(now[:, j] * past[:, source[j]], axis=0) / n
                    j = j[np.abs(correlation[j]) > critical_z(2 * count) * error]
                    significant[j], found_lag[j] = correlation[j], lag
        return cls(largest, significant, found_lag)


def _cross_correlation(now: np.ndarray, past: np.ndarray, n: int) -> tuple[Floats, Ints]:
    """Return each column's largest correlation with a column of `past`, and that column."""
    N = now.shape[1]
    correlation, source = np.empty(N), np.empty(N, dtype=np.int64)
    for part in row_chunks(N, N):
        sums = now.T[part] @ past
        source[part] = np.abs(sums).argmax(axis=1)
        correlation[part] = sums[np.arange(len(sums)), source[part]] / n
    return correlation, source


def autocorrelated_residuals(problem: Formulation, graph: Graph) -> Finding | None:
    """Name the series whose residuals are autocorrelated."""
    windows = min(max(_CELLS // problem.N, FEW_WINDOWS), MANY_WINDOWS)
    if (residuals := Residuals.of(problem.design, graph, windows)) is None:
        return None
    test = Autocorrelation.of(residuals)
    found = [j for j in np.argsort(-np.abs(test.significant)) if test.significant[j]]
    if not found:
        return None
    worst, lag = test.significant[found[0]], test.lag[found[0]]
    needs_signs = bool(worst < 0 and (problem.lower[:, -problem.N :] == 0).any())
    return Finding.of(
        "autocorrelation",
        names := [problem.names[j] for j in found],
        f"autocorrelated residuals in {listed(names)} (up to {worst:.2f}, at lag {lag}): the model "
        "misses dynamics, so edges may be spurious and standard errors too small. "
        "Use more lags, or ",
        Option(lags="auto"),
        *((", with ", Option(signed="lags")) if needs_signs else ()),
    )
