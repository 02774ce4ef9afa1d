"""A formulation rebuilt from its arrays, as for a saved result, whose terms and data are gone."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.model.best_subset.form import GraphForm
from cvxdag.model.formulation import Formulation
from cvxdag.model.lasso.problem import ColumnForm, LassoProblem
from cvxdag.model.separable import SeparableProblem
from cvxdag.model.terms.base import Constraint, Penalty
from cvxdag.model.terms.box import Box
from cvxdag.model.terms.squares import GaussianLikelihood, LeastSquares

if TYPE_CHECKING:
    from cvxdag.model.terms.variables import Model


@dataclass(eq=False, repr=False)
class _Stored:
    columns: LassoProblem


class _Score(_Stored, LeastSquares):
    def expression(self, m: "Model") -> "cp.Expression":
        if not self.columns.likelihood:
            return super().expression(m)
        if np.ptp(self.columns.weight) > 0:
            raise ValueError("a likelihood must weigh every series alike")
        return self.columns.weight[0] * GaussianLikelihood().expression(m)

    def column_form(self, design: Design) -> ColumnForm:
        c = self.columns
        return ColumnForm(gram=c.gram, weight=c.weight, shift=c.shift, likelihood=c.likelihood)


class _Bounds(_Stored, Box):
    def column_form(self, design: Design) -> ColumnForm:
        return ColumnForm(lower=self.columns.lower.T, upper=self.columns.upper.T)


class _Penalties(_Stored, Penalty):
    def column_form(self, design: Design) -> ColumnForm:
        c = self.columns
        return ColumnForm(l1=c.l1.T, ridge=c.ridge.T, pull=c.pull.T, constant=c.constant)

    def expression(self, m: "Model") -> "cp.Expression":
        c, B = self.columns, m.scaled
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


@dataclass(eq=False, repr=False)
class _Prices(Penalty):
    graph: GraphForm

    def _graph_form(self, design: Design, rest: SeparableProblem) -> GraphForm:
        return GraphForm.of_prices(self.graph.prices, design.N, self.graph.constant)

    def __repr__(self) -> str:
        return "a stored price on edges"


@dataclass(eq=False, repr=False)
class _Limits(Constraint):
    graph: GraphForm

    def _graph_form(self, design: Design, rest: SeparableProblem) -> GraphForm:
        return self.graph.unpriced()

    def __repr__(self) -> str:
        return "a stored limit on edges"


class StoredFormulation(Formulation):
    """The objective and the bounds of `columns`, whose design need have no rows, and a `graph`."""

    def __init__(self, columns: LassoProblem, graph: GraphForm | None = None) -> None:
        objective = _Score(columns) + _Penalties(columns)
        constraints: list[Constraint] = [_Bounds(columns)]
        if graph is not None:
            objective += _Prices(graph)
            constraints += [_Limits(graph)] if len(graph.capacity) else []
        super().__init__(columns.design, objective, constraints)
        self.partial_columns = columns
