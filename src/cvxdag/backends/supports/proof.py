"""Proofs and margins for a `BestSubsetProblem`."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cvxdag.backends.base import OPTIMAL_GAP, ROUNDING, Solution
from cvxdag.backends.logdet.tighten import tighten
from cvxdag.backends.margin_bounds import WITHOUT, MarginBounds
from cvxdag.backends.run import Run
from cvxdag.backends.supports.listing import Choices, Entries, Listing
from cvxdag.backends.supports.recheck import SupportEvidence, well_conditioned
from cvxdag.backends.supports.selection import Menu, Selection
from cvxdag.core.dag import stack, unstack
from cvxdag.kernels.compiler import in_threads
from cvxdag.model.best_subset.problem import BestSubsetProblem

# A quick proof takes about a second: this much work for the lists, and this many nodes.
_QUICK_WORK, _QUICK_NODES = 2e9, 300
# A recheck takes about this many times as long as the lists.
_RECHECK = 100


def proof_sizes(problem: BestSubsetProblem) -> dict[float, int]:
    """Return what `SeparableProblem.proof_sizes` describes."""
    if len(problem.limits.tied_room):
        sizes = {0: 12, 10: 15, 60: 18}
    else:
        sizes = {0: 20, 10: 25, 60: 28, 300: 29}
    # The lists grow with the number of regressors, far faster than the time limit does.
    return {seconds: min(N, 3 * N // (problem.design.P + 1)) for seconds, N in sizes.items()}


def _advance(listings: list[Listing], run: Run, memory: float, work: float = math.inf) -> bool:
    """Work on all the lists, within the `memory` and the `work` in all. Tell if they are done."""
    share = 1 / len(listings)

    def advance(listing: Listing) -> None:
        if sum(one.work for one in listings) < work:
            listing.advance(run, share * memory, min(4 * share, 1.0) * work)
        run.report("supports", share * sum(one.done for one in listings))

    in_threads(advance, listings)
    return all(one.done for one in listings)


def _tolerance(problem: BestSubsetProblem, objective: float) -> float:
    return OPTIMAL_GAP * max(abs(objective), problem.gap_floor)


def _select(
    problem: BestSubsetProblem, choices: list[Choices], lists: list[Entries], upper: float
) -> Selection:
    """Set up the choice among the lists, for graphs with an objective below `upper`."""
    menu = Menu.of(choices, lists, problem.limits.tied_room)
    tolerance = 0.1 * _tolerance(problem, upper if upper < math.inf else 0.0)
    return Selection(menu, upper - problem.graph.constant + tolerance, 2 * tolerance)


def _solution(problem: BestSubsetProblem, lists: list[Entries], selection: Selection) -> Solution:
    """Fit the weights of the best graph that a selection has found."""
    assert selection.best is not None
    order, places = selection.best
    support = np.array([lists[j].supports[at] for j, at in sorted(zip(order, places, strict=True))])
    B = problem.weights_on(support)
    return Solution(*unstack(B), offset=problem.offset(B), order=order)


def _objective(problem: BestSubsetProblem, solution: Solution) -> float:
    return problem.objective(stack(solution.W, solution.A))


def _from_lists(
    problem: BestSubsetProblem,
    listings: list[Listing],
    first: Solution | None,
    run: Run,
    nodes: float,
) -> Solution | None:
    """Choose among complete lists, in at most some `nodes`, a graph that beats the `first`."""
    lists, found = [one.entries() for one in listings], [first] if first else []
    upper = _objective(problem, first) if first else math.inf
    selection = _select(problem, [one.choices for one in listings], lists, upper)
    finished = selection.search(run, nodes)
    if selection.best is not None:
        found.insert(0, _solution(problem, lists, selection))
    if not found:
        return None
    best = min(found, key=partial(_objective, problem))
    upper, bound = _objective(problem, best), selection.lower_bound + problem.graph.constant
    evidence = SupportEvidence(np.array(selection.splits), np.array(selection.prices))
    loose = finished and upper - bound > 0.3 * _tolerance(problem, upper)
    if loose or not all(map(well_conditioned, problem.lassos)):
        # Loose bounds differ between the two methods, so the recheck's bound counts.
        bound = min(bound, evidence.bound(problem, listings, run))
    stopped = run.stopped or (ROUNDING if finished else None)
    return replace(best, lower_bound=bound, evidence=evidence, stopped=stopped)


def prove(
    problem: BestSubsetProblem,
    search: Callable[[Run], Solution],
    run: Run,
    memory: float,
    *,
    quick: bool = False,
) -> Solution:
    """Return the best graph with its proof, or else the best that was found with a valid bound.

    A `quick` attempt gives up after about a second of work, and is then not said to have stopped.
    """
    listings, first = [Listing(problem, j) for j in range(problem.N)], None
    work = _QUICK_WORK / (1 if all(map(well_conditioned, problem.lassos)) else _RECHECK)
    listed = _advance(listings, run.part(run.remaining / 4), memory, work)
    # The search gives a fallback and a cutoff, which an easy proof does not need.
    if not listed or proof_sizes(problem)[0] < problem.N:
        first = search(run.part(run.remaining / 3))
    if not (listed or quick):
        listed = _advance(listings, run, memory)
    nodes = _QUICK_NODES if quick else math.inf
    best = _from_lists(problem, listings, first, run, nodes) if listed else None
    if best is None:
        stopped = run.stopped or (ROUNDING if listed else None if quick else "memory limit")
        best = first = replace(first or search(run), stopped=stopped)
    upper = _objective(problem, best)
    if upper - best.lower_bound <= _tolerance(problem, upper):
        return replace(best, stopped=None)
    if first is None and _objective(problem, other := search(run)) < upper:
        # The loose bounds have hidden a better graph.
        best = replace(
            other, lower_bound=best.lower_bound, evidence=best.evidence, stopped=best.stopped
        )
    if problem.relaxation:
        split, relaxation = tighten(problem.relaxation, upper, run)
        if relaxation.bound > best.lower_bound:
            return replace(best, lower_bound=relaxation.bound, evidence=split)
    return best


def narrow(problem: BestSubsetProblem, rivals: MarginBounds, run: Run, memory: float) -> None:
    """Bound every rival of a best-subset problem, by one selection for each."""
    listings, constant = [Listing(problem, j) for j in range(problem.N)], problem.graph.constant
    if not _advance(listings, run, memory):
        return
    choices, lists = [one.choices for one in listings], [one.entries() for one in listings]

    def solved(lists: list[Entries]) -> tuple[float, float]:
        """Return bounds on the least objective among some lists."""
        selection = _select(problem, choices, lists, math.inf)
        selection.tolerance = 0.2 * _tolerance(problem, rivals.most)
        selection.search(run)
        found = selection.best and _solution(problem, lists, selection)
        return selection.lower_bound + constant, _objective(problem, found) if found else math.inf

    least, most = solved(lists)
    rivals.least, rivals.most = max(rivals.least, least), min(rivals.most, most)
    for kind, edge, i, j in rivals.questions():
        changed = list(lists)
        if kind == WITHOUT:
            fewer = Listing(problem, j, without=i)
            if not _advance([fewer], run, memory):
                return
            changed[j] = fewer.entries()
        else:
            changed[i] = replace(lists[i], after=1 << j)
        rivals.lower[kind, edge], rivals.upper[kind, edge] = solved(changed)
