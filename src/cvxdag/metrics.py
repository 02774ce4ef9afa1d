"""Measure how near an estimated graph is to the true one.

The functions take two arrays of one shape, indexed ``[cause, effect]``: (N, N) for instantaneous
effects, or (P, N, N) for lagged ones. An entry is an edge when its size is above `threshold`, in
the estimate and in the truth alike. Signs count in the error, but not in the scores of edges.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from cvxdag.core.arrays import Floats, Mask

__all__ = [
    "Comparison",
    "Scores",
    "compare",
    "f1",
    "normalized_error",
    "precision",
    "recall",
    "shd",
]


class _Effects(Protocol):
    @property
    def W(self) -> Floats: ...

    @property
    def A(self) -> Floats: ...


@dataclass(frozen=True)
class Scores:
    """Every metric of this module, for one kind of effect.

    Parameters
    ----------
    error, precision, recall, f1, shd
        The values of `normalized_error` and of the functions with these names.
    """

    error: float
    precision: float
    recall: float
    f1: float
    shd: int


@dataclass(frozen=True)
class Comparison:
    """The scores of the instantaneous effects `W`, and of the lagged effects `A`.

    Parameters
    ----------
    W, A : Scores
        For the instantaneous and for the lagged weights.
    """

    W: Scores
    A: Scores


def normalized_error(estimate: ArrayLike, truth: ArrayLike) -> float:
    """The paper's error, ``‖estimate − truth‖² / ‖truth‖²``.

    When the truth is all zero, it is 0 for an estimate that is too, and infinite otherwise.

    Parameters
    ----------
    estimate, truth : arrays of one shape
        Weights, as [cause, effect].
    """
    estimate, truth = _matrices(estimate, truth)
    miss, size = np.square(estimate - truth).sum(), np.square(truth).sum()
    if size == 0:
        return math.inf if miss else 0.0
    return float(miss / size)


def precision(estimate: ArrayLike, truth: ArrayLike, threshold: float = 0.0) -> float:
    """The share of estimated edges that are true; 1 when none is estimated.

    Parameters
    ----------
    estimate, truth : arrays of one shape
        Weights, as [cause, effect].
    threshold : float
        A weight counts as an edge if its magnitude is above this.
    """
    found, real = _edges(estimate, truth, threshold)
    return _share((found & real).sum(), found.sum())


def recall(estimate: ArrayLike, truth: ArrayLike, threshold: float = 0.0) -> float:
    """The share of true edges that are estimated; 1 when there are none.

    Parameters
    ----------
    estimate, truth, threshold
        As for `precision`.
    """
    found, real = _edges(estimate, truth, threshold)
    return _share((found & real).sum(), real.sum())


def f1(estimate: ArrayLike, truth: ArrayLike, threshold: float = 0.0) -> float:
    """The harmonic mean of precision and recall; 1 when both graphs are empty.

    Parameters
    ----------
    estimate, truth, threshold
        As for `precision`.
    """
    found, real = _edges(estimate, truth, threshold)
    return _share(2 * (found & real).sum(), found.sum() + real.sum())


def shd(estimate: ArrayLike, truth: ArrayLike, threshold: float = 0.0) -> int:
    """The structural Hamming distance: the fewest edges to add, remove or reverse.

    A reversal counts once in an (N, N) matrix. In a (P, N, N) array it counts twice, because time
    fixes the direction of a lagged edge.

    Parameters
    ----------
    estimate, truth, threshold
        As for `precision`.
    """
    found, real = _edges(estimate, truth, threshold)
    extra, missing = found & ~real, real & ~found
    reversals = (extra & missing.T).sum() if found.ndim == 2 else 0
    return int(extra.sum() + missing.sum() - reversals)


def compare(estimate: _Effects, truth: _Effects, threshold: float = 0.0) -> Comparison:
    """Score an estimate's instantaneous and lagged effects.

    Parameters
    ----------
    estimate, truth
        Anything with ``.W`` of shape (N, N) and ``.A`` of shape (P, N, N), such as a result, its
        graph or a simulation. Where one has fewer lags, its later ones count as zero.
    threshold : float
        Entries of at most this size are not edges. It does not affect the error.

    Returns
    -------
    Comparison
    """
    lags = max(len(estimate.A), len(truth.A))
    found, real = (np.pad(A, [(0, lags - len(A)), (0, 0), (0, 0)]) for A in (estimate.A, truth.A))
    return Comparison(_scores(estimate.W, truth.W, threshold), _scores(found, real, threshold))


def _scores(estimate: Floats, truth: Floats, threshold: float) -> Scores:
    return Scores(
        normalized_error(estimate, truth),
        precision(estimate, truth, threshold),
        recall(estimate, truth, threshold),
        f1(estimate, truth, threshold),
        shd(estimate, truth, threshold),
    )


def _matrices(estimate: ArrayLike, truth: ArrayLike) -> tuple[Floats, Floats]:
    found, real = np.asarray(estimate, dtype=float), np.asarray(truth, dtype=float)
    if found.shape != real.shape:
        raise ValueError(f"The estimate has shape {found.shape}, but the truth has {real.shape}.")
    if found.ndim not in (2, 3) or found.shape[-1] != found.shape[-2]:
        raise ValueError(f"Effects must have shape (N, N) or (P, N, N), not {found.shape}.")
    for name, matrix in ("estimate", found), ("truth", real):
        if not np.isfinite(matrix).all():
            raise ValueError(f"The {name} holds NaN or infinity.")
    return found, real


def _edges(estimate: ArrayLike, truth: ArrayLike, threshold: float) -> tuple[Mask, Mask]:
    if not threshold >= 0:
        raise ValueError(f"threshold must be at least 0, not {threshold!r}.")
    found, real = _matrices(estimate, truth)
    return np.abs(found) > threshold, np.abs(real) > threshold


def _share(part: int, whole: int) -> float:
    return float(part / whole) if whole else 1.0
