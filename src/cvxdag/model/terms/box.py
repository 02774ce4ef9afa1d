"""Constraints that bound each coefficient on its own."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cvxdag.core.arrays import Floats
from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.terms.base import Constraint
from cvxdag.model.terms.entries import Lags, Several, as_list, by_name, chosen_entries, per_entry

if TYPE_CHECKING:
    from cvxdag.model.terms.variables import Model


class Box(Constraint):
    """A constraint whose CVXPY form follows from the bounds in its `column_form`."""

    def constraints(self, m: "Model") -> "list[cp.Constraint]":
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
    """``W ≥ 0`` and ``A ≥ 0``. Pass ``w=False`` or ``a=False`` to leave that block signed.

    Parameters
    ----------
    w, a : bool
        Whether the sign of W, and of A, is restricted.
    """

    def __init__(self, w: bool = True, a: bool = True) -> None:
        self.w, self.a = w, a

    def column_form(self, design: Design) -> ColumnForm:
        w, a = (0.0 if wanted else -np.inf for wanted in (self.w, self.a))
        return ColumnForm(lower=per_entry(w, a, design.N, design.P))


class Bounds(Box):
    """``lower ≤ weight ≤ upper``, for all edges or for some.

    Parameters
    ----------
    lower, upper : float or (N, N) array, optional
        ``lower=0`` or ``upper=0`` fixes a sign. Bounds that exclude zero require the edges.
    cause, effect : name, position or a list of them, optional
        By default every series.
    lag : int, list of int or "lags", optional
        0 is W, and ``"lags"`` is all of A. By default both.
    """

    def __init__(
        self,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        cause: Several = None,
        effect: Several = None,
        lag: Lags = None,
    ) -> None:
        if lower is None and upper is None:
            raise FormulationError("Bounds needs lower=, upper= or both")
        self.lower, self.upper = lower, upper
        self.cause, self.effect, self.lag = as_list(cause), as_list(effect), as_list(lag)

    def column_form(self, design: Design) -> ColumnForm:
        chosen = chosen_entries(self.cause, self.effect, self.lag, design)
        # The bounds skip W's diagonal, unless `cause` and `effect` select nothing else.
        edges = chosen & ~np.eye(design.D, design.N, dtype=bool)
        chosen = edges if edges.any() or self.cause is None or self.effect is None else chosen
        return ColumnForm(
            lower=np.where(chosen, _checked_bound(self.lower, -np.inf, design), -np.inf),
            upper=np.where(chosen, _checked_bound(self.upper, np.inf, design), np.inf),
        )


def _checked_bound(bound: ArrayLike | None, absent: float, design: Design) -> Floats:
    values, N = by_name(absent if bound is None else bound, design.names), design.N
    if values.shape not in [(), (N, N)]:
        raise FormulationError(f"a bound must be one number or {(N, N)}, not {values.shape}")
    if np.isnan(values).any() or (values == -absent).any():
        raise FormulationError(f"this bound cannot be NaN or {-absent}; {absent} leaves it open")
    return np.tile(values, (design.P + 1, 1)) if values.ndim else values
