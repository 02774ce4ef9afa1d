"""Asking a term for its CVXPY form, and refusing it by name if that cannot be solved."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdag.errors import FormulationError
from cvxdag.model.compiler.graph_terms import GraphParts
from cvxdag.model.compiler.nonfinite import refuse_nonfinite
from cvxdag.model.compiler.replay import trees_of
from cvxdag.model.compiler.trees import Evaluator, nodes, substituted
from cvxdag.model.terms.base import Constraint, Penalty, Term
from cvxdag.model.terms.variables import Model

_REFUSED = {
    "indicator": "state its constraints as Constraint(lambda m: ...)",
    "perspective": "write it with quad_over_lin, rel_entr or a norm",
    "SuppFuncAtom": "write the support function out, such as a dual norm",
    "PartialProblem": "write the inner objective itself: a term's variables are minimised over",
    "FiniteSet": "solve one problem for each of its values",
}
_PUBLIC_NAMES = {"SuppFuncAtom": "suppfunc", "PartialProblem": "partial_optimize"}


@contextmanager
def naming_term(term: Term) -> Iterator[None]:
    try:
        yield
    except FormulationError as error:
        raise type(error)(f"{term!r}: {error}") from None
    except Exception as error:
        raise FormulationError(f"{term!r} failed: {type(error).__name__}: {error}") from error


def _is_symmetric(matrix: cp.Expression) -> bool:
    """Try an affine matrix at a random point, since CVXPY cannot see that W + Wᵀ is symmetric."""
    if matrix.is_symmetric():
        return True
    generator = np.random.default_rng(0)
    point = {v.id: v.project(generator.uniform(0.5, 1.5, v.shape)) for v in matrix.variables()}
    value = Evaluator(point)(matrix)
    return bool(np.abs(value - value.T).max() <= 1e-9 * np.abs(value).max())


def _refuse_unsolvable(*trees: Any) -> None:
    for node in nodes(*trees):
        if (name := type(node).__name__) in _REFUSED:
            spelled = _PUBLIC_NAMES.get(name, name)
            raise FormulationError(f"cvxdag cannot take {spelled}: {_REFUSED[name]}")
        if isinstance(node, cp.Variable) and (
            node.attributes["boolean"] or node.attributes["integer"]
        ):
            raise FormulationError(
                f"{node.name()} is a Boolean or integer variable, and terms must be convex. Use a "
                "variable between 0 and 1, or a penalty such as L1"
            )
        if isinstance(node, cp.log_det) and not _is_symmetric(node.args[0]):
            raise FormulationError(
                "cp.log_det is given a matrix that is not symmetric. CVXPY would read only its "
                "symmetric part, which is another function: for sI - W it allows only the empty "
                "graph. Acyclic() is the valid form of that constraint"
            )


def with_frozen_values(term: Term, trees: Sequence[Any]) -> list[Any]:
    """Put into a frozen term's trees the values that its Parameters had."""
    parameters = [one for tree in trees for one in tree.parameters()] if term._frozen else []
    swaps = {id(p): cp.Constant(term._frozen[p.id]) for p in parameters if p.id in term._frozen}
    return [substituted(tree, swaps) for tree in trees] if swaps else list(trees)


def checked_parts(term: Term, m: Model) -> GraphParts:
    """Return a term's expression or its constraints, with what is about the graph set apart."""
    if isinstance(term, Constraint):
        return _checked_constraints(term, m)
    assert isinstance(term, Penalty)
    return _checked_expression(term, m)


def checked_constraints(term: Constraint, m: Model) -> list[cp.Constraint]:
    """Return a term's constraints on the weights."""
    return checked_parts(term, m).rest


def _checked_expression(term: Penalty, m: Model) -> GraphParts:
    """Return the expression of a term of the objective, if it is scalar and convex."""
    with naming_term(term):
        (expression,) = trees_of(term, m)
        if isinstance(expression, int | float) and not isinstance(expression, bool):
            expression = cp.Constant(expression)
        if not isinstance(expression, cp.Expression):
            raise FormulationError(f"it gives a {type(expression).__name__}, not an expression")
        if not expression.is_scalar():
            raise FormulationError(f"it has the shape {expression.shape}, and must be a scalar")
        expression = cp.sum(expression) if expression.ndim else expression
        parts = GraphParts(with_frozen_values(term, [expression]), m)
        if not expression.is_convex():
            raise FormulationError(
                f"it is not DCP: CVXPY finds its curvature {expression.curvature.lower()}, and a "
                "term of the objective must be convex. A concave penalty can be minimised by "
                "reweighting: see formulations/reweighted.py"
            )
        _refuse_unsolvable(expression)
        refuse_nonfinite(parts.rest)
        return parts


def _checked_constraints(term: Constraint, m: Model) -> GraphParts:
    """Return the CVXPY constraints of a term, if they are convex."""
    with naming_term(term):
        constraints = trees_of(term, m)
        for constraint in constraints:
            if not isinstance(constraint, cp.Constraint):
                raise FormulationError(f"it gives a {type(constraint).__name__}, not a constraint")
        parts = GraphParts(with_frozen_values(term, constraints), m)
        if not all(constraint.is_dcp() for constraint in constraints):
            raise FormulationError(
                "it is not DCP: a constraint must be convex <= concave, or affine == affine"
            )
        _refuse_unsolvable(*constraints)
        refuse_nonfinite(parts.rest)
        return parts
