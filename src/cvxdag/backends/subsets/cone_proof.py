"""The proof for a cone program in each target: a first answer, then the search of a table."""

import math
from dataclasses import replace

import numpy as np

from cvxdag.backends.base import OPTIMAL_GAP, ROUNDING, Solution
from cvxdag.backends.conic import Conic
from cvxdag.backends.multipliers.backend import Multipliers
from cvxdag.backends.run import Run
from cvxdag.backends.subsets.recheck import SubsetEvidence
from cvxdag.backends.subsets.score_table import ScoreTable
from cvxdag.core.arrays import Ints
from cvxdag.core.dag import precedes, stack, unstack
from cvxdag.errors import BackendError, InfeasibleError
from cvxdag.model.convex.problem import ConvexProblem
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

# A quick proof is given up after as many solves as usually take this long, or the second number.
_QUICK_SECONDS, _QUICK_SOLVES = 3.0, 200
# Up to this size, branch and bound is tried where the table's bounds are too loose.
_BRANCHED = 5


def prove_cones(formulation: Formulation, run: Run, *, quick: bool = False) -> Solution:
    """Return the best DAG with its bound. A `quick` search ends after a fixed number of solves."""
    problem = formulation.separable
    assert isinstance(problem, ConvexProblem)
    answers, failure = [], BackendError("subsets found no DAG that meets the constraints")
    try:
        answers.append(Multipliers().solve(formulation, run.part(run.remaining / 2)))
    except BackendError as error:
        failure = error
    if answers and run.stopped:
        return replace(answers[0], stopped=run.stopped)
    values = [_value(formulation, answer) for answer in answers]

    def within(share: float) -> float:
        upper = min(values, default=math.inf)
        return upper - share * max(abs(upper), problem.gap_floor) if upper < math.inf else upper

    most = max(_QUICK_SECONDS / problem.solve_seconds, _QUICK_SOLVES) if quick else math.inf
    enough = within(0.01 * OPTIMAL_GAP)
    bound, order, cost = ScoreTable(problem).search(run, enough, most)
    finished = cost is not None or bound >= enough
    if cost is not None and (exact := _in_order(problem, order, run)):
        answers.append(replace(exact, history=answers[0].history if answers else ()))
        values.append(_value(formulation, exact))
    if bound == within(0.0) == math.inf:
        raise InfeasibleError("no DAG meets the constraints: every ordering fails for some series")
    if not answers:
        raise failure
    best = replace(answers[int(np.argmin(values))], stopped=None)
    bound -= _doubt(formulation, best)
    if bound < within(OPTIMAL_GAP):
        best = replace(best, stopped=run.stopped or (ROUNDING if finished else answers[0].stopped))
    if best.stopped == ROUNDING and problem.N <= _BRANCHED and not Conic().refusal(formulation):
        other = Conic().solve(formulation, run)
        values.append(_value(formulation, other))
        if not other.stopped and values[-1] >= other.lower_bound >= within(OPTIMAL_GAP):
            return other
    # An answer can meet the constraints within their tolerance where none meets them exactly.
    if not math.isfinite(bound):
        return best
    N, zero = problem.N, np.zeros((problem.N, problem.D))
    evidence = SubsetEvidence(zero[:, :N], zero[:, :N], zero, np.ones(N), bound)
    return replace(best, lower_bound=bound, evidence=evidence)


def _value(formulation: Formulation, answer: Solution) -> float:
    """Return the objective of an answer, or inf if it is not feasible."""
    point = Point(stack(answer.W, answer.A), answer.offset, answer.precision, answer.variables)
    return math.inf if formulation.violations(point) else formulation.value(point)


def _doubt(formulation: Formulation, answer: Solution) -> float:
    """Return how far rounding may have moved an answer's squares, which a Gram matrix gives."""
    if (columns := formulation.partial_columns) is None:
        return 0.0
    squares = columns.doubts(stack(answer.W, answer.A))
    precision = 1.0 if answer.precision is None else answer.precision
    return float(columns.weight @ (squares * precision**2) / 2)


def _in_order(problem: ConvexProblem, order: Ints, run: Run) -> Solution | None:
    """Return the minimiser for an ordering, if the solver finds it."""
    if (point := problem.point(precedes(order), lambda: run.remaining)) is None:
        return None
    return Solution(
        *unstack(point.coefficients),
        offset=point.offset,
        order=order,
        precision=point.precision,
        variables=point.variables,
    )
