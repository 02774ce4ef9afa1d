"""How well a graph fits: as a whole, for `discover`, and series by series, for the report."""

from dataclasses import dataclass

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.data import Design
from cvxdag.diagnostics.assumptions import MIN_NOISE_WINDOWS
from cvxdag.diagnostics.residuals import MANY_WINDOWS, Residuals, critical_correlation
from cvxdag.diagnostics.white_noise import (
    MIN_CORRELATION,
    Autocorrelation,
    error_ratio,
    variance_by_series,
)
from cvxdag.graph.graph import Graph
from cvxdag.graph.links import presence

# From this many series on, more links than a DAG could hold are a sign of a wrong model.
_FEWEST_FOR_DENSITY = 12
_MIN_KURTOSIS = 1.0


@dataclass(frozen=True)
class ModelChecks:
    """The faults of a fit, and the `error_ratio` of its standard errors if they are too small.

    `made` is False if there were too few rows for the checks.
    """

    faults: tuple[str, ...] = ()
    error_ratio: float | None = None
    made: bool = True

    @classmethod
    def of(cls, design: Design, graph: Graph) -> "ModelChecks":
        """Check that the residuals are independent and the graph is sparse."""
        residuals = Residuals.of(design, graph, MANY_WINDOWS)
        if residuals is None or design.T < MIN_NOISE_WINDOWS:
            return cls(made=False)
        serial = np.abs(Autocorrelation.of(residuals).significant).max()
        found = {
            "residuals follow their own past": serial,
            "residuals are not independent in size": _size_dependence(residuals),
        }
        faults = [f"{text}, with a correlation up to {r:.2f}" for text, r in found.items() if r]
        N, pairs = design.N, presence(graph).sum()
        if N >= _FEWEST_FOR_DENSITY and pairs > N * (N - 1) / 2:
            faults.append(f"the best graph links {pairs / (N * (N - 1)):.0%} of all ordered pairs")
        return cls(tuple(faults), error_ratio(residuals))

    def on_errors(self) -> str:
        """Say whether classical standard errors can be trusted."""
        if self.error_ratio:
            return f"classical ones are up to {self.error_ratio:.1f} times too small"
        return "no model fits well" if self.faults else "no sign that they are too small"

    def evidence(self) -> str:
        """Say what was found."""
        clean = "the residuals look independent" if self.made else "too few rows to check the fit"
        return "; ".join(self.faults) or clean


def _size_dependence(residuals: Residuals) -> float:
    """Return the largest significant rank correlation of a residual's absolute value, or 0.

    It is compared with the other residuals' absolute values, and with its own fitted values.
    """
    n, N = residuals.values.shape
    fitted = residuals.regressors(np.arange(N)) - residuals.values
    fitted[:, np.diff(residuals.B.indptr) == 0] = 0.0
    sizes = _ranks(np.abs(residuals.values))
    found = [(sizes.T @ sizes)[np.triu_indices(N, 1)]]
    found += [np.einsum("tj,tj->j", sizes, _ranks(x)) for x in (fitted, np.abs(fitted))]
    correlations = np.abs(np.concatenate(found))
    least = max(critical_correlation(n, len(correlations)), MIN_CORRELATION)
    return float(correlations.max(initial=0.0, where=correlations > least))


def _ranks(X: Floats) -> Floats:
    """Return each column's ranks, centred and of length 1. Ties share their mean rank."""
    ranks = np.empty_like(X)
    for j, x in enumerate(X.T):
        _, place, counts = np.unique(x, return_inverse=True, return_counts=True)
        ranks[:, j] = (np.cumsum(counts) - counts / 2 - len(x) / 2)[place]
    return ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1e-300)


@dataclass(frozen=True, eq=False)
class SeriesChecks:
    """Statistics (N,) of the residuals in the first `windows` windows, and who fails each test.

    The statistics mean nothing for a series whose fit is `exact`. `kurtosis` is the excess one.
    """

    windows: int
    exact: Mask
    autocorrelation: Floats
    size_correlation: Floats
    kurtosis: Floats
    faults: dict[str, Mask]

    @classmethod
    def of(cls, design: Design, graph: Graph) -> "SeriesChecks | None":
        """Run the tests, given enough rows."""
        if (residuals := Residuals.of(design, graph, MANY_WINDOWS)) is None:
            return None
        n, exact, serial = len(residuals.values), residuals.exact, Autocorrelation.of(residuals)
        sizes, changing = variance_by_series(residuals)
        squares = (residuals.values / np.where(exact, np.inf, residuals.std)) ** 2
        kurtosis = np.mean(squares**2, axis=0) - 3
        # The kurtosis of a Gaussian sample has a long right tail, hence so many standard errors.
        heavy = kurtosis > max((6 + np.log(design.N)) * np.sqrt(24 / n), _MIN_KURTOSIS)
        faults = {
            "autocorrelation": serial.significant != 0,
            "changing variance": changing,
            "heavy tails": heavy,
        }
        return cls(n, exact, serial.largest, sizes, kurtosis, faults)
