"""Hidden common causes: fitting a few factors, and taking them out of the windows.

The noise of the graph is modelled as independent parts plus k factors. Given the graph, that is
factor analysis of its residuals. Given the factors, the expected likelihood is the usual one on a
Gram matrix of which a rank-k part is removed. The two steps alternate, as in EM.

A factor that is added to the observations also enters through the lags of every series. Its past
is then read off the past rows, and removed as well.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from cvxdag.backends.multipliers.backend import Multipliers
from cvxdag.backends.orderings.single_moves import improve
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import stack
from cvxdag.data import Design
from cvxdag.data.metadata import Metadata
from cvxdag.graph.graph import Graph
from cvxdag.inference.pruning.refit import Refitter
from cvxdag.model.formulation import Formulation
from cvxdag.model.noise import innovation_covariance
from cvxdag.model.point import Point
from cvxdag.model.terms.l1 import L1
from cvxdag.model.terms.signs import DataSigns
from cvxdag.model.terms.squares import GaussianLikelihood

_ROUNDS, _STEPS, _EFFORT = 8, 8, 0.1
# A hidden cause must lower the BIC by this much: "very strong" on Kass and Raftery's scale.
CLEAR_GAIN = 10.0
# The alternation ends when a round lowers the BIC by less than this for each value.
_SETTLED = 5e-4
# Each series keeps this share of its residual as its own, or a factor could be that series.
_OWN_SHARE = 0.02

Statement = Callable[[Design], Formulation]


@dataclass(frozen=True, eq=False)
class Factors:
    """The design without its hidden causes, the graph beside them, and the BIC of both."""

    design: Design
    graph: Graph
    bic: float


def most_factors(N: int) -> int:
    """Return the most factors that the covariance of N series can identify (Ledermann's bound)."""
    return int((2 * N + 1 - np.sqrt(8 * N + 1)) / 2 + 1e-9)


def _neutral(design: Design) -> Formulation:
    return Formulation(design, GaussianLikelihood() + L1(unit_free=True), [DataSigns()])


def fit_factors(design: Design, k: int, where: str, state: Statement | None, run: Run) -> Factors:
    """Fit k factors beside a graph, with a short search. With k = 0 that is the graph alone.

    `state` gives the graph's formulation on a design. Where that is missing, or too slow to be
    solved many times, the unit-free one with signs from the data stands in for it.
    """
    N, problem = design.N, (state or _neutral)(design)
    if state is None or (k and problem.columns is None):
        state, problem = _neutral, _neutral(design)
    model = _Model(design, k, where == "observations" and design.P > 0, problem.fits_scale)
    if k:
        B = np.zeros((N, design.D))
        B[:, N:] = np.tile(np.eye(N), design.P)
        # What the lags pass on must not be mistaken for a hidden cause.
        long = design.T > 2 * design.D
        model.update(
            _least_squares(design.gram, B), innovation_covariance(design.gram, N) if long else None
        )
    fits: list[Factors] = []
    order = None
    for _ in range(_ROUNDS if k else 1):
        problem = state(model.cleaned) if k else problem
        graph, order = _graph(problem, order, run)
        B = stack(graph.W, graph.A)
        price = _price(B, problem)
        model.update(B)
        fits.append(Factors(problem.design, graph, model.bic(B) + price))
        if run.stopped or (len(fits) > 1 and fits[-2].bic - fits[-1].bic < _SETTLED * design.T * N):
            break
        for _ in range(_STEPS if k else 0):
            model.update(_least_squares(model.cleaned.gram, B))
    return min(fits, key=lambda fit: fit.bic)


def _graph(problem: Formulation, order: Ints | None, run: Run) -> tuple[Graph, Ints | None]:
    """Solve from nothing, or else search on from the last ordering."""
    if order is None or problem.columns is None:
        solution = Multipliers(effort=_EFFORT).solve(problem, run)
        point, order = Point(stack(solution.W, solution.A), solution.offset), solution.order
    else:
        better = improve(problem.columns, order, None, _EFFORT, run)
        point, order = Point(better.coefficients), better.order
    return Refitter(Metadata.of(problem.design), problem, point).by_evidence(), order


def _price(B: Floats, problem: Formulation) -> float:
    """Return what the extended BIC charges for the edges: their weights, places and free signs."""
    edges, either = int(np.count_nonzero(B)), (problem.lower < 0) & (problem.upper > 0)
    places = special.gammaln([B.size + 1, edges + 1, B.size - edges + 1]) @ [1, -1, -1]
    return float(edges * np.log(problem.T) + 2 * places + np.log(4) * np.sum(either & (B != 0)))


def _least_squares(gram: Floats, B: Floats) -> Floats:
    """Refit the coefficients (N, D) that are not zero."""
    fitted, counts = np.zeros_like(B), np.count_nonzero(B, axis=1)
    spread = np.sqrt(np.diag(gram))
    # Targets with the same number of causes are solved in one call.
    for count in np.unique(counts[counts > 0]):
        targets = np.flatnonzero(counts == count)[:, None]
        rows = np.nonzero(B[targets[:, 0]])[1].reshape(-1, count)
        size = spread[rows][..., None]
        blocks = gram[rows[..., None], rows[:, None]] / size / size.swapaxes(1, 2)
        cross = gram[rows, targets][..., None] / size
        weights = np.linalg.solve(blocks + 1e-12 * np.eye(count), cross) / size
        fitted[targets, rows] = weights[..., 0]
    return fitted


class _Model:
    """The factors' side of the alternation."""

    def __init__(self, design: Design, k: int, lagged: bool, unequal: bool) -> None:
        self.design, self.k, self.lagged, self.unequal = design, k, lagged, unequal
        self.cleaned = self.known = design
        self.loadings, self.own = np.zeros((design.N, k)), np.zeros(0)

    def _pooled(self, variances: Floats) -> Floats:
        return variances if self.unequal else np.full_like(variances, variances.mean())

    def _covariance(self, B: Floats) -> Floats:
        """Return that of the residuals, given the factors' past."""
        residual = np.eye(*B.shape) - B
        return residual @ self.known.gram @ residual.T

    def update(self, B: Floats, covariance: Floats | None = None) -> None:
        """Fit the factors to the residuals of B (N, D), and remove them from the design."""
        design, k, N = self.design, self.k, self.design.N
        S = self._covariance(B) if covariance is None else covariance
        total = np.maximum(np.diag(S), 1e-12 * np.diag(design.gram)[:N])
        if not k:
            self.own = self._pooled(total)
            return
        for _ in range(2 if len(self.own) else 10):
            size = np.sqrt(self.own if len(self.own) else self._pooled(total / 2))
            values, vectors = linalg.eigh(S / np.outer(size, size), subset_by_index=(N - k, N - 1))
            self.loadings = size[:, None] * vectors * np.sqrt(np.maximum(values - 1, 1e-6))
            own = np.maximum(total - (self.loadings**2).sum(axis=1), _OWN_SHARE * total)
            self.own = self._pooled(own)
        weighted = self.loadings / self.own[:, None]
        doubt = np.asarray(np.linalg.inv(np.eye(k) + self.loadings.T @ weighted), np.float64)
        readout = (np.eye(*B.shape) - B).T @ weighted @ doubt
        if self.lagged:
            past = np.vstack(
                [np.zeros((N, k * design.P)), linalg.block_diag(*[readout[:N]] * design.P)]
            )
            self.known = design.without(past, linalg.block_diag(*[doubt] * design.P), predicts=True)
        self.cleaned = self.known.without(readout, doubt)

    def bic(self, B: Floats) -> float:
        """Return −2 log-likelihood, plus the price of the variances and of the loadings."""
        N, P, T = self.design.N, self.design.P, self.design.T
        size = np.sqrt(self.own)
        loadings = self.loadings / size[:, None]
        model, S = np.eye(N) + loadings @ loadings.T, self._covariance(B) / np.outer(size, size)
        misfit = np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, S))
        free = (N if self.unequal else 1) + self.k * N * (1 + P * self.lagged)
        return float(T * (misfit + np.log(self.own).sum()) + free * np.log(T))
