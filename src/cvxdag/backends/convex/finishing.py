"""Making a solver's last iterate feasible and exactly sparse. This does not import CVXPY."""

import math
from dataclasses import replace

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.model.accuracy import objective_at
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

# Zeroing tiny coefficients may raise the objective by this share of its size.
_NEGLIGIBLE = 2e-8


def natural_sizes(formulation: Formulation) -> Floats:
    """Return the size (N, D) at which each coefficient would explain all of its target."""
    spread = np.sqrt(np.maximum(np.diag(formulation.design.gram), 1e-300))
    return spread[: formulation.N, None] / spread


def least_size(formulation: Formulation, empty: float) -> float:
    """Return a floor for the size of an objective whose value at the empty graph is `empty`."""
    # Under an exponential that value can be astronomical, and would then excuse any answer.
    most = 1e-3 * float(np.trace(formulation.design.gram[: formulation.N]))
    return min(1e-6 * abs(empty), most) if math.isfinite(empty) else 0.0


def feasible_value(formulation: Formulation, point: Point) -> float:
    """Return the objective at a point, or inf if the point is not feasible."""
    with np.errstate(all="ignore"):
        value = math.inf if formulation.violations(point) else objective_at(formulation, point)
    return value if math.isfinite(value) else math.inf


def shrink_to_feasible(formulation: Formulation, point: Point) -> Point | None:
    """Return a point if it is feasible, or the first feasible one on its way to zero, or None."""
    if not formulation.violations(point):
        return point
    B, bounds = point.coefficients, (formulation.lower, formulation.upper)
    for share in (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.6, 1.0):
        smaller = np.clip(B + share * (np.clip(0.0, *bounds) - B), *bounds)
        if not formulation.violations(moved := replace(point, coefficients=smaller)):
            return moved
    return None


def zero_below(formulation: Formulation, point: Point, share: float) -> Point:
    """Zero the coefficients below `share` times their natural size, unless a bound needs them."""
    B = point.coefficients
    small = (np.abs(B) < share * natural_sizes(formulation)) & ~formulation.required_entries
    return replace(point, coefficients=np.where(small, 0.0, B))


def drop_numerical_zeros(formulation: Formulation, point: Point, size: float) -> Point:
    """Zero as many tiny coefficients as leave the point feasible and its objective as it is."""
    # A larger gain would come from breaking a constraint within its tolerance.
    most_gain = 10 * _NEGLIGIBLE * size if formulation.general_constraints else math.inf
    value, counts = None, {np.count_nonzero(point.coefficients)}
    for share in (1e-4, 1e-5, 1e-6, 1e-7, 1e-9):
        clean = zero_below(formulation, point, share)
        if (count := np.count_nonzero(clean.coefficients)) in counts:
            continue
        counts.add(count)
        value = feasible_value(formulation, point) if value is None else value
        rise = feasible_value(formulation, clean) - value
        if rise == -math.inf or -most_gain <= rise <= _NEGLIGIBLE * size:
            return clean
    return point
