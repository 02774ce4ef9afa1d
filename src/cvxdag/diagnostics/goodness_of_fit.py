"""How well a graph fits: as a whole, for `discover`, and series by series, for the report."""

from dataclasses import dataclass

import numpy as np

from cvxdag.core.arrays import Floats, Mask, mid_ranks
from cvxdag.data import Design
from cvxdag.diagnostics.assumptions import MIN_NOISE_WINDOWS
from cvxdag.diagnostics.nonlinearity import curved_shares
from cvxdag.diagnostics.residuals import MANY_WINDOWS, Residuals, critical_correlation
from cvxdag.diagnostics.white_noise import (
    MIN_CORRELATION,
    Autocorrelation,
    error_ratio,
    variance_by_series,
)
from cvxdag.graph.graph import Graph
from cvxdag.graph.links import presence
from cvxdag.model.formulation import Formulation

# From this many series on, more links than a DAG could hold are a sign of a wrong model.
_FEWEST_FOR_DENSITY = 12
_MIN_KURTOSIS = 1.0
_MOST_SHARED_VOLATILITY = 1.5


@dataclass(frozen=True, eq=False)
class ModelChecks:
    """The faults of a fit, and the `error_ratio` of its standard errors if they are too small.

    `made` is False if there were too few rows for the checks. `curved` holds the `curved_shares`
    (N, N), if any link is not linear. `steady` says that the noise leaves a Gaussian likelihood a
    fair judge of an edge.
    """

    faults: tuple[str, ...] = ()
    error_ratio: float | None = None
    made: bool = True
    curved: Floats | None = None
    steady: bool = False

    @classmethod
    def of(cls, design: Design, graph: Graph, allowed: Mask) -> "ModelChecks":
        """Check for independent residuals, a sparse graph, and no bend in the `allowed` edges."""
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
        curved = curved_shares(residuals, allowed)
        faults += ["some links are not linear"] if curved.any() else []
        ratio = error_ratio(residuals)
        steady = not ratio and _shared_volatility(residuals) <= _MOST_SHARED_VOLATILITY
        return cls(tuple(faults), ratio, curved=curved if curved.any() else None, steady=steady)

    def on_errors(self) -> str:
        """Say whether classical standard errors can be trusted."""
        if self.error_ratio:
            return f"classical ones are up to {self.error_ratio:.1f} times too small"
        return "no model fits well" if self.faults else "no sign that they are too small"

    def evidence(self) -> str:
        """Say what was found."""
        clean = "the residuals look independent" if self.made else "too few rows to check the fit"
        return "; ".join(self.faults) or clean


def _shared_volatility(residuals: Residuals) -> float:
    """Return the median factor by which sizes that move together inflate a chance correlation²."""
    squares = (residuals.values / np.where(residuals.exact, np.inf, residuals.std)) ** 2
    factors = (squares.T @ squares)[np.triu_indices(squares.shape[1], 1)] / len(squares)
    return float(np.median(factors)) if len(factors) else 1.0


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


def allowed_entries(problem: Formulation) -> Mask:
    """Mark the entries (N, D) that the bounds of a formulation leave free to be an edge."""
    N, D = problem.N, problem.design.D
    return ((problem.lower < 0) | (problem.upper > 0)) & ~np.eye(N, D, dtype=bool)


def _ranks(X: Floats) -> Floats:
    """Return each column's ranks, centred and of length 1."""
    ranks = mid_ranks(X) - 0.5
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
