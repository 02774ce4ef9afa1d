"""The incumbents of branch and bound: feasible DAGs made from a solver's answers."""

import math
from dataclasses import dataclass

from cvxdag.backends.convex.finishing import drop_numerical_zeros, feasible_value, natural_sizes
from cvxdag.backends.convex.masked import L1Distance, MaskedProblem, MaskedSolution
from cvxdag.core.arrays import Ints, Mask
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point


@dataclass(frozen=True, eq=False)
class Incumbent:
    """A feasible DAG and its objective, with the ordering that it was solved for, if known."""

    point: Point
    value: float
    order: Ints | None = None


def as_incumbent(formulation: Formulation, point: Point) -> Incumbent | None:
    """Return the point with its objective, or None if it is not feasible."""
    value = feasible_value(formulation, point)
    return Incumbent(point, value) if math.isfinite(value) else None


def nearest_feasible(formulation: Formulation, point: Point, allowed: Mask) -> MaskedSolution:
    """Return the feasible point nearest to one that is not, within `allowed` (N, D)."""
    distance = L1Distance(point.coefficients, 1 / natural_sizes(formulation))
    return MaskedProblem(formulation, distance, support=allowed).solve(None, None)


def polished_incumbent(
    formulation: Formulation, allowed: Mask, start: Point, size: float
) -> Incumbent | None:
    """Make a solver's answer for an acyclic mask (N, N) feasible and exactly sparse."""
    if (columns := formulation.columns) is not None:
        B = columns.fit(allowed, start.coefficients).coefficients
        return as_incumbent(formulation, Point(B, columns.offset(B)))
    if feasible_value(formulation, start) == math.inf:
        moved = nearest_feasible(formulation, start, start.coefficients != 0).point
        start = start if moved is None else Point(moved.coefficients, start.offset)
    return as_incumbent(formulation, drop_numerical_zeros(formulation, start, size))
