"""A lower bound at any size, from det(I − W) = 1.

Let S be the covariance of the present given the lags, and u_j column j of I − W. Split
``S = Λ + Q + C`` with Λ ≻ 0, Q ⪰ 0, and C ≥ 0 with a zero diagonal. For every DAG,

    Σ_j w_j u_jᵀ Λ u_j / 2  ≥  (N/2) · (det Λ · Π w_j)^(1/N)

by the inequality of the means, and ``u_jᵀ C u_j / 2 ≥ −Σ_i C_ij W_ij`` where W ≥ 0. What is left of
the objective is N convex column problems. Any such split gives a bound, and the best one equals
the lifted relaxation.

Under a likelihood u_j is times ρ_j, and Λ takes the portion α of each −log ρ_j. Together they come
to at least ``α·(N + log det(Λ/α))/2``, and the columns keep the rest of the logarithm. C then costs
``ρ_j·C_ij`` for each scaled weight, which comes off its L1 penalty at the highest ρ_j there can be.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.linalg import lapack

from cvxdag.backends.base import Evidence
from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.formulation import Formulation
from cvxdag.model.lasso.bounds import Conditioning, lasso_bounds
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.separable import SeparableProblem
from cvxdag.model.terms.base import Penalty

_ROWS = 256
# The logarithm of a weight whose exponential is exactly zero.
_NO_WEIGHT = -1500.0


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A bound on the cost of any targets that come after the others in an ordering.

    Attributes
    ----------
    lower_bounds : (N,) array
        What each target costs beyond its share of Λ.
    core : (N, N) array
        Λ, less enough that no computed pivot is above the true one.
    log_weight : (N,) array
    log_det : float
        ``log(Π w · det Λ)``, less the rounding of this and of any minor.
    log_factor : float
        α·w under a likelihood, and otherwise 0.
    doubt : float
        What was taken off `log_det`.
    sign : {1, −1}
        −1 in the `mirrored` bound, whose `core` is Λ⁻¹.
    """

    lower_bounds: Floats
    core: Floats
    log_weight: Floats
    log_det: float
    log_factor: float = 0.0
    doubt: float = 0.0
    sign: int = 1

    @classmethod
    def plain(cls, lower_bounds: Floats) -> "Relaxation":
        """Return the relaxation in which Λ has no part."""
        N = len(lower_bounds)
        return cls(lower_bounds, np.eye(N), np.full(N, _NO_WEIGHT), N * _NO_WEIGHT)

    @classmethod
    def of(
        cls, lower_bounds: Floats, core: Floats, log_weight: Floats, log_factor: float = 0.0
    ) -> "Relaxation | None":
        """Allow for the rounding of Cholesky's method, or return None if Λ is not clearly ≻ 0."""
        N, diagonal = len(core), np.diag(core)
        slack = N * (N + 2) * np.finfo(np.float64).eps
        core = core - np.diag(slack * diagonal)
        factor, failed = lapack.dpotrf(core, lower=True)
        if failed:
            return None
        error = slack * (np.square(lapack.dtrtri(factor, lower=True)[0]) @ diagonal).sum()
        logs = 2 * np.log(np.diag(factor)) + log_weight
        doubt = 6 * error + slack * np.abs(logs).max()
        found = cls(lower_bounds, core, log_weight, logs.sum() - doubt, log_factor, doubt)
        return found if error < 0.1 else None

    def mirrored(self) -> "Relaxation | None":
        """Return the bound on targets that come before the others, unless rounding spoils it.

        A pivot of Λ given the earlier targets is one over that of Λ⁻¹ given the later ones.
        """
        N, factor = len(self.core), np.linalg.cholesky(self.core)
        root = lapack.dtrtri(factor, lower=True)[0]
        inverse = root.T @ root
        # No minor of the computed inverse has a logarithm that is further off than this.
        blur = N * np.finfo(np.float64).eps * np.abs(factor).T @ np.abs(inverse) @ np.abs(factor)
        miss = np.abs(factor.T @ inverse @ factor - np.eye(N)) + 2 * blur
        doubt = self.doubt + 2 * N * float(np.linalg.norm(miss))
        if not doubt < 1e-5:
            return None
        lowered = self.log_weight - doubt, self.log_det - (N + 1) * doubt
        return Relaxation(self.lower_bounds, inverse, *lowered, self.log_factor, doubt, -1)

    def share(self, log_det: Floats | float, count: int) -> Floats:
        """Return the least that Λ adds to `count` targets, from their ``log(Π w · Π pivots)``."""
        if self.log_factor:
            return np.multiply(self.log_factor / 2, log_det)
        return count / 2 * np.exp(np.divide(log_det, count) if count else np.zeros_like(log_det))

    def tangent(self) -> tuple[float, float]:
        """Return a and b with ``a·log_det + b·count ≤ share``, and equality for all N targets."""
        if self.log_factor:
            return self.log_factor / 2, 0.0
        mean = self.log_det / len(self.core)
        return math.exp(mean) / 2, math.exp(mean) * (1 - mean) / 2

    @property
    def bound(self) -> float:
        """The bound on the whole objective."""
        return float(self.lower_bounds.sum() + self.share(self.log_det, len(self.lower_bounds)))


def cyclic_bounds(
    bounds: Callable[[Ints, Mask, Floats, Floats], Floats], points: Floats, noise: Floats
) -> Floats:
    """Return a problem's `lower_bounds` (N,) when each target may use all the others."""
    series = np.arange(len(points))
    parts = np.array_split(series, -(-len(series) // _ROWS))
    return np.concatenate(
        [bounds(js, js[:, None] != series, points[js], noise[js]) for js in parts]
    )


def highest_precisions(columns: LassoProblem) -> Floats:
    """Bound each best ρ (N,) of a likelihood: 1/ρ² is at least the least mean squared residual."""
    plain = replace(columns.unpenalised(), likelihood=False)
    fit = plain.fit()
    least = cyclic_bounds(plain.lower_bounds, fit.coefficients, fit.noise)
    return np.sqrt(columns.weight / 2) / np.sqrt(np.maximum(least, 1e-300))


def remainder(
    columns: LassoProblem, core: Floats, C: Floats, portion: float, precisions: Floats | None
) -> LassoProblem:
    """Return the column problems that are left when Λ = `core` and C are taken out.

    A likelihood needs α = `portion`, which is below 1, and its `highest_precisions`.
    """
    N, gram = columns.N, columns.gram.copy()
    gram[:N, :N] -= core + C
    if precisions is None:
        pull = np.array(np.broadcast_to(columns.pull, (N, columns.D)))
        pull[:, :N] += columns.weight[:, None] * C
        return replace(columns, gram=gram, pull=pull)
    l1 = np.array(np.broadcast_to(columns.l1, (N, columns.D)))
    l1[:, :N] -= (columns.weight * precisions)[:, None] * C
    gram /= 1 - portion
    return replace(columns, gram=gram, weight=(1 - portion) * columns.weight, l1=l1)


def signed_pairs(columns: SeparableProblem) -> np.ndarray:
    """Return the (N, N) mask of the entries of C that must be zero."""
    signed = np.min(columns.lower[:, : columns.N], axis=0) < 0
    return signed[:, None] | signed | np.eye(columns.N, dtype=bool)


def separable_part(formulation: Formulation) -> LassoProblem | None:
    """Return a separable problem whose optimum is no higher, by dropping the other terms."""
    if formulation.graph_form:
        # Prices are never negative, so the lasso alone is a relaxation.
        if isinstance(counted := formulation.separable, BestSubsetProblem):
            return counted.relaxation
        return None
    columns = formulation.partial_columns
    dropped = [f for f in formulation.forms if isinstance(f.term, Penalty) and not f.column_form]
    return columns if all(f.trees and f.trees[0].is_nonneg() for f in dropped) else None


@dataclass(frozen=True, eq=False)
class LogDetEvidence(Evidence):
    """A split of S, and a point for each column problem that is left.

    Attributes
    ----------
    core, C : (N, N) arrays
        Λ and C. Where S is singular, or the problem is not a lasso, both are zero, and the bound
        only drops acyclicity.
    points, noise : (N, D) and (N,) arrays
        Minimisers of the column problems, and 1/ρ for each.
    portion : float
        α, under a likelihood. At 1 the column problems count as zero.
    """

    kind: ClassVar[str] = "log-det"

    core: Floats
    C: Floats
    points: Floats
    noise: Floats
    portion: float = field(default=1.0, kw_only=True)

    def _well_formed(self, columns: SeparableProblem) -> bool:
        N, core, C = columns.N, self.core, self.C
        shapes = [(N, N), (N, N), (N, columns.D), (N,), ()]
        for part, shape in zip(
            [core, C, self.points, self.noise, self.portion], shapes, strict=True
        ):
            if not isinstance(part, np.ndarray | float | int) or np.shape(part) != shape:
                return False
            if np.asarray(part).dtype not in (np.float64, np.int64) or not np.isfinite(part).all():
                return False
        if (core != core.T).any() or (C != C.T).any() or (C < 0).any() or (self.noise <= 0).any():
            return False
        return 0 < self.portion <= 1 and not C[signed_pairs(columns)].any()

    @np.errstate(all="ignore")
    def relaxation(self, columns: SeparableProblem) -> Relaxation | None:
        """Check every condition on the split, and return what it proves, or None."""
        if not self._well_formed(columns):
            return None
        if not (self.core.any() or self.C.any()):
            return Relaxation.plain(cyclic_bounds(columns.lower_bounds, self.points, self.noise))
        if not isinstance(columns, LassoProblem):
            return None
        if columns.likelihood:
            return self._of_likelihood(columns)
        rest = remainder(columns, self.core, self.C, 1.0, None)
        # Unlike a Gram matrix, what is left of one is semidefinite only if that can be shown.
        if not (known := Conditioning.of(rest.arrays, columns.spread)).mu:
            return None
        lower_bounds = self._bounds_of(rest, known)
        return Relaxation.of(lower_bounds, self.core, np.log(columns.weight))

    def _bounds_of(self, rest: LassoProblem, known: Conditioning) -> Floats:
        bounds = partial(lasso_bounds, rest.arrays, known=known)
        return cyclic_bounds(bounds, self.points, self.noise)

    def _of_likelihood(self, columns: LassoProblem) -> Relaxation | None:
        N, w, alpha = columns.N, columns.weight, self.portion
        if np.ptp(w) or (alpha == 1 and self.C.any()):
            return None
        own = alpha * w * ((1 - math.log(alpha)) / 2 - np.log(columns.spread[:N]))
        own -= columns.rounding * (w + np.abs(own))
        if alpha == 1:
            known = Conditioning.of(
                remainder(columns, self.core, self.C, 1.0, None).arrays, columns.spread
            )
        else:
            rest = remainder(columns, self.core, self.C, alpha, highest_precisions(columns))
            known = Conditioning.of(rest.arrays, columns.spread / math.sqrt(1 - alpha))
            if not known.mu or not (rest.l1 >= 0).all():
                return None
            own += self._bounds_of(rest, known)
            own += rest.weight * np.log(rest.spread / columns.spread)[:N]
        return Relaxation.of(own, self.core, np.zeros(N), alpha * w[0]) if known.mu else None

    def recheck(self, columns: SeparableProblem | None, formulation: Formulation) -> float:
        columns = columns if isinstance(columns, LassoProblem) else separable_part(formulation)
        relaxation = None if columns is None else self.relaxation(columns)
        return -math.inf if relaxation is None else relaxation.bound
