"""Weights that only the penalties determine, so that a refit would leave them arbitrary.

They keep the minimiser's values, and their standard errors are NaN.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.dag import stack
from cvxdag.core.findings import Finding
from cvxdag.core.sparse import nonzeros
from cvxdag.data import Design
from cvxdag.graph.graph import Graph
from cvxdag.model.formulation import Formulation
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.point import Point
from cvxdag.model.terms.box import Box
from cvxdag.model.terms.entries import describe_entry

# Beyond this many weights, neighbours are moved together.
_MOST_MOVES = 100


@dataclass(eq=False, repr=False)
class Held(Box):
    """Some `entries` (N, D) of the coefficients, fixed at their `values`."""

    entries: Mask
    values: Floats

    def column_form(self, design: Design) -> ColumnForm:
        lower, upper = (np.where(self.entries, self.values, end).T for end in (-np.inf, np.inf))
        return ColumnForm(lower=lower, upper=upper)


def free_to_move(plain: Formulation, point: Point, entries: Mask) -> Mask:
    """Mark those of some entries (N, D) that can move from a refit at no cost to its score."""
    B, free = point.coefficients, np.zeros(entries.shape, dtype=bool)
    if not entries.any():
        return free
    spread = np.sqrt(np.maximum(np.diag(plain.gram), 1e-300))
    steps, value = 0.05 * spread[: plain.N, None] / spread, plain.value(point)
    for group in np.array_split(np.flatnonzero(entries), min(entries.sum(), _MOST_MOVES)):
        for sign in (1, -1):
            moved = B.copy()
            moved.flat[group] += sign * steps.flat[group]
            other = replace(point, coefficients=np.clip(moved, plain.lower, plain.upper))
            far = np.abs(other.coefficients - B) > steps / 10
            level = far.any() and abs(plain.value(other) - value) <= 1e-12 * abs(value)
            if level and not plain.violations(other):
                free |= far
    return free


def undetermined_weights(graph: Graph) -> list[Finding]:
    """Warn of the weights of a graph that its refit did not determine."""
    if not (np.isnan(graph.W_error).any() or np.isnan(graph.A_error).any()):
        return []
    targets, causes = nonzeros(np.isnan(stack(graph.W_error, graph.A_error)))
    named = [describe_entry(i, j, graph.names) for i, j in zip(causes[:3], targets, strict=False)]
    more = f" and {len(causes) - 3} more" if len(causes) > 3 else ""
    text = (
        f"without the penalties, the score does not determine the weight of {', '.join(named)}"
        f"{more}. That happens if causes are collinear, if they predict an outcome without fail, "
        "or if the score does not depend on the weight. These edges are untested: they have the "
        "minimiser's weights, and no standard error"
    )
    return [Finding.of("undetermined", [graph.names[j] for j in np.unique(targets)], text)]
