"""From a solver's last iterate to a point that is feasible, and has no numerical zeros."""

from dataclasses import replace

import numpy as np

from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

# Shares of a coefficient's natural size below which it may be zero, and what zeroing may cost.
_SHARES, _FREE = (1e-4, 1e-5, 1e-6, 1e-8), 2e-8
_SHRINKAGES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.6, 1.0)


def shrunk(formulation: Formulation, point: Point) -> Point | None:
    """Return a point if it is feasible, or the first feasible one on its way to zero, or None."""
    if not formulation.violations(point):
        return point
    least = np.clip(0.0, formulation.lower, formulation.upper)
    for share in _SHRINKAGES:
        B = np.clip(
            point.coefficients + share * (least - point.coefficients),
            formulation.lower,
            formulation.upper,
        )
        if not formulation.violations(moved := replace(point, coefficients=B)):
            return moved
    return None


def cleaned(formulation: Formulation, point: Point, size: float) -> Point:
    """Zero as many tiny coefficients of a feasible point as cost nothing."""
    spread = np.sqrt(np.maximum(np.diag(formulation.design.gram), 1e-300))
    shares = np.where(
        formulation.required_entries,
        np.inf,
        np.abs(point.coefficients) * spread / spread[: formulation.N, None],
    )
    value, tried = None, 0
    for share in _SHARES:
        small = (shares < share) & (point.coefficients != 0)
        if (count := int(np.count_nonzero(small))) not in (0, tried):
            value = formulation.value(point) if value is None else value
            clean, tried = (
                replace(point, coefficients=np.where(small, 0.0, point.coefficients)),
                count,
            )
            free = formulation.value(clean) <= value + _FREE * size
            if free and not formulation.violations(clean):
                return clean
    return point
