"""The proof for a cone program in each target: a first answer, then the search of a table."""

import math
from dataclasses import replace

import numpy as np

from cvxdag.backends.base import OPTIMAL_GAP, ROUNDING, Solution
from cvxdag.backends.multipliers.backend import Multipliers
from cvxdag.backends.run import Run
from cvxdag.backends.subsets.recheck import SubsetEvidence
from cvxdag.backends.subsets.score_table import ScoreTable
from cvxdag.core.dag import precedes, stack, unstack
from cvxdag.errors import BackendError, InfeasibleError
from cvxdag.model.convex.problem import ConvexProblem
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

# A quick proof is given up after as many solves as usually take this long.
_QUICK_SECONDS = 5.0


def _value(formulation: Formulation, point: Point | None) -> float:
    """Return the objective at a point, or inf if it is not feasible."""
    return math.inf if point is None or formulation.violations(point) else formulation.value(point)


def prove_cones(formulation: Formulation, run: Run, *, quick: bool = False) -> Solution:
    """Return the best DAG with its bound. A `quick` search ends after a fixed number of solves."""
    problem, best, upper, failure = formulation.separable, None, math.inf, None
    assert isinstance(problem, ConvexProblem)
    try:
        best = Multipliers().solve(formulation, run.part(run.remaining / 2))
        first = Point(stack(best.W, best.A), best.offset, best.precision, best.variables)
        upper = _value(formulation, first)
    except BackendError as error:
        failure = error

    def within(share: float) -> float:
        return upper - share * max(abs(upper), problem.gap_floor) if upper < math.inf else upper

    table, most_solves = ScoreTable(problem), _QUICK_SECONDS / problem.solve_seconds
    found = table.search(run, within(0.01 * OPTIMAL_GAP), most_solves if quick else math.inf)
    if found.cost is not None:
        point = problem.point(precedes(found.order), lambda: run.remaining)
        if (value := _value(formulation, point)) < upper and point is not None:
            upper, best = (
                value,
                Solution(
                    *unstack(point.coefficients),
                    history=best.history if best else (),
                    offset=point.offset,
                    order=found.order,
                    precision=point.precision,
                    variables=point.variables,
                ),
            )
    if upper == found.bound == math.inf:
        raise InfeasibleError("no DAG meets the constraints: every ordering fails for some series")
    if best is None:
        raise failure or AssertionError
    # An answer can meet the constraints within their tolerance where none meets them exactly.
    bound = found.bound if found.bound < math.inf else -math.inf
    stopped = None
    if bound < within(OPTIMAL_GAP):
        stopped = run.stopped or (best.stopped if found.cost is None else ROUNDING)
    if bound == -math.inf:
        return replace(best, stopped=stopped)
    N, zero = problem.N, np.zeros((problem.N, problem.D))
    evidence = SubsetEvidence(zero[:, :N], zero[:, :N], zero, np.ones(N), bound)
    return replace(best, lower_bound=bound, evidence=evidence, stopped=stopped)
