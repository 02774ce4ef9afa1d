"""The best lower bound that a problem's size and the time allow."""

import math
from dataclasses import dataclass

from cvxdag.backends.base import Evidence
from cvxdag.backends.choice import exact_choice, named
from cvxdag.backends.logdet.bound import separable_part
from cvxdag.backends.logdet.tighten import tighten
from cvxdag.backends.run import Run
from cvxdag.model.formulation import Formulation

USUAL_SECONDS = 30.0
_MOST_TRIED = 12


@dataclass(frozen=True)
class Bound:
    """A lower bound on the optimum, and its evidence."""

    value: float = -math.inf
    evidence: Evidence | None = None


def log_det_bound(problem: Formulation, upper: float, run: Run) -> Bound:
    """Return the bound for any size, from the terms that have a column form.

    `upper` is the objective of a feasible DAG, or inf.
    """
    columns = separable_part(problem)
    if columns is None:
        return Bound()
    evidence, relaxation = tighten(columns, upper, run)
    return Bound(relaxation.bound, evidence)


def best_bound(problem: Formulation, upper: float, run: Run) -> Bound:
    """Try for a proof if the problem is small, and otherwise return the log-det bound."""
    seconds = USUAL_SECONDS if math.isinf(run.time_limit) else run.time_limit
    run = run.part(seconds)
    choice = exact_choice(problem, seconds)
    backend = choice.backend if choice else None
    if backend is None and problem.N <= _MOST_TRIED:
        backend = named("conic" if named("subsets").refusal(problem) else "subsets")
    # The search over subsets of a lasso starts from the log-det bound by itself.
    included = backend is named("subsets") and problem.columns is not None
    bounds = [] if included else [log_det_bound(problem, upper, run)]
    if backend is not None and not backend.refusal(problem):
        solution = backend.solve(problem, run)
        bounds.append(Bound(solution.lower_bound, solution.evidence))
    return max(bounds, key=lambda bound: bound.value)
