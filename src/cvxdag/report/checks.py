"""How well each series' equation fits, and what its residuals show."""

from dataclasses import dataclass

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.dag import stack
from cvxdag.diagnostics.associations import ResidualMoments, detectable
from cvxdag.results.result import Result

LAGS = 8
_MOST_WINDOWS, _MOST_CELLS, _FEWEST_WINDOWS = 5000, 6_000_000, 30
# A fault must be this large, and noise shows one among all the series only by this chance.
_CORRELATION, _KURTOSIS, _LEVEL = 0.1, 1.0, 0.01


def explained(result: Result) -> Floats | None:
    """Return each series' R² (N,), if the result has kept what that needs."""
    formulation = result.certificate._formulation
    if formulation is None or result._metadata.link != "identity":
        return None
    with np.errstate(all="ignore"):
        left = ResidualMoments.of(formulation, result.graph)
        return np.where(left.exact, 1.0, 1 - left.noise**2 / np.diag(left.gram)[: len(left.noise)])


@dataclass(frozen=True, eq=False)
class Residuals:
    """Statistics (N,) of the residuals in the first `windows` windows. An exact fit has NaN.

    Attributes
    ----------
    memory, clustering : arrays
        The largest autocorrelation up to `LAGS` steps, of the residuals and of their sizes.
    kurtosis : array
        The excess over that of a Gaussian.
    """

    windows: int
    memory: Floats
    clustering: Floats
    kurtosis: Floats

    @classmethod
    def of(cls, result: Result) -> "Residuals | None":
        """Compute them, unless the result has too few rows, or none, or no linear residuals."""
        problem, graph = result.problem, result.graph
        if problem is None or not problem.design.has_rows or result._metadata.link != "identity":
            return None
        if problem.T < _FEWEST_WINDOWS:
            return None
        most = np.clip(_MOST_CELLS // problem.design.D, 10 * _FEWEST_WINDOWS, _MOST_WINDOWS)
        rows = problem.design.rows(int(most))
        now = rows[:, : problem.N]
        errors = now - rows @ stack(graph.W, graph.A).T
        spread = errors.std(axis=0)
        errors -= errors.mean(axis=0)
        errors /= np.where(spread > 1e-7 * now.std(axis=0), spread, np.nan)
        kurtosis = np.mean(np.square(errors**2), axis=0) - 3
        return cls(len(rows), _memory(errors), _memory(np.abs(errors)), kurtosis)

    def faults(self) -> dict[str, Mask]:
        """Mark the series whose statistics are both large and beyond chance."""
        n, N = self.windows, len(self.memory)
        least = max(detectable(n, N * LAGS, _LEVEL), _CORRELATION)
        # The kurtosis of a Gaussian sample has a long right tail, hence so many standard errors.
        heavy = max((6 + np.log(N)) * np.sqrt(24 / n), _KURTOSIS)
        return {
            "autocorrelation": np.abs(self.memory) > least,
            "changing variance": np.abs(self.clustering) > least,
            "heavy tails": self.kurtosis > heavy,
        }


def _memory(values: Floats) -> Floats:
    values = values - values.mean(axis=0)
    sums = np.array([np.einsum("tj,tj->j", values[k:], values[:-k]) for k in range(1, LAGS + 1)])
    largest = sums[np.abs(sums).argmax(axis=0), np.arange(values.shape[1])]
    return largest / np.maximum(np.einsum("tj,tj->j", values, values), 1e-300)
