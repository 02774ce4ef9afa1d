"""The incumbents of branch and bound: feasible DAGs made from a solver's answers."""

import math
from dataclasses import dataclass

from cvxdag.backends.convex.finishing import drop_numerical_zeros, feasible_value, natural_sizes
from cvxdag.backends.convex.masked import Answer, Distance, Masked
from cvxdag.core.arrays import Ints, Mask
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point


@dataclass(frozen=True, eq=False)
class Incumbent:
    """A feasible DAG and its objective, with the ordering that it was solved for, if known."""

    point: Point
    value: float
    order: Ints | None = None


def candidate(formulation: Formulation, point: Point) -> Incumbent | None:
    """Return the point with its objective, or None if it is not feasible."""
    value = feasible_value(formulation, point)
    return Incumbent(point, value) if math.isfinite(value) else None


def nearest(formulation: Formulation, point: Point, allowed: Mask) -> Answer:
    """Return the feasible point nearest to one that is not, within `allowed` (N, D)."""
    distance = Distance(point.coefficients, 1 / natural_sizes(formulation))
    return Masked(formulation, distance, support=allowed).solve(None, None)


def polished(
    formulation: Formulation, allowed: Mask, start: Point, size: float
) -> Incumbent | None:
    """Make a solver's answer for an acyclic mask (N, N) feasible and exactly sparse."""
    if (columns := formulation.columns) is not None:
        B = columns.fit(allowed, start.coefficients).coefficients
        return candidate(formulation, Point(B, columns.offset(B)))
    if feasible_value(formulation, start) == math.inf:
        moved = nearest(formulation, start, start.coefficients != 0).point
        start = start if moved is None else Point(moved.coefficients, start.offset)
    return candidate(formulation, drop_numerical_zeros(formulation, start, size))
