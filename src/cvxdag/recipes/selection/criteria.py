"""The criteria that compare candidate models.

Every DAG has det(I − W) = 1, so the likelihood of a graph depends only on the size of each
series' residual. Both criteria use ``Σ_j log σ_j²``, which a change of unit only shifts.
"""

from typing import Protocol

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats
from cvxdag.core.dag import stack
from cvxdag.data import Design
from cvxdag.graph.graph import Graph
from cvxdag.model.formulation import Formulation


class Family(Protocol):
    """A formulation that can be stated on any design, at any penalties. None means free."""

    @property
    def lambda_w(self) -> float | None: ...

    @property
    def lambda_a(self) -> float | None: ...

    def strengths(self, design: Design) -> tuple[float, float]: ...

    def at(self, lambda_w: float, lambda_a: float) -> "Family": ...

    def problem(self, design: Design) -> Formulation: ...


def misfit(problem: Formulation, graph: Graph, rows: Floats | None = None) -> float:
    """Return ``Σ_j log σ_j²`` on the problem's own windows, or on others in the same units.

    For a score that is not quadratic, σ is the mean absolute residual, which outliers move less.
    """
    design, B, N = problem.design, stack(graph.W, graph.A), problem.N
    if rows is None and problem.columns is not None:
        squares = problem.columns.mean_squares(B)
    else:
        rows = design.rows() if rows is None else rows
        mean = design.mean / np.tile(design.scale, design.P + 1)
        residual = rows[:, :N] - rows @ B.T + (mean[:N] - B @ mean - graph.intercept)
        robust = problem.columns is None
        squares = np.abs(residual).mean(axis=0) ** 2 if robust else np.mean(residual**2, axis=0)
    # Below this, a residual is rounding error.
    return float(np.log(np.maximum(squares, 1e-14 * np.diag(design.gram)[:N] + 1e-300)).sum())


def extended_bic(problem: Formulation, graph: Graph) -> float:
    """Return ``T Σ_j log σ_j² + Σ_p (k_p log T + 2 log C(m_p, k_p))``.

    Lag p has k_p of its m_p possible edges, so a lag without edges costs nothing.
    """
    N, T = problem.N, problem.T
    k = np.array([np.count_nonzero(block) for block in [graph.W, *graph.A]])
    m = np.array([N * (N - 1) // 2, *[N * N] * problem.P])
    choices = special.gammaln(m + 1) - special.gammaln(k + 1) - special.gammaln(m - k + 1)
    return float(T * misfit(problem, graph) + k.sum() * np.log(T) + 2 * choices.sum())


def first_best(scores: list[float]) -> int:
    """Return the position of the lowest score, and the earliest among those that tie with it."""
    least = min(scores)
    # Two fits that end in one graph differ by the solver's tolerance.
    return next(i for i, score in enumerate(scores) if score <= least + 1e-3)
