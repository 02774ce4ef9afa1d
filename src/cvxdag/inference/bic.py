"""The extended BIC, which compares lags, penalties, formulations and numbers of hidden causes.

Every DAG has det(I − W) = 1, so the likelihood of a graph is that of its residuals. A *deviance*
is −2 log-likelihood for one window, without the constant N log 2π.
"""

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats
from cvxdag.core.dag import stack
from cvxdag.data import Design
from cvxdag.graph.graph import Graph
from cvxdag.model.formulation import Formulation
from cvxdag.model.lasso.problem import mean_squares


def bic_price(T: int) -> float:
    """Return the price of an edge that makes the unit-free score the plain BIC."""
    return float(np.log(T) / (2 * T))


def extended_bic(graph: Graph, T: int, deviance: float, noise_parameters: int) -> float:
    """Return ``T·deviance + noise_parameters·log T + Σ_p (k_p log T + 2 log C(m_p, k_p))``.

    Lag p has k_p of its m_p possible edges, so a lag without edges costs nothing.
    """
    N = len(graph.W)
    k = np.array([np.count_nonzero(block) for block in [graph.W, *graph.A]])
    m = np.array([N * (N - 1) // 2, *[N * N] * len(graph.A)])
    choices = special.gammaln(m + 1) - special.gammaln(k + 1) - special.gammaln(m - k + 1)
    return float(T * deviance + (noise_parameters + k.sum()) * np.log(T) + 2 * choices.sum())


def gaussian_deviance(covariance: Floats, variances: Floats, loadings: Floats) -> float:
    """Return the deviance of residuals with this covariance, under ``diag(variances) + LLᵀ``."""
    size = np.sqrt(variances)
    scaled = loadings / size[:, None]
    model = np.eye(len(size)) + scaled @ scaled.T
    misfit = np.trace(np.linalg.solve(model, covariance / np.outer(size, size)))
    return float(misfit + np.linalg.slogdet(model)[1] + np.log(variances).sum())


def graph_bic(problem: Formulation, graph: Graph, *, equal_noise: bool = False) -> float:
    """Return the extended BIC of a graph without factors, under the noise model that suits it best.

    The models are Gaussian noise with a variance for each series; with one variance for all,
    unless the score fits a variance for each; and Laplace noise, if the score is a robust one.
    `equal_noise` allows only the second.
    """
    design, N = problem.design, problem.N
    squares = floored(mean_squares(design.gram, stack(graph.W, graph.A)), design)
    # With each variance at its estimate, `gaussian_deviance` reduces to Σ_j log σ_j² + N.
    models = [] if equal_noise else [(np.log(squares).sum() + N, N)]
    if not problem.fits_scale:
        models.append((N * np.log(squares.mean()) + N, 1))
    if problem.reads_residual and not equal_noise:
        scales = np.abs(residuals(design, graph, design.rows())).mean(axis=0)
        models.append((np.log(2 / np.pi * floored(scales**2, design)).sum() + 2 * N, N))
    return min(extended_bic(graph, design.T, *model) for model in models)


def residuals(design: Design, graph: Graph, rows: Floats) -> Floats:
    """Return a graph's residuals (n, N) on windows (n, D) in the units of `Design.rows`."""
    B, N = stack(graph.W, graph.A), design.N
    mean = design.mean / np.tile(design.scale, design.P + 1)
    return rows[:, :N] - rows @ B.T + (mean[:N] - B @ mean - graph.intercept)


def floored(variances: Floats, design: Design) -> Floats:
    """Raise residual variances (N,) to the size of rounding error, so that their logs exist."""
    return np.maximum(variances, 1e-14 * np.diag(design.gram)[: design.N] + 1e-300)


def first_best(scores: list[float]) -> int:
    """Return the position of the lowest score, and the earliest among those that tie with it."""
    least = min(scores)
    # Two fits that end in the same graph differ by the solver's tolerance.
    return next(i for i, score in enumerate(scores) if score <= least + 1e-3)
