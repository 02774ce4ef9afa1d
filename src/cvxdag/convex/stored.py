"""A formulation rebuilt from the arrays of a stored result, whose terms and data are gone."""

from types import SimpleNamespace
from typing import cast

import cvxpy as cp
import numpy as np

from cvxdag.columns import ColumnForm, Columns
from cvxdag.data import Design
from cvxdag.formulation import Formulation
from cvxdag.terms.base import Penalty
from cvxdag.terms.box import Box
from cvxdag.terms.model import Model
from cvxdag.terms.squares import GaussianLikelihood, LeastSquares


class _Squares(LeastSquares):
    def __init__(self, columns: Columns) -> None:
        self._columns = columns

    def column_form(self, design: Design) -> ColumnForm:
        return ColumnForm(gram=self._columns.gram, weight=self._columns.weight)


class _Bounds(Box):
    def __init__(self, columns: Columns) -> None:
        self._columns = columns

    def column_form(self, design: Design) -> ColumnForm:
        return ColumnForm(lower=self._columns.lower.T, upper=self._columns.upper.T)


class _Penalties(Penalty):
    def __init__(self, columns: Columns) -> None:
        self._columns = columns

    def column_form(self, design: Design) -> ColumnForm:
        c = self._columns
        return ColumnForm(l1=c.l1.T, ridge=c.ridge.T, pull=c.pull.T, constant=c.constant)

    def expression(self, m: Model) -> cp.Expression:
        c, B = self._columns, m.scaled
        l1, ridge, pull = (np.broadcast_to(table.T, B.shape) for table in (c.l1, c.ridge, c.pull))
        total = cp.sum(cp.multiply(l1, cp.abs(B)))
        # The square is completed, because under a likelihood all of it is times precision².
        centre = np.divide(pull, ridge, out=np.zeros(B.shape), where=ridge > 0)
        rest = c.constant - (ridge * centre**2).sum(axis=0) / 2
        if ridge.any():
            away = B - centre @ cp.diag(m.precision)
            total += cp.sum_squares(cp.multiply(np.sqrt(ridge / 2), away))
        linear = np.where(ridge > 0, 0.0, pull)
        if not c.likelihood:
            return total + rest.sum() - cp.sum(cp.multiply(linear, B))
        if linear.any() or (rest < -1e-9 * np.abs(c.constant)).any():
            raise ValueError("these penalties are not convex beside a likelihood")
        return total + cp.sum_squares(cp.multiply(np.sqrt(np.maximum(rest, 0.0)), m.precision))


def formulation_of(columns: Columns) -> Formulation:
    """Return a formulation with the same objective and bounds as `columns`."""
    N, D = columns.N, columns.D
    names = tuple(map(str, range(N)))
    # Separable terms read nothing of a design but these.
    design = SimpleNamespace(
        names=names, N=N, D=D, P=D // N - 1, T=columns.T, gram=columns.gram, intercept=False
    )
    score: Penalty = _Squares(columns)
    if columns.likelihood:
        if np.ptp(columns.weight) > 0:
            raise ValueError("a likelihood must weigh every series alike")
        score = float(columns.weight[0]) * GaussianLikelihood()
    return Formulation(cast(Design, design), score + _Penalties(columns), [_Bounds(columns)])
