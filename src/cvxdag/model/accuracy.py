"""The objective at a point as accurately as it can be had, and fits that leave no noise at all."""

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.dag import series_and_lag
from cvxdag.core.text import listed
from cvxdag.errors import UnboundedError
from cvxdag.model.formulation import Formulation
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.point import Point

# A residual under this share of the terms that it is made of is the rounding of the data.
_EXACT = 4e-15


def objective_at(formulation: Formulation, point: Point) -> float:
    """Return the objective of any formulation at a point, as accurately as it can be had."""
    if (lasso := formulation._lasso) and not formulation.design._panel:
        return lasso.objective(point.coefficients) + formulation._price(point)
    return formulation.value(point)


def objective_range(formulation: Formulation, point: Point, value: float) -> tuple[float, float]:
    """Return what the objective may be, given its `value`. Only without rows is that a range."""
    columns, B = formulation._lasso, point.coefficients
    if columns is None or columns.design.has_rows or formulation.design._panel:
        return value, value
    least = np.maximum(columns.mean_squares(B) - columns.doubts(B), 0.0)
    return float(columns.costs(B, least).sum()) + formulation._price(point), value


def raise_if_exact_fit(columns: LassoProblem, B: Floats) -> None:
    """Refuse a likelihood if, in the DAG B (N, D), unpenalised causes fix a series exactly."""
    if not columns.likelihood:
        return
    design, shape = columns.design, (columns.N, columns.D)
    suspects = np.flatnonzero(columns.mean_squares(B) <= 4 * columns.doubts(B))
    if not len(suspects) or (rows := columns.rows()) is None:
        return
    free = np.broadcast_to((columns.l1 == 0) & (columns.ridge == 0), shape)
    lower, upper = np.broadcast_to(columns.lower, shape), np.broadcast_to(columns.upper, shape)
    level = columns.spread + np.abs(design.mean) / np.tile(design.scale, design.P + 1)
    for j in suspects[columns.constant[suspects] == 0]:
        used, b = np.flatnonzero((B[j] != 0) & free[j]), np.zeros(columns.D)
        for _ in range(2):
            scaled, left = rows[:, used] / columns.spread[used], rows[:, j] - rows @ b
            b[used] += np.linalg.lstsq(scaled, left)[0] / columns.spread[used]
        b = np.clip(b, lower[j], upper[j])
        size = level[j] + level @ np.abs(b)
        if not b[~free[j]].any() and np.sqrt(np.mean((rows[:, j] - rows @ b) ** 2)) < _EXACT * size:
            strong = np.flatnonzero(np.abs(b) * columns.spread > 1e-6 * columns.spread[j])
            causes = list(
                dict.fromkeys(design.names[i] for i in series_and_lag(strong, columns.N)[0])
            )
            raise UnboundedError(
                f"the likelihood falls without limit: {design.names[j]!r} is fitted exactly from "
                f"{listed(causes)}, so its noise can go to zero. Add an L1 penalty, use more rows "
                "or fewer lags, or leave the series out with exclude="
            )
