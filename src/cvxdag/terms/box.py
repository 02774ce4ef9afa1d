"""Constraints that bound each coefficient on its own."""

from typing import TYPE_CHECKING

import numpy as np

from cvxdag.columns import ColumnForm
from cvxdag.data import Design
from cvxdag.terms.base import Constraint
from cvxdag.terms.entries import per_entry

if TYPE_CHECKING:
    import cvxpy as cp

    from cvxdag.terms.model import Model


class Box(Constraint):
    """A constraint whose CVXPY form follows from the bounds in its `column_form`."""

    def constraints(self, m: "Model") -> "list[cp.Constraint]":
        import cvxpy as cp

        form = self.column_form(m.design)
        assert form is not None
        lower, upper = (np.broadcast_to(b, m.scaled.shape) for b in (form.lower, form.upper))
        found = []
        # Two opposite inequalities leave no interior, which troubles the conic solvers.
        for bound, where, relation in [
            (lower, lower == upper, cp.Zero),
            (lower, np.isfinite(lower) & (lower != upper), cp.NonNeg),
            (upper, np.isfinite(upper) & (lower != upper), lambda room: cp.NonNeg(-room)),
        ]:
            rows, effects = np.nonzero(where)
            if len(rows):
                level = cp.multiply(bound[rows, effects], m.precision[effects])
                found.append(relation(m.scaled[rows, effects] - level))
        return found


class NonNegative(Box):
    """``W ≥ 0`` and ``A ≥ 0``. Pass ``w=False`` or ``a=False`` to leave that block signed."""

    def __init__(self, w: bool = True, a: bool = True) -> None:
        self.w, self.a = w, a

    def column_form(self, design: Design) -> ColumnForm:
        w, a = (0.0 if wanted else -np.inf for wanted in (self.w, self.a))
        return ColumnForm(lower=per_entry(w, a, design.N, design.P))
