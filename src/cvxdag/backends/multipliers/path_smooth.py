"""The path for smooth scores: a lasso finds the first ordering, and Newton's method solves it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cvxdag.backends.base import Solution
from cvxdag.backends.multipliers.outer import Path
from cvxdag.backends.multipliers.path_general import GeneralPath
from cvxdag.backends.multipliers.path_separable import solve_separable
from cvxdag.backends.multipliers.settings import Settings
from cvxdag.backends.orderings.single_moves import improve
from cvxdag.backends.refit import Refit
from cvxdag.backends.run import Run, refit_run
from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.dag import lag_zero, precedes, stack, unstack
from cvxdag.core.sparse import Sparse, dense, table_of
from cvxdag.kernels.arrange import read_order
from cvxdag.model.point import Point
from cvxdag.model.separable import TargetSolutions
from cvxdag.model.smooth.problem import SmoothProblem

Value = TypeVar("Value")

# The lasso is only like the score, so its own search gets this share of the usual effort.
_GUIDE_EFFORT = 0.1
# The tolerance of the solves that compare orderings. Their costs are off by about its square.
_ROUGH = 3e-4
# The search leaves out the lagged causes whose slopes are under this share of their penalty.
_NEARLY = 0.5


def halting(
    problem: SmoothProblem, run: Run | None, task: Callable[[SmoothProblem], Value]
) -> Value:
    """Do a task on a problem whose solves return where they stand once the run has stopped.

    Python handles Ctrl-C only in the main thread and outside kernels, so another thread works.
    """
    if run is None:
        return task(problem)
    halt = np.array([bool(run.stopped)])
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(task, replace(problem, halt=halt))
        try:
            while wait([future], timeout=0.02).not_done:
                # The flag can fall again, as the clock gives back the time spent on compiling.
                halt[0] = bool(run.stopped)
        finally:
            halt[0] = not future.done()
    return future.result()


def _worth_trying(problem: SmoothProblem, fit: TargetSolutions) -> Mask:
    """Mark the regressors (N, D) that a target may come to use when its neighbours move.

    Those are the instantaneous ones, the lagged ones that it nearly uses, and its neighbours'.
    """
    N, used = problem.N, fit.coefficients != 0
    linked = Sparse(used[:, :N] | used[:, :N].T | np.eye(N, dtype=bool))
    slope = fit.memos[:, : problem.D] - problem.pull
    rate = np.maximum(-slope * (problem.upper > 0), slope * (problem.lower < 0))
    return (rate >= _NEARLY * problem.l1) | (linked @ used) | (np.arange(problem.D) < N)


def _best_fit(
    problem: SmoothProblem, order: Ints, B: Floats, effort: float, run: Run
) -> tuple[Ints, TargetSolutions]:
    """Solve an ordering from B (N, D), and search on from it. Return the best, and its solution."""
    fit, N = problem.fit(precedes(order), B), problem.N
    if not (effort and problem.converged(fit)) or run.stopped:
        return order, fit
    problem = replace(problem, offsets=problem.offsets_of(fit))
    # Newton's solves are dear, so a pass over a hundred series needs more than a lasso's budget.
    effort *= min(max(N / 30, 1), 1.3, 400 / N)
    rough = replace(problem.restricted(_worth_trying(problem, fit)), tolerance=_ROUGH)
    best = improve(rough, order, fit.coefficients, effort, run)
    found = problem.fit(precedes(best.order), best.coefficients)
    return (best.order, found) if found.objective <= fit.objective else (order, fit)


class SmoothPath(Path):
    """The solver for a smooth score with a column form beside it."""

    method = "Newton's method, with a weighted lasso for each step"

    @property
    def problem(self) -> SmoothProblem:
        """The formulation as arrays."""
        assert isinstance(self.formulation.separable, SmoothProblem)
        return self.formulation.separable

    def refusal(self, settings: Settings) -> str | None:
        return None

    def solve(self, settings: Settings, run: Run) -> Solution:
        problem, formulation = self.problem, self.formulation
        opening, search = (run.part(share * run.remaining) for share in (0.4, 0.8))
        if (start := formulation.start) is None:
            quick = replace(settings, effort=_GUIDE_EFFORT * settings.effort)
            first = solve_separable(problem.guide, formulation.acyclic.s, quick, opening)
            order, B = first.order, stack(first.W, first.A) * problem.guide_unit
            history, stopped = first.history, first.stopped
        else:
            B, history, stopped = start.coefficients, (), None
            order = read_order(lag_zero(B), problem.spread[: problem.N], lag_zero(problem.required))
        assert order is not None
        order, fit = halting(
            problem, run, lambda p: _best_fit(p, order, B, settings.effort, search)
        )
        if not (problem.converged(fit) or run.stopped):
            return GeneralPath(formulation).solve(settings, run)
        return Solution(
            *unstack(fit.coefficients),
            history=history,
            stopped=search.stopped or stopped,
            offset=problem.offsets_of(fit),
            order=order,
        )

    def refit(self, support: Sparse, start: Point | Refit) -> Refit:
        problem, run = self.problem, refit_run()
        allowed = (dense(support, np.ones(support.nnz)) != 0) | problem.required
        within = replace(problem.restricted(allowed), offsets=start.offset, unit=1.0)
        fit = halting(within, run, lambda p: p.fit(start=dense(support)))
        if not (problem.converged(fit) or (run and run.stopped)):
            return GeneralPath(self.formulation).refit(support, start)
        offset = problem.offsets_of(fit)
        squares = self.mean_squares(Point(fit.coefficients, offset))
        return Refit(table_of(fit.coefficients), squares, offset)
