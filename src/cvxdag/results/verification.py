"""Checking a backend's solution against the constraints and against its own lower bound."""

import math

import numpy as np

from cvxdag.backends.base import OPTIMAL_GAP, ROUNDING, Backend, Evidence, Solution, gap_floor
from cvxdag.backends.convex.no_minimum import raise_if_no_minimum, unbounded_error
from cvxdag.backends.run import NOT_CONVERGED, REFIT_NOT_CONVERGED
from cvxdag.core.dag import stack, unstack
from cvxdag.core.findings import Finding
from cvxdag.errors import BackendError
from cvxdag.model.accuracy import objective_at, raise_if_exact_fit
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point
from cvxdag.results.certificate import Certificate


def verify_solution(
    problem: Formulation, solution: Solution, backend: Backend
) -> tuple[Point, Certificate]:
    """Recompute a solution's objective and feasibility, so that no backend can ignore a term."""
    who = f"the backend {backend.name}"
    if not isinstance(solution, Solution):
        raise BackendError(f"{who} returned a {type(solution).__name__}, not a Solution")
    N, P = problem.N, problem.P
    if np.shape(solution.W) != (N, N) or np.size(solution.A) != P * N * N:
        raise BackendError(f"{who} must return W as {(N, N)} and A as {(P, N, N)}")
    B = stack(np.asarray(solution.W, np.float64), np.asarray(solution.A, np.float64), copy=False)
    if not np.isfinite(B).all():
        raise BackendError(f"{who} returned weights that are not finite")
    point = Point(B, solution.offset, solution.precision, solution.variables)
    certificate = certificate_of(problem, point, solution.lower_bound, solution.evidence, who)
    if not certificate.feasible:
        raise BackendError(f"{who} gave an infeasible answer: {certificate.violations[0]}")
    if certificate.objective == -math.inf:
        raise unbounded_error(problem)
    if not math.isfinite(certificate.objective):
        raise BackendError(
            f"{who} gave an answer at which the objective is {certificate.objective}"
        )
    raise_if_no_minimum(problem, point)
    if not problem.inseparable and problem.partial_columns is not None:
        raise_if_exact_fit(problem.partial_columns, B)
    return point, certificate


def unproved_warning(stopped: str) -> Finding:
    """Say why an answer is not proved, given the `Solution.stopped` of its backend."""
    if stopped == ROUNDING:
        return Finding.of(
            "rounding",
            (),
            "double precision cannot carry a proof here, so the bound was lowered by what rounding "
            "could have added. Some series are almost fixed by the rest, as under a steep trend or "
            "a high level, or with few rows and no penalty. Difference or detrend them, fit an "
            "intercept, or add an L1 penalty",
        )
    if stopped in (NOT_CONVERGED, REFIT_NOT_CONVERGED):
        what = "the objective" if stopped == NOT_CONVERGED else "the refit on the reported edges"
        return Finding.of(
            "cut short",
            (),
            f"the solvers did not converge: none could show that {what} is at its minimum, so the "
            "weights may be inaccurate. There may be no minimum, or the terms may differ hugely in "
            "size. Rescale the data, or add a penalty or bounds",
        )
    text = (
        f"the run was cut short ({stopped}); the graph is a valid DAG, but may not be the best one"
    )
    return Finding.of("cut short", (), text)


def certificate_of(
    problem: Formulation,
    point: Point,
    bound: float,
    evidence: Evidence | None,
    who: str = "the search",
) -> Certificate:
    """Evaluate a point under every term, and pair it with the lower bound that `who` found."""
    objective, violations = objective_at(problem, point), problem.violations(point)
    bound = -math.inf if math.isnan(bound) else float(bound)
    slack = OPTIMAL_GAP * max(abs(objective), gap_floor(problem.separable))
    if not violations and bound > objective + slack:
        raise BackendError(
            f"{who} claims the lower bound {bound:.8g}, which an answer that passes for feasible "
            f"beats with {objective:.8g}. Either that bound is wrong, or the answer gains by "
            "breaking a constraint within its tolerance: state the constraint in larger units"
        )
    W, A = unstack(point.coefficients)
    return Certificate(
        objective=objective,
        lower_bound=bound if violations else min(bound, objective),
        violations=tuple(violations),
        names=problem.names,
        W=W,
        A=A,
        evidence=evidence,
        _formulation=problem,
        _point=point,
    )
