"""What can be asked of a formulation, whichever form its terms have compiled to."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.sparse import Sparse, dense, table_of
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point
from cvxdag.model.terms.base import Score


@dataclass(frozen=True, eq=False)
class Refit:
    """A fit on a support: its table (N, D), its `error_variances`, and a start for the next."""

    coefficients: Sparse
    variances: Floats
    start: Point


class SupportSolver(ABC):
    """A formulation's value, its fit on a support, and what its standard errors need.

    `cvxdag.backends.multipliers.backend.compiled` returns the fastest kind that the terms allow.
    These defaults work on the rows of the data.
    """

    def __init__(self, formulation: Formulation) -> None:
        self.formulation = formulation

    def value(self, point: Point) -> float:
        """Return the objective at a point."""
        return self.formulation.value(point)

    def unpenalised(self) -> Formulation:
        """Return the formulation with its scores and constraints alone, for refits."""
        return self.formulation.unpenalised()

    @abstractmethod
    def fit(self, support: Mask, start: Point) -> Point:
        """Minimise with the coefficients outside an acyclic `support` (N, D) held at zero.

        `start` is feasible. If the constraints need some of its other entries, those stay.
        """

    def refit(self, support: Sparse, start: Point) -> Refit:
        """Fit on the entries that a table (N, D) holds. Their values are those to start from."""
        point = self.fit(dense(support, np.ones(support.nnz)) != 0, start)
        return Refit(table_of(point.coefficients), self.error_variances(point), point)

    def point(self, refit: Refit) -> Point:
        """Return the whole point of a refit."""
        return refit.start

    def mean_squares(self, point: Point) -> Floats:
        """Return each target's mean squared residual (N,)."""
        return np.mean(self._residual(point) ** 2, axis=0)

    def error_variances(self, point: Point) -> Floats:
        """Return v (N,) such that ``v·G⁻¹/T`` is the covariance of each target's estimates."""
        scores = [part.term for part in self.formulation.summands if isinstance(part.term, Score)]
        return (scores or [Score()])[0].noise_spread(self._residual(point)) ** 2

    def _residual(self, point: Point) -> Floats:
        rows, offset = self.formulation.design.rows(), 0 if point.offset is None else point.offset
        return rows[:, : self.formulation.N] - rows @ point.coefficients.T - offset
