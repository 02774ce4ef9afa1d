"""Inf and NaN among a term's constants. They are refused, except where they mean "no limit"."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from scipy import sparse

from cvxdag.errors import FormulationError
from cvxdag.model.compiler.trees import Evaluator, dense, nodes


def _is_finite(value: Any) -> bool:
    return bool(np.isfinite(value.data if sparse.issparse(value) else value).all())


class _AtZero(Evaluator):
    """Values where all variables are zero. Only a constant can make one of them inf or NaN."""

    def __init__(self) -> None:
        super().__init__({})

    def _value(self, node: cp.Expression) -> Any:
        if isinstance(node, cp.Variable):
            return np.zeros(node.shape)
        if node.is_constant() or isinstance(node, DivExpression):
            return super()._value(node)
        if all(_is_finite(self(argument)) for argument in node.args):
            return np.zeros(node.shape)
        try:
            return super()._value(node)
        except (np.linalg.LinAlgError, ValueError):
            return np.full(node.shape, np.nan)

    def spoils(self, tree: Any) -> bool:
        """Tell whether the constants leave an expression no value, or a constraint no solution."""
        if isinstance(tree, cp.constraints.Inequality | cp.NonPos):
            return not np.all(dense(self(tree.expr)) < np.inf)
        if isinstance(tree, cp.NonNeg):
            return not np.all(dense(self(tree.expr)) > -np.inf)
        sides = tree.args if isinstance(tree, cp.Constraint) else [tree]
        return not all(_is_finite(self(side)) for side in sides)


def refuse_nonfinite(trees: Sequence[Any]) -> None:
    """Raise if inf or NaN spoils some expressions or constraints."""
    suspect = False
    for node in nodes(*trees):
        if isinstance(node, cp.Parameter) and node.value is None:
            return
        if isinstance(node, cp.Constant | cp.Parameter):
            suspect = suspect or not _is_finite(node.value)
        suspect = suspect or isinstance(node, DivExpression)
    if suspect and any(map(_AtZero().spoils, trees)):
        raise FormulationError(
            "its constants hold inf or NaN, or it divides by zero. Replace them with finite "
            "numbers. In place of an infinite weight, give the edge a weight of 0 and add Forbid "
            "for it. An infinite limit, as in m.W <= np.inf, is allowed"
        )


def _without_infinite_addends(node: cp.Expression) -> cp.Expression:
    if node.is_constant():
        return cp.Constant(np.nan_to_num(dense(Evaluator({})(node)), posinf=0.0, neginf=0.0))
    if isinstance(node, AddExpression | NegExpression):
        return node.copy([_without_infinite_addends(argument) for argument in node.args])
    return node


def with_finite_limits(low: cp.Expression, high: cp.Expression) -> list[cp.Expression]:
    """Return the sides of ``low ≤ high``, with ``0 ≤ 1`` in each entry whose limit is infinite."""
    excess, at_zero = low - high, _AtZero()
    if not excess.parameters() and (idle := dense(at_zero(excess)) == -np.inf).any():
        finite = _without_infinite_addends(excess)
        if _is_finite(at_zero(finite)):
            return [cp.multiply(1.0 - idle, finite), cp.Constant(1.0 * idle)]
    return [low, high]
