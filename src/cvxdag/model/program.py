"""A formulation written out in CVXPY."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import cvxpy as cp
import numpy as np

from cvxdag.core.arrays import Mask
from cvxdag.errors import FormulationError
from cvxdag.model.rescale import Rescaler
from cvxdag.model.terms.base import Constraint, Penalty, Summand, Term
from cvxdag.model.terms.variables import Model

FEASIBILITY = 1e-6


class Program:
    """The variables `model`, the expression `objective` and the list `constraints`."""

    def __init__(
        self, m: Model, summands: Sequence[Summand], terms: Sequence[Constraint], positive: bool
    ) -> None:
        self.model = m
        self.objective = sum(part.factor * checked_expression(part.term, m) for part in summands)
        self.constraints = [one for term in terms for one in checked_constraints(term, m)]
        if m.lifted is not None and positive:
            self.constraints.append(m.lifted >= 0)

    def problem(self, allowed: Mask | None = None) -> cp.Problem:
        """Return the problem, with W held at zero outside the mask `allowed` (N, N)."""
        constraints = list(self.constraints)
        if allowed is not None:
            causes, targets = np.nonzero(~allowed & ~np.eye(len(allowed), dtype=bool))
            constraints += [self.model.scaled[causes, targets] == 0] if len(causes) else []
        return cp.Problem(cp.Minimize(self.objective), constraints)


def reads_residual(term: Term, m: Model) -> bool:
    """Compile a term, which refuses it if it is not convex, and tell if it used the residual."""
    if isinstance(term, Penalty):
        checked_expression(term, m)
    elif isinstance(term, Constraint):
        checked_constraints(term, m)
    return "residual" in m.touched


def _minimum(objective: cp.Expression, constraints: Sequence[cp.Constraint]) -> float:
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return float(problem.solve(solver=cp.CLARABEL))
        except cp.SolverError:
            return float(problem.solve(solver=cp.SCS, eps=1e-8, max_iters=10_000))


def evaluate(m: Model, summands: Sequence[Summand], terms: Sequence[Constraint]) -> float:
    """Return the objective at the model's point, minimised over the variables left open."""
    objective = sum(part.factor * part.term.expression(m) for part in summands)
    objective = cp.Constant(0.0) + objective
    # Outside its domain an atom still has a finite value, which means nothing.
    if any(not limit.variables() and not limit.value() for limit in objective.domain):
        return np.inf
    if not objective.variables():
        return float(np.sum(objective.value))
    open_ended = [c for term in terms for c in term.constraints(m) if c.variables()]
    rescaler = Rescaler(m)
    objective = rescaler.expression(objective)
    open_ended = [rescaler.constraint(constraint, strict=True) for constraint in open_ended]
    for variable in objective.variables():
        variable.value = variable.project(np.full(variable.shape, float(m.fits_scale)))
    # Solvers stop at absolute tolerances too, so the objective is brought near 1.
    size = abs(float(np.sum(objective.value)))
    size = size if 0 < size < np.inf and not m.fits_scale else 1.0
    return size * _minimum(objective / size, open_ended)


def violated(m: Model, terms: Sequence[Constraint]) -> list[str]:
    """Name the constraints that the model's point misses by more than the solvers' tolerance."""
    found, open_ended, owners = [], [], []
    for term in terms:
        m.touched.clear()
        excess, constraints = 0.0, term.constraints(m)
        # Weights are near 1 as a rule, but residuals have the unit of the data.
        least = 0.0 if m.touched else 1.0
        for constraint in constraints:
            if constraint.variables():
                open_ended.append(constraint)
                owners.append(repr(term))
                continue
            size = max(least, *(float(np.abs(side.value).max()) for side in constraint.args))
            miss = float(np.max(constraint.violation()))
            if not miss <= FEASIBILITY * size:
                excess = max(excess, np.inf if np.isnan(miss) else miss)
        if excess:
            found.append(f"{term!r} is violated by {excess:.3g}")
    if open_ended and _minimum(cp.Constant(0.0), open_ended) == np.inf:
        found.append(f"{', '.join(dict.fromkeys(owners))} cannot be met at these weights")
    return found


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
