"""From a solver's answer, which is nearly feasible and nearly sparse, to one that is both."""

import math
from dataclasses import dataclass

import numpy as np

from cvxdag.arrays import Mask
from cvxdag.convex.masked import Answer, Distance, Masked, has_general_constraints, natural_sizes
from cvxdag.formulation import Formulation, Point

# Fractions of a coefficient's natural size, below which it may be only the solver's dust.
_DUST = (1e-4, 1e-5, 1e-6, 1e-7, 1e-9)
_FREE = 2e-8


@dataclass(frozen=True, eq=False)
class Candidate:
    """A feasible DAG and its objective."""

    point: Point
    value: float


def candidate(formulation: Formulation, point: Point) -> Candidate | None:
    """Return the point with its objective, or None if it is not feasible."""
    with np.errstate(all="ignore"):
        if formulation.violations(point):
            return None
        value = formulation.value(point)
    return Candidate(point, value) if math.isfinite(value) else None


def without_dust(formulation: Formulation, point: Point, dust: float) -> Point:
    """Zero the coefficients below `dust` times their natural size, unless a bound needs them."""
    small = (np.abs(point.B) < dust * natural_sizes(formulation)) & ~formulation.required
    return Point(np.where(small, 0.0, point.B), point.offset)


def nearest(formulation: Formulation, point: Point, allowed: Mask) -> Answer:
    """Return the feasible point nearest to one that is not, within `allowed` (D, N)."""
    distance = Distance(point.B, 1 / natural_sizes(formulation))
    return Masked(formulation, distance, support=allowed).solve(None, None)


def settle(formulation: Formulation, point: Point, size: float) -> Candidate | None:
    """Make a solver's acyclic point feasible, and drop as much dust as costs nothing."""
    best = candidate(formulation, point)
    if best is None and (moved := nearest(formulation, point, point.B != 0).point) is not None:
        point = Point(moved.B, point.offset)
        best = candidate(formulation, point)
    # A gain can come from breaking a constraint within its tolerance, and is then no real one.
    most_gain = 10 * _FREE * size if has_general_constraints(formulation) else math.inf
    tried = -1
    for dust in _DUST:
        clean = without_dust(formulation, point, dust)
        count = int(np.count_nonzero(clean.B))
        if count == np.count_nonzero(point.B):
            break
        found = candidate(formulation, clean) if count != tried else None
        if found and (best is None or -most_gain <= found.value - best.value <= _FREE * size):
            return found
        tried = count
    return best


def polished(formulation: Formulation, allowed: Mask, start: Point) -> Candidate | None:
    """Solve a separable formulation under an acyclic mask (N, N) with the kernels: no dust."""
    columns = formulation.columns
    assert columns is not None
    B = columns.fit(allowed, start.B.T).coefficients.T
    return candidate(formulation, Point(B, columns.offset(B)))
