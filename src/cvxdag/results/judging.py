"""Holding an answer against the terms and against its bound."""

import math

import numpy as np

from cvxdag.backends.base import OPTIMAL_GAP, Backend, Evidence, Solution
from cvxdag.core.dag import stack, unstack
from cvxdag.errors import BackendError
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point
from cvxdag.results.certificate import Certificate


def checked(
    problem: Formulation, solution: Solution, backend: Backend
) -> tuple[Point, Certificate]:
    """Hold a backend's answer against every term, so that none can be ignored."""
    who = f"the backend {backend.name}"
    if not isinstance(solution, Solution):
        raise BackendError(f"{who} returned a {type(solution).__name__}, not a Solution")
    N, P = problem.N, problem.P
    if np.shape(solution.W) != (N, N) or np.size(solution.A) != P * N * N:
        raise BackendError(f"{who} must return W as {(N, N)} and A as {(P, N, N)}")
    B = stack(np.asarray(solution.W, np.float64), np.asarray(solution.A, np.float64))
    if not np.isfinite(B).all():
        raise BackendError(f"{who} returned weights that are not finite")
    point = Point(B, solution.offset, solution.precision, solution.variables)
    certificate = certificate_of(problem, point, solution.lower_bound, solution.evidence)
    if not certificate.feasible:
        raise BackendError(f"{who} gave an infeasible answer: {certificate.violations[0]}")
    if solution.lower_bound > certificate.objective + OPTIMAL_GAP * abs(certificate.objective):
        raise BackendError(
            f"{who} claims the lower bound {solution.lower_bound:.8g}, which its own answer "
            f"beats with {certificate.objective:.8g}"
        )
    return point, certificate


def certificate_of(
    problem: Formulation, point: Point, bound: float, evidence: Evidence | None
) -> Certificate:
    """Judge a point by every term, and pair it with a lower bound."""
    objective, violations = problem.value(point), problem.violations(point)
    bound = -math.inf if math.isnan(bound) else float(bound)
    W, A = unstack(point.B)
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
