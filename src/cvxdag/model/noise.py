"""The size of the noise, which sets the unit of the default penalties and of the multipliers."""

import numpy as np
from scipy import linalg, special

from cvxdag.core.arrays import Floats
from cvxdag.core.blas import threads_for
from cvxdag.core.sparse import Sparse
from cvxdag.data import Design
from cvxdag.model.lasso.problem import ColumnForm, LassoProblem
from cvxdag.model.separable import SeparableProblem

# Beyond this many regressors, a Cholesky factor of the Gram matrix takes too much memory.
_MOST_FACTORED = 15_000
_SINGLE_FROM = 2000


def innovation_covariance(gram: Floats, N: int) -> Floats:
    """Return S (N, N), the covariance of the present given the lags, which may be collinear."""
    spread = np.sqrt(np.maximum(np.diag(gram)[N:], 1e-300))
    if not gram[N:, N:].any():
        return gram[:N, :N]
    factor, order, rank, _ = linalg.lapack.dpstrf(gram[N:, N:] / np.outer(spread, spread), 1e-12)
    used = order[:rank] - 1
    cross = gram[N:, :N][used] / spread[used, None]
    explained = linalg.solve_triangular(factor[:rank, :rank], cross, trans="T")
    return gram[:N, :N] - explained.T @ explained


def noise_variance(design: Design) -> float:
    """Estimate the geometric mean of the noise variances from the Gram matrix.

    Every DAG has det(I − W) = 1, so that mean is det(S)^(1/N), where S is the covariance of the
    present given the lags. Where S is singular, nearly so or huge, sparse regressions estimate it.
    """
    with threads_for(design.D):
        return _from_determinant(design.gram, design.N, design.T) or _from_regressions(design)


def _from_determinant(gram: Floats, N: int, T: int) -> float | None:
    D = len(gram)
    if T < D + 10 or D > _MOST_FACTORED:
        return None
    # With the order reversed the lags come first, so the last N pivots belong to S.
    diagonal, turned = np.diag(gram)[::-1], gram[::-1, ::-1].T
    # Single precision is twice as fast, and will do for a large matrix that is far from singular.
    attempts = [(linalg.lapack.dpotrf, 1e-11)]
    if D > _SINGLE_FROM and diagonal.min() > 1e-30 and diagonal.max() < 1e30:
        attempts.insert(0, (linalg.lapack.spotrf, 1e-2))
    for factorise, least in attempts:
        factor, failed = factorise(turned, overwrite_a=False, clean=False)
        pivots = np.diag(factor).astype(np.float64) ** 2
        if not (failed or (pivots < least * diagonal).any()):
            break
    else:
        return None
    freedom = T - 1 - np.arange(D - N, D)
    # Each pivot is σ²χ²/T, and this is the mean of the logarithm of χ²/T.
    bias = special.digamma(freedom / 2) + np.log(2 / T)
    return float(np.exp(np.mean(np.log(pivots[D - N :]) - bias)))


def _from_regressions(design: Design) -> float:
    gram, N, T = design.gram, design.N, design.T
    variances = np.diag(gram)
    l1 = np.sqrt(np.log(len(gram) + 1) / T * variances)[:, None]
    columns = LassoProblem.add([ColumnForm(gram=gram, likelihood=True, l1=l1)], design)
    assert columns is not None
    order = np.argsort(variances[:N], kind="stable")
    squares = columns.sparse_fit(Sparse((N, len(gram))), order).squares
    # A series that others fix exactly has no noise to measure.
    noisy = squares > 1e-10 * variances[:N]
    return float(np.median(squares[noisy] if noisy.any() else variances[:N]))


def objective_unit(problem: SeparableProblem) -> float:
    """Return the factor that turns a log-likelihood into the units of this objective."""
    if not isinstance(columns := problem.guide, LassoProblem):
        return 1.0
    weight = float(np.exp(np.log(columns.weight).mean()))
    if columns.likelihood:
        return weight
    return weight * columns.design.remembered(noise_variance)


def default_strengths(design: Design, unit: float | None = None) -> tuple[float, float]:
    """Return ``0.5·√(log N / T)`` and ``√(log(NP) / T)``, times `unit` or the noise variance."""
    N, P, T = design.N, design.P, design.T
    unit = design.remembered(noise_variance) if unit is None else unit
    w, a = 0.5 * np.sqrt(np.log(N) / T), np.sqrt(np.log(max(N * P, 1)) / T)
    return float(unit * w), float(unit * a)


def innovation_spreads(design: Design) -> Floats:
    """Return the standard deviation (N,) of each series given the lags, or its own lags if short.

    The plain spread would do for a unit, but in a persistent series it is many times the part from
    which instantaneous effects are learnt, and a penalty of that size would hide them.
    """
    N, gram, lagged = design.N, design.gram, design.D - design.N
    if 2 * lagged < design.T and design.D <= _MOST_FACTORED:
        squares = np.diag(innovation_covariance(gram, N)) * design.T / (design.T - lagged)
    else:
        own = [gram[j::N, j::N] for j in range(N)]
        squares = np.array([innovation_covariance(block, 1).item() for block in own])
    return np.sqrt(np.maximum(squares, 1e-6 * np.diag(gram)[:N]))


def gram_root(gram: Floats) -> Floats:
    """Return R (D, D), upper triangular once the lags are put first, with RᵀR = gram.

    It exists for singular matrices too, and is as accurate for a small series as for a large one.
    """
    spread = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(spread, spread))
    root = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T
    return np.asarray(np.linalg.qr(root[:, ::-1], mode="r"))[::-1, ::-1] * spread
