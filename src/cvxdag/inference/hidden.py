"""Hidden common causes: fitting a few factors, and regressing them out of the windows.

The noise is modelled as independent parts plus k factors. Given the graph, that is factor analysis
of its residuals. Given the factors, the expected likelihood is the usual one on a Gram matrix of
which a rank-k part is removed. The two steps alternate, as in EM.

A factor that is added to the observations also enters through the lags of every series. Its past
values are then estimated from the past rows, and removed as well.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats
from cvxdag.core.dag import stack
from cvxdag.core.sparse import Sparse, dense, table_of
from cvxdag.data import Design
from cvxdag.graph.graph import Graph
from cvxdag.inference.bic import extended_bic, floored, gaussian_deviance, graph_bic
from cvxdag.inference.low_effort_fit import low_effort_fit, pruned_graph
from cvxdag.model.formulation import Formulation
from cvxdag.model.lasso.problem import ColumnForm, LassoProblem
from cvxdag.model.noise import innovation_covariance
from cvxdag.model.terms.base import Constraint, Penalty
from cvxdag.model.terms.l1 import L1
from cvxdag.model.terms.signs import DataSigns
from cvxdag.model.terms.squares import GaussianLikelihood

# The most searches for a graph, and the EM steps on a fixed graph between two searches.
_ROUNDS, _STEPS = 8, 8
# A hidden cause must lower the BIC by this much: "very strong" on Kass and Raftery's scale.
CLEAR_GAIN = 10.0
# The alternation ends when a round lowers the BIC by less than this times N·T.
_TOLERANCE = 5e-4
# The least share of a residual's variance that is unique to it. At 0 a factor can copy a series.
_LEAST_UNIQUENESS = 0.02
# Among more series than this, factors are slow to fit, and must show by this share of variance.
_FEW_SERIES, _PERVASIVE = 200, 0.1

Statement = Callable[[Design], Formulation]


@dataclass(frozen=True, eq=False)
class Terms:
    """An objective and constraints. Calling this states them on a design."""

    objective: Penalty
    constraints: tuple[Constraint, ...]

    def __call__(self, design: Design) -> Formulation:
        return Formulation(design, self.objective, self.constraints)


@dataclass(frozen=True, eq=False)
class FactorFit:
    """The design without its hidden causes, the graph fitted with them, and the BIC of both."""

    design: Design
    graph: Graph
    bic: float


def most_factors(N: int) -> int:
    """Return the most factors that the covariance of N series can identify (Ledermann's bound)."""
    return int((2 * N + 1 - np.sqrt(8 * N + 1)) / 2 + 1e-9)


def shows_no_factor(design: Design, graph: Graph) -> bool:
    """Tell whether the leading component of many series' innovations is too small for a factor."""
    if (N := design.N) <= _FEW_SERIES:
        return False
    to_residuals = Sparse(np.eye(N, design.D) - stack(graph.W, graph.A))
    # The instantaneous edges are undone, since they may stand in for a factor.
    total = np.linalg.inv(np.eye(N) - graph.W)
    covariance = total.T @ (to_residuals @ (to_residuals @ design.gram).T) @ total
    size = np.sqrt(floored(np.diag(covariance), design))
    (top,) = linalg.eigvalsh(covariance / np.outer(size, size), subset_by_index=(N - 1, N - 1))
    return bool(top < _PERVASIVE * N)


def fit_factors(design: Design, k: int, where: str, terms: Statement, run: Run) -> FactorFit:
    """Fit k factors together with a graph, by a short search. With k = 0, fit the graph alone.

    Terms that are not separable are too slow to solve in every round. They are replaced by the
    unit-free score, with signs from the data.
    """
    N, problem = design.N, terms(design)
    if not k:
        graph = pruned_graph(problem, low_effort_fit(problem, run)[0])
        equal_noise = not (problem.fits_scale or problem.reads_residual)
        return FactorFit(design, graph, graph_bic(problem, graph, equal_noise=equal_noise))
    if problem.inseparable or problem.partial_columns is None:
        terms = Terms(GaussianLikelihood() + L1(unit_free=True), (DataSigns(),))
        problem = terms(design)
    model = _FactorModel(design, k, where == "observations" and design.P > 0, problem.fits_scale)
    # The first factors are fitted to what the lags leave, so that lagged effects do not pass for
    # hidden causes. With few rows, only each series' own lags can be regressed out.
    own_lags = np.hstack([np.zeros((N, N)), np.tile(np.eye(N), design.P)])
    innovations = innovation_covariance(design.gram, N) if design.T > 2 * design.D else None
    model.update(_refit(design, own_lags, -np.inf, np.inf), innovations)
    fits: list[FactorFit] = []
    order = None
    for _ in range(_ROUNDS):
        problem = terms(model.cleaned)
        minimiser, order = low_effort_fit(problem, run, order)
        graph = pruned_graph(problem, minimiser)
        B = stack(graph.W, graph.A)
        model.update(B)
        fits.append(FactorFit(problem.design, graph, model.bic(graph)))
        gain = fits[-2].bic - fits[-1].bic if len(fits) > 1 else np.inf
        if run.stopped or gain < _TOLERANCE * design.T * N:
            break
        for _ in range(_STEPS):
            model.update(_refit(model.cleaned, B, problem.lower.T, problem.upper.T))
    return min(fits, key=lambda fit: fit.bic)


def _refit(design: Design, B: Floats, lower: Floats | float, upper: Floats | float) -> Floats:
    """Return least squares on the support of B (N, D), within the bounds of a `ColumnForm`."""
    problem = LassoProblem.add([ColumnForm(gram=design.gram, lower=lower, upper=upper)], design)
    assert problem is not None
    return dense(problem.sparse_fit(table_of(B)).coefficients)


class _FactorModel:
    """Factor analysis of a graph's residuals.

    `given_past` is the design without the factors' past values, and `cleaned` is also without their
    present ones. `variances` (N,) are those of the noise that is unique to each series.
    """

    def __init__(self, design: Design, k: int, lagged: bool, unequal_noise: bool) -> None:
        self.design, self.k, self.lagged, self.unequal_noise = design, k, lagged, unequal_noise
        self.cleaned = self.given_past = design
        self.loadings, self.variances = np.zeros((design.N, k)), np.zeros(0)

    def _pooled(self, variances: Floats) -> Floats:
        return variances if self.unequal_noise else np.full_like(variances, variances.mean())

    def _residual_covariance(self, B: Floats) -> Floats:
        to_residuals = np.eye(*B.shape) - B
        return to_residuals @ self.given_past.gram @ to_residuals.T

    def update(self, B: Floats, covariance: Floats | None = None) -> None:
        """Fit the factors to the residuals of B (N, D), and remove them from the design."""
        design, k, N, P = self.design, self.k, self.design.N, self.design.P
        S = self._residual_covariance(B) if covariance is None else covariance
        total = np.maximum(np.diag(S), 1e-12 * np.diag(design.gram)[:N])
        if first := not len(self.variances):
            self.variances = self._pooled(total / 2)
        for _ in range(10 if first else 2):
            size = np.sqrt(self.variances)
            values, vectors = linalg.eigh(S / np.outer(size, size), subset_by_index=(N - k, N - 1))
            self.loadings = size[:, None] * vectors * np.sqrt(np.maximum(values - 1, 1e-6))
            unique = total - (self.loadings**2).sum(axis=1)
            self.variances = self._pooled(np.maximum(unique, _LEAST_UNIQUENESS * total))
        weighted = self.loadings / self.variances[:, None]
        # Given a window z, the factors have this covariance, and the mean ``z @ readout``.
        posterior = np.asarray(np.linalg.inv(np.eye(k) + self.loadings.T @ weighted), np.float64)
        readout = (np.eye(*B.shape) - B).T @ weighted @ posterior
        if self.lagged:
            past = np.vstack([np.zeros((N, k * P)), linalg.block_diag(*[readout[:N]] * P)])
            doubt = linalg.block_diag(*[posterior] * P)
            self.given_past = design.without(past, doubt, predicts=True)
        self.cleaned = self.given_past.without(readout, posterior)

    def bic(self, graph: Graph) -> float:
        """Return the extended BIC of a graph together with these factors."""
        N, P = self.design.N, self.design.P
        covariance = self._residual_covariance(stack(graph.W, graph.A))
        deviance = gaussian_deviance(covariance, self.variances, self.loadings)
        parameters = (N if self.unequal_noise else 1) + self.k * N * (1 + P * self.lagged)
        return extended_bic(graph, self.design.T, deviance, parameters)
