"""From a solver's answer, which is nearly feasible and nearly sparse, to one that is both."""

import math
from dataclasses import dataclass

import numpy as np

from cvxdag.backends.convex.masked import Answer, Distance, Masked, natural_sizes
from cvxdag.core.arrays import Ints, Mask
from cvxdag.model.accuracy import objective_at
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

# Fractions of a coefficient's natural size, below which it may be only a numerical zero.
_NUMERICAL_ZERO = (1e-4, 1e-5, 1e-6, 1e-7, 1e-9)
_FREE = 2e-8


@dataclass(frozen=True, eq=False)
class Incumbent:
    """A feasible DAG and its objective, with the ordering that it was solved for, if known."""

    point: Point
    value: float
    order: Ints | None = None


def candidate(formulation: Formulation, point: Point) -> Incumbent | None:
    """Return the point with its objective, or None if it is not feasible."""
    with np.errstate(all="ignore"):
        if formulation.violations(point):
            return None
        value = objective_at(formulation, point)
    return Incumbent(point, value) if math.isfinite(value) else None


def without_numerical_zeros(formulation: Formulation, point: Point, share: float) -> Point:
    """Zero the coefficients below `share` times their natural size, unless a bound needs them."""
    small = (
        np.abs(point.coefficients) < share * natural_sizes(formulation)
    ) & ~formulation.required_entries
    return Point(np.where(small, 0.0, point.coefficients), point.offset)


def nearest(formulation: Formulation, point: Point, allowed: Mask) -> Answer:
    """Return the feasible point nearest to one that is not, within `allowed` (N, D)."""
    distance = Distance(point.coefficients, 1 / natural_sizes(formulation))
    return Masked(formulation, distance, support=allowed).solve(None, None)


def settle(formulation: Formulation, point: Point, size: float) -> Incumbent | None:
    """Make a solver's acyclic point feasible, and drop as many numerical zeros as cost nothing."""
    best = candidate(formulation, point)
    if (
        best is None
        and (moved := nearest(formulation, point, point.coefficients != 0).point) is not None
    ):
        point = Point(moved.coefficients, point.offset)
        best = candidate(formulation, point)
    # A gain can come from breaking a constraint within its tolerance, and is then no real one.
    most_gain = 10 * _FREE * size if formulation.general_constraints else math.inf
    tried = -1
    for share in _NUMERICAL_ZERO:
        clean = without_numerical_zeros(formulation, point, share)
        count = int(np.count_nonzero(clean.coefficients))
        if count == np.count_nonzero(point.coefficients):
            break
        found = candidate(formulation, clean) if count != tried else None
        if found and (best is None or -most_gain <= found.value - best.value <= _FREE * size):
            return found
        tried = count
    return best


def polished(
    formulation: Formulation, allowed: Mask, start: Point, size: float
) -> Incumbent | None:
    """Clean a solver's answer for an acyclic mask (N, N), by the kernels where they apply."""
    if (columns := formulation.columns) is None:
        return settle(formulation, start, size)
    B = columns.fit(allowed, start.coefficients).coefficients
    return candidate(formulation, Point(B, columns.offset(B)))
