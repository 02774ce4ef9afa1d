"""Fits that are repeated many times, and so skip the checks and most of the search."""

from cvxdag.backends.multipliers.backend import Multipliers
from cvxdag.backends.run import Run
from cvxdag.core.dag import stack
from cvxdag.data.metadata import Metadata
from cvxdag.graph.graph import Graph
from cvxdag.inference.pruning.refit import Refitter
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

EFFORT = 0.1


def low_effort_fit(problem: Formulation, run: Run) -> Point:
    """Minimise with a short search over orderings, and with no checks or warnings."""
    solution = Multipliers(effort=EFFORT).solve(problem, run)
    return Point(stack(solution.W, solution.A), solution.offset)


def pruned_graph(problem: Formulation, minimiser: Point) -> Graph:
    """Return the graph that a result would report for a minimiser."""
    return Refitter(Metadata.of(problem.design), problem, minimiser).by_evidence()
