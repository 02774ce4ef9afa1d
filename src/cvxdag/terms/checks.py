"""Compiling one term to CVXPY, and refusing it by name if the result is not convex."""

from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
import numpy as np

from cvxdag.errors import FormulationError
from cvxdag.terms.base import Constraint, Penalty, Term
from cvxdag.terms.model import Model


@contextmanager
def _blaming(term: Term) -> Iterator[None]:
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
    variables = matrix.variables()
    before = [variable.value for variable in variables]
    for variable in variables:
        variable.value = variable.project(generator.uniform(0.5, 1.5, variable.shape))
    value = matrix.value
    for variable, old in zip(variables, before, strict=True):
        variable.value = old
    return value is not None and np.abs(value - value.T).max() <= 1e-9 * np.abs(value).max()


def _refuse_asymmetric_log_det(node: cp.Expression | cp.Constraint) -> None:
    if isinstance(node, cp.log_det) and not _is_symmetric(node.args[0]):
        raise FormulationError(
            "cp.log_det is given a matrix that is not symmetric. CVXPY would read only its "
            "symmetric part, which is another function: for sI - W it allows only the empty "
            "graph. Acyclic() is the valid form of that constraint"
        )
    for argument in node.args:
        _refuse_asymmetric_log_det(argument)


def checked_expression(term: Penalty, m: Model) -> cp.Expression:
    """Return the expression of a term of the objective, if it is scalar and convex."""
    with _blaming(term):
        expression = term.expression(m)
        if isinstance(expression, int | float) and not isinstance(expression, bool):
            expression = cp.Constant(expression)
        if not isinstance(expression, cp.Expression):
            raise FormulationError(f"it gives a {type(expression).__name__}, not an expression")
        if not expression.is_scalar():
            raise FormulationError(f"it has the shape {expression.shape}, and must be a scalar")
        if not expression.is_convex():
            raise FormulationError(
                f"it is not DCP: CVXPY finds its curvature {expression.curvature.lower()}, and a "
                "term of the objective must be convex"
            )
        _refuse_asymmetric_log_det(expression)
        return cp.sum(expression) if expression.ndim else expression


def checked_constraints(term: Constraint, m: Model) -> list[cp.Constraint]:
    """Return the CVXPY constraints of a term, if they are convex."""
    with _blaming(term):
        constraints = list(term.constraints(m))
        for constraint in constraints:
            if not isinstance(constraint, cp.Constraint):
                raise FormulationError(f"it gives a {type(constraint).__name__}, not a constraint")
            if not constraint.is_dcp():
                raise FormulationError(
                    "it is not DCP: a constraint must be convex <= concave, or affine == affine"
                )
            _refuse_asymmetric_log_det(constraint)
        return constraints
