"""The strengths that penalties take from the data when the user gives none."""

import numpy as np

from cvxdag.arrays import Floats
from cvxdag.data import Design
from cvxdag.noise import innovation_covariance, noise_variance


def default_strengths(design: Design, unit: float | None = None) -> tuple[float, float]:
    """Return ``0.5·√(log N / T)`` and ``√(log(NP) / T)``, times `unit` or the noise variance."""
    N, P, T = design.N, design.P, design.T
    unit = noise_variance(design.gram, N, T) if unit is None else unit
    w, a = 0.5 * np.sqrt(np.log(N) / T), np.sqrt(np.log(max(N * P, 1)) / T)
    return float(unit * w), float(unit * a)


def surprises(design: Design) -> Floats:
    """Return the standard deviation (N,) of each series given the lags, or its own lags if short.

    The plain spread would do for a unit, but in a persistent series it is many times the part from
    which instantaneous effects are learnt, and a penalty of that size would hide them.
    """
    N, gram, lagged = design.N, design.gram, design.D - design.N
    if 2 * lagged < design.T:
        squares = np.diag(innovation_covariance(gram, N)) * design.T / (design.T - lagged)
    else:
        own = [gram[j::N, j::N] for j in range(N)]
        squares = np.array([innovation_covariance(block, 1).item() for block in own])
    return np.sqrt(np.maximum(squares, 1e-6 * np.diag(gram)[:N]))
