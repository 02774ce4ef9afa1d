"""Margins for any formulation: a branch and bound for each edge, left out or reversed."""

import math
from dataclasses import replace

import numpy as np

from cvxdag.backends.convex.branch_and_bound import BranchAndBound
from cvxdag.backends.convex.incumbents import Incumbent, as_incumbent, polished_incumbent
from cvxdag.backends.convex.masked import MaskedProblem, objective_size
from cvxdag.backends.margin_bounds import WITHOUT, MarginBounds, all_but
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Ints
from cvxdag.core.dag import precedes
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point


def _best_in_order(plain: MaskedProblem, order: Ints, run: Run) -> Incumbent | None:
    """Return the best DAG in one ordering, if there is one."""
    point = plain.solve(precedes(order), run).point
    if point is None:
        return None
    found = polished_incumbent(plain.formulation, precedes(order), point, plain.size or 1.0)
    return None if found is None else replace(found, order=order)


def narrow(problem: Formulation, rivals: MarginBounds, point: Point, order: Ints, run: Run) -> None:
    """Narrow all the bounds in `rivals`, starting from a good `point` and its `order` (N,).

    Each search gets an equal share of the time that is left, and unfinished ones go on in turn.
    """
    size = objective_size(problem, point)
    whole = MaskedProblem(problem, size)
    if not math.isclose(rivals.least, rivals.most, rel_tol=1e-6):
        tree = BranchAndBound(whole, as_incumbent(problem, point))
        tree.search(run.part(run.remaining / 2))
        rivals.least = max(rivals.least, min(tree.lower_bound, rivals.most))
        if tree.best is not None and tree.best.order is not None:
            rivals.most, order = min(rivals.most, tree.best.value), tree.best.order
    waiting: list[tuple[tuple[int, int, int, int], BranchAndBound | None]]
    waiting = [(question, None) for question in rivals.questions()]
    while waiting and not run.stopped:
        part = run.part(run.remaining / len(waiting))
        question, search = waiting.pop(0)
        kind, edge, i, j = question
        if search is None and kind == WITHOUT:
            fewer = MaskedProblem(problem, size, support=all_but(problem, i, j))
            search = BranchAndBound(fewer, _best_in_order(fewer, order, run))
        elif search is None:
            places = np.argsort(order).astype(np.float64)
            places[j] = places[i] - 0.5
            first = _best_in_order(whole, np.argsort(places), run)
            search = BranchAndBound(whole, first, pair=(j, i))
        if search.search(part) == "time limit":
            waiting.append((question, search))
        rivals.lower[kind, edge] = search.lower_bound
        if search.best is not None:
            rivals.upper[kind, edge] = search.best.value
