"""Hidden common causes: fitting a few factors, and taking them out of the windows.

The noise of the graph is modelled as independent parts plus k factors. Given the graph, that is
factor analysis of its residuals. Given the factors, the expected likelihood is the usual one on a
Gram matrix of which a rank-k part is removed. The two steps alternate, as in EM.

A factor that is added to the observations also enters through the lags of every series. Its past
is then read off the past rows, and removed as well.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cvxdag.backends.multipliers.backend import Multipliers
from cvxdag.backends.orderings.compiled import improve
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import stack
from cvxdag.data import Design
from cvxdag.data.metadata import Metadata
from cvxdag.model.formulation import Formulation
from cvxdag.model.noise import innovation_covariance
from cvxdag.model.point import Point
from cvxdag.model.terms.l1 import L1
from cvxdag.model.terms.squares import GaussianLikelihood
from cvxdag.results.pruning.refit import Refitter

_ROUNDS, _STEPS, _EFFORT = 8, 4, 0.05
# Each series keeps this share of its residual as its own, or a factor could be that series.
_OWN_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Factors:
    """The design without its hidden causes, and the extended BIC of the model that found them."""

    design: Design
    bic: float


def most_factors(N: int) -> int:
    """Return the most factors that the covariance of N series can identify (Ledermann's bound)."""
    return int((2 * N + 1 - np.sqrt(8 * N + 1)) / 2 + 1e-9)


def fit_factors(design: Design, k: int, where: str, run: Run) -> Factors:
    """Fit k factors beside a signed, unit-free graph. With k = 0 that is the graph alone."""
    N, lagged = design.N, where == "observations" and design.P > 0
    B, order = np.zeros((design.D, N)), None
    for j in range(N):
        own = design.gram[N + j :: N]
        B[N + j :: N, j] = np.linalg.lstsq(own[:, N + j :: N], own[:, j])[0]
    model = _Model(design, k, lagged)
    # A factor of the lags' own making must not be mistaken for a hidden one.
    long = design.T > 2 * design.D
    model.update(B, innovation_covariance(design.gram, N) if long else None)
    best = Factors(model.cleaned, np.inf)
    for _ in range(_ROUNDS if k else 1):
        B, order = _graph(model.cleaned, order, run)
        for _ in range(_STEPS if k else 1):
            model.update(B)
            B = _least_squares(model.cleaned.gram, B)
        before, bic = best.bic, model.bic(B)
        best = Factors(model.cleaned, bic) if bic < before else best
        if bic > before - np.log(design.T) or run.stopped:
            break
    return best


def _graph(design: Design, order: Ints | None, run: Run) -> tuple[Floats, Ints | None]:
    problem = Formulation(design, GaussianLikelihood() + L1(unit_free=True), [])
    assert problem.columns is not None
    if order is None:
        solution = Multipliers(effort=_EFFORT).solve(problem, run)
        B, order = stack(solution.W, solution.A), solution.order
    else:
        better = improve(problem.columns, order, None, _EFFORT, run)
        B, order = better.B, better.order
    return Refitter(Metadata.of(design), problem, Point(B)).supported().B, order


def _least_squares(gram: Floats, B: Floats) -> Floats:
    fitted, spread = np.zeros_like(B), np.sqrt(np.diag(gram))
    for j in np.flatnonzero(B.any(axis=0)):
        used = np.flatnonzero(B[:, j])
        block = gram[np.ix_(used, used)] / np.outer(spread[used], spread[used])
        block[np.diag_indices_from(block)] += 1e-12
        fitted[used, j] = np.linalg.solve(block, gram[used, j] / spread[used]) / spread[used]
    return fitted


class _Model:
    """The factors' side of the alternation."""

    def __init__(self, design: Design, k: int, lagged: bool) -> None:
        self.design, self.k, self.lagged = design, k, lagged
        self.cleaned = self.known = design
        self.loadings, self.own = np.zeros((design.N, k)), np.zeros(0)

    def _covariance(self, B: Floats) -> Floats:
        """Return that of the residuals, given the factors' past."""
        residual = np.eye(*B.shape) - B
        return residual.T @ self.known.gram @ residual

    def update(self, B: Floats, covariance: Floats | None = None) -> None:
        """Fit the factors to the residuals of B (D, N), and remove them from the design."""
        design, k, N = self.design, self.k, self.design.N
        S = self._covariance(B) if covariance is None else covariance
        total = np.maximum(np.diag(S), 1e-12 * np.diag(design.gram)[:N])
        if not k:
            self.own = total
            return
        for _ in range(2 if len(self.own) else 10):
            size = np.sqrt(self.own if len(self.own) else total / 2)
            values, vectors = linalg.eigh(S / np.outer(size, size), subset_by_index=(N - k, N - 1))
            self.loadings = size[:, None] * vectors * np.sqrt(np.maximum(values - 1, 1e-6))
            self.own = np.maximum(total - (self.loadings**2).sum(axis=1), _OWN_SHARE * total)
        weighted = self.loadings / self.own[:, None]
        doubt = np.asarray(np.linalg.inv(np.eye(k) + self.loadings.T @ weighted), np.float64)
        readout = (np.eye(*B.shape) - B) @ weighted @ doubt
        if self.lagged:
            past = np.vstack(
                [np.zeros((N, k * design.P)), linalg.block_diag(*[readout[:N]] * design.P)]
            )
            self.known = design.without(past, linalg.block_diag(*[doubt] * design.P), predicts=True)
        self.cleaned = self.known.without(readout, doubt)

    def bic(self, B: Floats) -> float:
        """Return −2 log-likelihood, plus the price of the edges and of the loadings."""
        N, P, T = self.design.N, self.design.P, self.design.T
        size = np.sqrt(self.own)
        loadings = self.loadings / size[:, None]
        model, S = np.eye(N) + loadings @ loadings.T, self._covariance(B) / np.outer(size, size)
        misfit = np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, S))
        edges = int(np.count_nonzero(B))
        odds = np.log(max(B.size / max(edges, 1) - 1, 1))
        free = edges + self.k * N * (1 + P * self.lagged)
        return float(T * (misfit + np.log(self.own).sum()) + free * np.log(T) + 2 * edges * odds)
