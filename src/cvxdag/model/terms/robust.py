"""Scores that a few wild residuals cannot dominate."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import precedes
from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.model.lasso.problem import ColumnForm, LassoProblem
from cvxdag.model.noise import innovation_covariance
from cvxdag.model.terms.base import Score
from cvxdag.model.terms.entries import check_positive

if TYPE_CHECKING:
    from cvxdag.model.terms.variables import Model

# Huber's threshold, in standard deviations, that keeps 95% efficiency under Gaussian noise.
_HUBER_K = 1.345


def robust_scale(design: Design) -> float:
    """Estimate the standard deviation of the noise without its outliers.

    It is the geometric mean, over the series, of the scaled median absolute deviations of the
    residuals of a sparse pilot fit.
    """
    N, T, gram = design.N, design.T, design.gram
    l1 = np.sqrt(np.log(design.D + 1) / T * np.diag(gram))[:, None]
    columns = LassoProblem.add([ColumnForm(gram=gram, likelihood=True, l1=l1)], design)
    assert columns is not None
    B = columns.fit(precedes(_variance_order(design))).coefficients
    rows = design.rows()
    freedom = np.maximum(T - design.intercept - np.count_nonzero(B, axis=1), 1)
    residual = (rows[:, :N] - rows @ B.T) * np.sqrt(T / freedom)
    # A series that others fix exactly has no noise to measure.
    noisy = residual.std(axis=0) > 1e-5 * columns.spread[:N]
    return _pooled_mad(residual[:, noisy] if noisy.any() else rows[:, :N])


def _variance_order(design: Design) -> Ints:
    """Order the series by taking, each time, the one of least variance given those before."""
    N, gram = design.N, design.gram
    if design.T < design.D + 10:
        return np.argsort(np.diag(gram)[:N], kind="stable")
    spread = np.sqrt(np.diag(gram)[:N])
    S = innovation_covariance(gram, N) / np.outer(spread, spread) + 1e-9 * np.eye(N)
    order, factor, left = np.empty(N, dtype=np.int64), np.zeros((N, N)), np.diag(S).copy()
    for k in range(N):
        order[k] = j = np.argmin(left * spread**2)
        factor[k] = (S[j] - factor[:k, j] @ factor[:k]) / np.sqrt(max(left[j], 1e-9))
        left -= factor[k] ** 2
        left[j] = np.inf
    return order


def _pooled_mad(residual: Floats) -> float:
    """Return the geometric mean of the robust standard deviations of the columns."""
    deviation = np.abs(residual - np.median(residual, axis=0))
    middle, mean = np.median(deviation, axis=0), deviation.mean(axis=0)
    # Where most values tie, as rare events do, the median says nothing of their size.
    scales = np.where(middle > 1e-6 * mean, middle / special.ndtri(0.75), mean * np.sqrt(np.pi / 2))
    return float(np.exp(np.log(scales[scales > 0]).mean())) if scales.any() else 0.0


def _sandwich(residual: Floats, delta: float) -> Floats:
    """Return ``√E ψ² / E ψ′`` for each column, with ψ clipping at ±delta, or the sign at 0."""
    spread = np.zeros(residual.shape[1])
    share = min(0.5, 1.5 * len(residual) ** (-1 / 3))
    for j, column in enumerate(np.abs(residual).T):
        # An absolute loss fits some rows exactly, and they would inflate the density at zero.
        sizes = column[column > 1e-3 * np.median(column)]
        if len(sizes):
            # E ψ′ counts the residuals within delta, or a share of those in a wider window.
            window = max(delta, float(np.quantile(sizes, share)))
            clipped = np.mean(np.minimum(sizes / delta, 1.0) ** 2) if delta else 1.0
            spread[j] = np.sqrt(clipped) * window / np.mean(sizes <= window)
    return spread


class Huber(Score):
    """``Σ h(residual) / T``, with h(r) = r²/2 up to `delta` and growing linearly beyond.

    For a large `delta` it equals `LeastSquares`.

    Parameters
    ----------
    delta : float, optional
        In the unit of the data. By default 1.345 times `robust_scale`.
    """

    def __init__(self, delta: float | None = None) -> None:
        if delta is not None:
            check_positive(delta, "Huber's delta")
        self.delta = delta

    def _threshold(self, design: Design) -> float:
        return self.delta or _HUBER_K * design.remembered(robust_scale)

    def penalty_unit(self, design: Design) -> float:
        """Return what stands for the noise variance in the default penalties beside this score.

        Parameters
        ----------
        design : Design
            The data.
        """
        scale = design.remembered(robust_scale)
        return scale * min(scale, self._threshold(design))

    def noise_spread(self, residual: Floats) -> Floats:
        return _sandwich(residual, self.delta or _HUBER_K * _pooled_mad(residual))

    def expression(self, m: "Model") -> "cp.Expression":
        return cp.sum(cp.huber(m.residual, self._threshold(m.design))) / (2 * m.T)


class AbsoluteDeviations(Score):
    """``Σ |residual| / T``, which fits each series' conditional median."""

    def __init__(self) -> None:
        super().__init__()

    def penalty_unit(self, design: Design) -> float:
        """Return what stands for the noise variance in the default penalties beside this score.

        Parameters
        ----------
        design : Design
            The data.
        """
        return design.remembered(robust_scale)

    def noise_spread(self, residual: Floats) -> Floats:
        return _sandwich(residual, 0.0)

    def expression(self, m: "Model") -> "cp.Expression":
        return cp.sum(cp.abs(m.residual)) / m.T
