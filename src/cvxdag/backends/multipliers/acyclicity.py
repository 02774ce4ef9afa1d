"""Smooth functions h(W) that are zero exactly when the magnitudes |W| form a DAG."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cvxdag.core.arrays import Floats


class Acyclicity(ABC):
    """The function that the method of multipliers drives to zero."""

    @abstractmethod
    def evaluate(self, W: Floats) -> tuple[float, Floats]:
        """Return h and its gradient (N, N) at W ≥ 0. Outside the domain h is infinite.

        Parameters
        ----------
        W : (N, N) array
            The magnitudes of the instantaneous weights.
        """


def log_det_factors(W: Floats, s: float) -> tuple[float, Floats, np.ndarray]:
    """Return the log-det h, and the LU factors and pivots of (I − W/s)ᵀ. W is overwritten."""
    W /= -s
    W.flat[:: len(W) + 1] += 1.0
    factors, pivots, failed = linalg.lapack.dgetrf(W.T, overwrite_a=True)
    h = np.inf if failed else 0.0 - float(np.log(np.abs(np.diag(factors))).sum())
    return max(h, 0.0), factors, pivots


@dataclass(frozen=True)
class LogDet(Acyclicity):
    """``h(W) = N log s − log det(sI − W)``, with the gradient ``(sI − W)⁻ᵀ``.

    Its domain is ρ(W) < s. It is convex in each row and each column, but not in W.

    Parameters
    ----------
    s : float
        The shift, above 0.
    """

    s: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.s < np.inf:
            raise ValueError(f"s must be a positive number, not {self.s!r}")

    def evaluate(self, W: Floats) -> tuple[float, Floats]:
        outside = np.inf, np.zeros_like(W)
        h, factors, pivots = log_det_factors(np.array(W, np.float64), self.s)
        if h == np.inf:
            return outside
        inverse, failed = linalg.lapack.dgetri(factors, pivots, lwork=64 * len(W), overwrite_lu=1)
        # ρ(W) < s exactly when (I − W/s)⁻¹·1 is positive, and then each entry is at least 1.
        if failed or not inverse.sum(axis=1).min() > 0.5:
            return outside
        inverse /= self.s
        return h, np.maximum(inverse, 0.0, out=inverse)


@dataclass(frozen=True)
class MatrixExponential(Acyclicity):
    """``h(W) = tr exp(W) − N``, with the gradient ``exp(W)ᵀ``."""

    def evaluate(self, W: Floats) -> tuple[float, Floats]:
        with np.errstate(over="ignore", invalid="ignore"):
            power = linalg.expm(W)
        if not np.isfinite(power).all():
            return np.inf, np.zeros_like(W)
        return max(float(np.trace(power)) - len(W), 0.0), np.maximum(power.T, 0.0)
