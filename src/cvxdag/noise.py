"""The size of the noise, which sets the unit of the default penalties and of the multipliers."""

import weakref

import numpy as np
from scipy import linalg, special

from cvxdag.arrays import Floats
from cvxdag.blas import threads_for
from cvxdag.columns import ColumnForm, Columns
from cvxdag.dag import precedes

_known: dict[int, float] = {}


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


def noise_variance(gram: Floats, N: int, T: int) -> float:
    """Estimate the geometric mean of the noise variances from the Gram matrix (D, D).

    Every DAG has det(I − W) = 1, so that mean is det(S)^(1/N), where S is the covariance of the
    present given the lags. Where S is singular or nearly so, sparse regressions estimate it.
    """
    key = id(gram)
    if key not in _known:
        with threads_for(len(gram)):
            _known[key] = _from_determinant(gram, N, T) or _from_regressions(gram, N, T)
        weakref.finalize(gram, _known.pop, key, None)
    return _known[key]


def _from_determinant(gram: Floats, N: int, T: int) -> float | None:
    D = len(gram)
    if T < D + 10:
        return None
    # Reversed, the lags come first, and the last N pivots belong to S.
    factor, failed = linalg.lapack.dpotrf(gram[::-1, ::-1].T, overwrite_a=False, clean=False)
    pivots = np.diag(factor) ** 2
    if failed or (pivots < 1e-11 * np.diag(gram)[::-1]).any():
        return None
    freedom = T - 1 - np.arange(D - N, D)
    # Each pivot is σ²χ²/T, and this is the mean of the logarithm of χ²/T.
    bias = special.digamma(freedom / 2) + np.log(2 / T)
    return float(np.exp(np.mean(np.log(pivots[D - N :]) - bias)))


def _from_regressions(gram: Floats, N: int, T: int) -> float:
    variances = np.diag(gram)
    l1 = np.sqrt(np.log(len(gram) + 1) / T * variances)[:, None]
    columns = Columns.add([ColumnForm(gram=gram, likelihood=True, l1=l1)], N, T)
    assert columns is not None
    fit = columns.fit(precedes(np.argsort(variances[:N], kind="stable")))
    squares = columns.mean_squares(fit.coefficients.T)
    # A series that others fix exactly has no noise to measure.
    noisy = squares > 1e-10 * variances[:N]
    return float(np.median(squares[noisy] if noisy.any() else variances[:N]))


def objective_unit(columns: Columns) -> float:
    """Return the factor that turns a log-likelihood into the units of this objective."""
    weight = float(np.exp(np.log(columns.weight).mean()))
    if columns.likelihood:
        return weight
    return weight * noise_variance(columns.gram, columns.N, columns.T)
