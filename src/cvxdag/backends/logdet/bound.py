"""A lower bound at any size, from det(I − W) = 1.

Let S be the covariance of the present given the lags, and u_j column j of I − W. Split
``S = Λ + Q + C`` with Λ ≻ 0, Q ⪰ 0, and C ≥ 0 with a zero diagonal. For every DAG,

    Σ_j w_j u_jᵀ Λ u_j / 2  ≥  (N/2) · (det Λ · Π w_j)^(1/N)

by the inequality of the means, and ``u_jᵀ C u_j / 2 ≥ −Σ_i C_ij W_ij`` where W ≥ 0. What is left of
the objective is N convex column problems. Any such split gives a bound, and the best one equals
the lifted relaxation. Under a likelihood, Λ = S bounds the score and the penalties count as zero.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from cvxdag.backends.base import Evidence
from cvxdag.backends.logdet.tangents import column_bounds, curvature
from cvxdag.core.arrays import Floats
from cvxdag.model.formulation import Formulation
from cvxdag.model.separable import Columns
from cvxdag.model.terms.base import Penalty

_ROWS = 256


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A bound on the cost of any targets that come after the others in an ordering.

    Attributes
    ----------
    lower_bounds : (N,) array
        What each target costs beyond its share of Λ.
    core : (N, N) array
        Λ. Where it has no part to play, a multiple of I that adds nothing.
    weight : (N,) array
    likelihood : bool
    """

    lower_bounds: Floats
    core: Floats
    weight: Floats
    likelihood: bool

    def share(self, log_det: Floats, count: int) -> Floats:
        """Return the least that Λ adds to `count` targets, from their ``log(Π w · Π pivots)``."""
        if self.likelihood:
            return self.weight[0] / 2 * (log_det - count * np.log(self.weight[0]))
        return count / 2 * np.exp(log_det / max(count, 1))

    @property
    def log_det(self) -> Floats:
        """``log(Π w · det Λ)``."""
        return np.linalg.slogdet(self.core)[1] + np.log(self.weight).sum()

    @property
    def bound(self) -> float:
        """The bound on the whole objective."""
        return float(self.lower_bounds.sum() + self.share(self.log_det, len(self.lower_bounds)))


def remainder(columns: Columns, core: Floats, C: Floats) -> Columns:
    """Return the column problems that are left when Λ = `core` and C are taken out."""
    N, gram = columns.N, columns.gram.copy()
    gram[:N, :N] -= core + C
    pull = np.array(np.broadcast_to(columns.pull, (N, columns.D)))
    pull[:, :N] += columns.weight[:, None] * C
    return replace(columns, gram=gram, pull=pull)


def signed_pairs(columns: Columns) -> np.ndarray:
    """Return the (N, N) mask of the entries of C that must be zero."""
    signed = np.min(columns.lower[:, : columns.N], axis=0) < 0
    return signed[:, None] | signed | np.eye(columns.N, dtype=bool)


def separable_part(formulation: Formulation) -> Columns | None:
    """Return a separable problem whose optimum is no higher, by dropping the other terms."""
    columns = formulation.partial_columns
    dropped = [term for term in formulation.inseparable if isinstance(term, Penalty)]
    if columns is not None and dropped:
        model = formulation.program().model
        if not all(getattr(term.expression(model), "is_nonneg", bool)() for term in dropped):
            return None
    return columns


@dataclass(frozen=True, eq=False)
class LogDetEvidence(Evidence):
    """A split of S, and a point for each column problem that is left.

    Attributes
    ----------
    core, C : (N, N) arrays
        Λ and C. Both are zero where S is singular: the bound then only drops acyclicity.
    points, noise : (N, D) and (N,) arrays
        Minimisers of the column problems, and 1/ρ for each.
    """

    kind: ClassVar[str] = "log-det"

    core: Floats
    C: Floats
    points: Floats
    noise: Floats

    def relaxation(self, columns: Columns) -> Relaxation | None:
        """Check every condition on the split, and return what it proves, or None."""
        N, core, C = columns.N, self.core, self.C
        shapes = [(N, N), (N, N), (N, columns.D), (N,)]
        for array, shape in zip([core, C, self.points, self.noise], shapes, strict=True):
            if np.shape(array) != shape or not np.isfinite(array).all():
                return None
        if (core != core.T).any() or (C != C.T).any() or (C < 0).any() or (self.noise <= 0).any():
            return None
        if C[signed_pairs(columns)].any() or (columns.likelihood and C.any()):
            return None
        split, weight = core.any(), columns.weight
        if split:
            try:
                np.linalg.cholesky(core)
            except np.linalg.LinAlgError:
                return None
        rest = remainder(columns, core, C) if split or C.any() else columns
        if (mu := curvature(rest)) is None:
            return None
        if columns.likelihood and split:
            lower_bounds = weight * (0.5 - np.log(columns.spread[:N]))
            return None if np.ptp(weight) else Relaxation(lower_bounds, core, weight, True)
        lower_bounds = np.concatenate(
            [
                column_bounds(
                    rest, js, js[:, None] != np.arange(N), self.points[js], self.noise[js], mu
                )
                for js in np.array_split(np.arange(N), -(-N // _ROWS))
            ]
        )
        return Relaxation(lower_bounds, core if split else 1e-200 * np.eye(N), weight, False)

    def recheck(self, columns: Columns | None, formulation: Formulation) -> float:
        columns = separable_part(formulation)
        relaxation = None if columns is None else self.relaxation(columns)
        return -math.inf if relaxation is None else relaxation.bound
