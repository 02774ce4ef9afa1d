"""Fits that are repeated many times, and so skip the checks and most of the search."""

from cvxdag.backends.multipliers.backend import Multipliers
from cvxdag.backends.orderings.single_moves import improve
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import stack
from cvxdag.data.metadata import Metadata
from cvxdag.graph.graph import Graph
from cvxdag.inference.pruning.refit import Refitter
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

_EFFORT = 0.1


def low_effort_fit(
    problem: Formulation, run: Run, order: Ints | None = None, start: Floats | None = None
) -> tuple[Point, Ints | None]:
    """Minimise with a short search over orderings. Return the minimiser and its ordering.

    A separable problem searches on from an `order`, and from coefficients (N, D) if they are given.
    """
    if order is None or problem.columns is None:
        solution = Multipliers(effort=_EFFORT).solve(problem, run)
        return Point(stack(solution.W, solution.A), solution.offset), solution.order
    found = improve(problem.columns, order, start, _EFFORT, run)
    return Point(found.coefficients, problem.columns.offset(found.coefficients)), found.order


def pruned_graph(problem: Formulation, minimiser: Point) -> Graph:
    """Return the graph that a result would report for a minimiser."""
    return Refitter(Metadata.of(problem.design), problem, minimiser).by_evidence()
