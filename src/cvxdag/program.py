"""A formulation written out in CVXPY."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np

from cvxdag.arrays import Mask
from cvxdag.convex.rescale import Rescaler
from cvxdag.data import Design
from cvxdag.terms.base import Constraint, Penalty, Term
from cvxdag.terms.checks import checked_constraints, checked_expression
from cvxdag.terms.model import Model

if TYPE_CHECKING:
    from cvxdag.formulation import Formulation, Point

FEASIBILITY = 1e-6


class Program:
    """The variables `model`, the expression `objective` and the list `constraints`."""

    def __init__(self, formulation: "Formulation", *, lifted: bool = False) -> None:
        self.model = m = Model(
            formulation.design,
            likelihood=formulation.likelihood,
            offset=formulation.needs_offset,
            lifted=lifted,
        )
        self.objective = sum(s.factor * checked_expression(s.term, m) for s in formulation.summands)
        self.constraints = [
            constraint
            for term in formulation.constraints
            for constraint in checked_constraints(term, m)
        ]
        if m.lifted is not None and (formulation.lower[:, : m.N] >= 0).all():
            self.constraints.append(m.lifted >= 0)

    def problem(self, allowed: Mask | None = None) -> cp.Problem:
        """Return the problem, with W held at zero outside the mask `allowed` (N, N)."""
        constraints = list(self.constraints)
        if allowed is not None:
            causes, effects = np.nonzero(~allowed & ~np.eye(len(allowed), dtype=bool))
            constraints += [self.model.scaled[causes, effects] == 0] if len(causes) else []
        return cp.Problem(cp.Minimize(self.objective), constraints)


def reads_residual(term: Term, design: Design, likelihood: bool) -> bool:
    """Compile a term, which refuses it if it is not convex, and tell if it used the residual."""
    m = Model(design, likelihood=likelihood)
    if isinstance(term, Penalty):
        checked_expression(term, m)
    elif isinstance(term, Constraint):
        checked_constraints(term, m)
    return "residual" in m.touched


def _model_at(formulation: "Formulation", point: "Point") -> Model:
    offset = formulation.needs_offset
    return Model(
        formulation.design,
        likelihood=formulation.likelihood,
        offset=point.offset if offset and point.offset is not None else offset,
        fixed=point.B,
    )


def _minimum(objective: cp.Expression, constraints: Sequence[cp.Constraint]) -> float:
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return float(problem.solve(solver=cp.CLARABEL))
        except cp.SolverError:
            return float(problem.solve(solver=cp.SCS, eps=1e-8, max_iters=10_000))


def evaluate(formulation: "Formulation", point: "Point") -> float:
    """Return the objective at a point, minimised over the variables that it does not fix."""
    m = _model_at(formulation, point)
    objective = sum(part.factor * part.term.expression(m) for part in formulation.summands)
    objective = cp.Constant(0.0) + objective
    # Outside its domain an atom still has a finite value, which means nothing.
    if any(not limit.variables() and not limit.value() for limit in objective.domain):
        return np.inf
    if not objective.variables():
        return float(np.sum(objective.value))
    terms = [term for term in formulation.inseparable if isinstance(term, Constraint)]
    open_ended = [c for term in terms for c in term.constraints(m) if c.variables()]
    rescaler = Rescaler(m)
    objective = rescaler.expression(objective)
    open_ended = [rescaler.constraint(constraint, strict=True) for constraint in open_ended]
    for variable in objective.variables():
        variable.value = variable.project(np.full(variable.shape, float(formulation.likelihood)))
    # Solvers stop at absolute tolerances too, so the objective is brought near 1.
    size = abs(float(np.sum(objective.value)))
    size = size if 0 < size < np.inf and not formulation.likelihood else 1.0
    return size * _minimum(objective / size, open_ended)


def violated(formulation: "Formulation", terms: Sequence[Constraint], point: "Point") -> list[str]:
    """Name the constraints that a point misses by more than the solvers' tolerance."""
    m = _model_at(formulation, point)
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
