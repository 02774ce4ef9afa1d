"""The best lower bound that a problem's size and the time allow."""

import math
from dataclasses import dataclass

from cvxdag.backends.auto import exact_choice
from cvxdag.backends.registry import named
from cvxdag.bounds.evidence import Evidence
from cvxdag.bounds.logdet import separable_part
from cvxdag.bounds.tighten import tighten
from cvxdag.formulation import Formulation
from cvxdag.run import Run

USUAL_SECONDS = 30.0
_CONIC_MOST = 12


@dataclass(frozen=True)
class Bound:
    """A lower bound on the optimum, and its evidence."""

    value: float = -math.inf
    evidence: Evidence | None = None


def log_det_bound(problem: Formulation, upper: float, run: Run) -> Bound:
    """Return the bound for any size, from the terms that separate by effect.

    `upper` is the objective of a feasible DAG, or inf.
    """
    columns = separable_part(problem)
    if columns is None:
        return Bound()
    evidence = tighten(columns, upper, run)
    relaxation = evidence.relaxation(columns)
    return Bound() if relaxation is None else Bound(relaxation.bound, evidence)


def best_bound(problem: Formulation, upper: float, run: Run) -> Bound:
    """Try for a proof if the problem is small, and otherwise return the log-det bound."""
    seconds = USUAL_SECONDS if math.isinf(run.time_limit) else run.time_limit
    run = run.part(seconds)
    choice = exact_choice(problem, seconds)
    # The search over subsets starts from the log-det bound by itself.
    bounds = [] if choice and problem.columns else [log_det_bound(problem, upper, run)]
    backend = choice.backend if choice else None
    if backend is None and problem.columns is None and problem.N <= _CONIC_MOST:
        backend = named("conic")
    if backend is not None and not backend.refusal(problem):
        solution = backend.solve(problem, run)
        bounds.append(Bound(solution.lower_bound, solution.evidence))
    return max(bounds, key=lambda bound: bound.value)
