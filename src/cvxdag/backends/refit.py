"""Fitting a formulation on a fixed support, whichever form its terms have compiled to."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cvxdag.backends.convex.solution import ConvexSolution
from cvxdag.core.arrays import Floats
from cvxdag.core.caching import cached_property
from cvxdag.core.sparse import Sparse, dense
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point


@dataclass(frozen=True, eq=False)
class Refit:
    """A fit on a support, as a table (N, D), with its `mean_squares` as `variances` (N,).

    `warm_start` holds an iterative solver's dual values. The other fields are those of `Point`.
    """

    table: Sparse
    variances: Floats
    offset: Floats | None
    precision: Floats | None = None
    variables: Mapping[int, Floats] = field(default_factory=dict)
    warm_start: ConvexSolution | None = None

    @cached_property
    def point(self) -> Point:
        """The same fit with dense coefficients, which are made only when they are asked for."""
        return Point(dense(self.table), self.offset, self.precision, self.variables)


class SupportSolver(ABC):
    """A formulation's fit on a support.

    `cvxdag.backends.multipliers.backend.fastest_path` returns the kind that suits the terms.
    These defaults work on the rows of the data.
    """

    def __init__(self, formulation: Formulation) -> None:
        self.formulation = formulation

    def unpenalised(self) -> Formulation:
        """Return the formulation with its scores and constraints alone, for refits."""
        return self.formulation.unpenalised()

    @abstractmethod
    def refit(self, support: Sparse, start: Point | Refit) -> Refit:
        """Minimise over the entries that an acyclic table (N, D) holds, and the required ones.

        The table's values are those of `start`, which is feasible. If the constraints need some
        other entries of `start`, those stay too.
        """

    def mean_squares(self, point: Point) -> Floats:
        """Return each target's mean squared residual (N,)."""
        return np.mean(self._residual(point) ** 2, axis=0)

    def _residual(self, point: Point) -> Floats:
        rows, offset = self.formulation.design.rows(), 0 if point.offset is None else point.offset
        return rows[:, : self.formulation.N] - rows @ point.coefficients.T - offset
