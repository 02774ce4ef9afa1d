"""The solver for formulations with terms about the graph."""

import numpy as np

from cvxdag.backends.base import Solution
from cvxdag.backends.multipliers.outer import Outcome
from cvxdag.backends.multipliers.path_separable import SeparablePath, first_ordering
from cvxdag.backends.multipliers.settings import Settings
from cvxdag.backends.orderings.single_moves import OrderSolution, improve_patiently, screened, sweep
from cvxdag.backends.orderings.tied_limits import search_under_tied_limits
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import lag_zero, unstack
from cvxdag.core.memory import require_memory
from cvxdag.kernels.arrange import read_order
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.lasso.problem import LassoProblem


def search_best_subsets(
    problem: BestSubsetProblem, s: float, settings: Settings, run: Run, start: Floats | None = None
) -> Solution:
    """Find a good DAG that keeps every limit, even when the run stops.

    `start` (N, D) is the answer to a neighbouring problem.
    """
    N, effort, found = problem.N, settings.effort, []
    size = 8 * N * (problem.D + problem.memo_size)
    require_memory(size, f"counting the edges of {N:,} series", "Use an L1 penalty, or fewer lags.")
    if start is not None:
        order = read_order(lag_zero(start), problem.spread[:N], lag_zero(problem.required))
        found.append(_search_from(problem, order, start, effort, run))
        # A start with far fewer edges than the answer has said too little about the ordering.
        if np.count_nonzero(found[0].coefficients[:, :N]) <= 1.5 * np.count_nonzero(start[:, :N]):
            return _solution(problem, found[0], Outcome((), None), run)
    order, iterate, outcome = first_ordering(problem.guide, s, settings, run)
    if effort > 0:
        order = screened(problem.guide, order, iterate, run)
    if effort > 0 and not len(problem.limits.tied_room) and (sample := problem.sample):
        found.append(sweep(problem, _search_from(sample, order, None, effort, run), run))
    else:
        found.append(_search_from(problem, order, None, effort, run))
    return _solution(problem, min(found, key=lambda one: one.objective), outcome, run)


def _search_from(
    problem: BestSubsetProblem, order: Ints, start: Floats | None, effort: float, run: Run
) -> OrderSolution:
    if len(problem.limits.tied_room):
        return search_under_tied_limits(problem, order, effort, run)
    return improve_patiently(problem, order, start, effort, run)


def _solution(
    problem: BestSubsetProblem, best: OrderSolution, outcome: Outcome, run: Run
) -> Solution:
    # The search weights the recordings by their rows, and the answer is their plain mean.
    B = problem.weights_on(best.coefficients != 0) if len(problem.shares) > 1 else best.coefficients
    return Solution(
        *unstack(B),
        history=outcome.history,
        stopped=outcome.stopped or run.stopped,
        offset=problem.offset(B),
        order=best.order,
    )


class BestSubsetPath(SeparablePath):
    """A search over orderings, in which each target chooses its causes step by step."""

    @property
    def problem(self) -> BestSubsetProblem:
        """The formulation as arrays."""
        assert isinstance(self.formulation.separable, BestSubsetProblem)
        return self.formulation.separable

    @property
    def columns(self) -> LassoProblem:
        return self.problem.lasso

    @property
    def method(self) -> str:
        return "a stepwise choice of each series' causes"

    def refusal(self, settings: Settings) -> str | None:
        if not isinstance(self.formulation.separable, BestSubsetProblem):
            return "the stepwise choice of causes needs the other terms to be a lasso"
        if settings.inner in ("split", "cvxpy"):
            return f"the {settings.inner} inner solver has no form for terms about the graph"
        return self._unsuited(settings)

    def solve(self, settings: Settings, run: Run) -> Solution:
        point, s = self.formulation.start, self.formulation.acyclic.s
        start = None if point is None else point.coefficients
        return search_best_subsets(self.problem, s, settings, run, start)
