"""Improving an ordering of a separable problem, by moves of single nodes and by perturbations.

Its effort is counted in arithmetic and not in seconds, so a seed fixes the answer however fast the
machine is and however many cores it has.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import issparse

from cvxdag.backends.orderings.screened_search import screened_search
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import precedes
from cvxdag.core.sparse import Sparse, dense, table_of
from cvxdag.kernels.compiler import in_threads
from cvxdag.kernels.reorder import OrderState, descend, explore
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.noise import objective_unit
from cvxdag.model.separable import SeparableProblem, TargetSolutions

# Under this much work, a second chain would only repeat the first.
_CHAINS, _SHORT = 2, 1e7
# Work is in units of about half a nanosecond. The clock is read after each slice.
_SLICE = 2e8
# What a call from Python and one perturbation cost, beyond their solves.
_CALL, _PERTURBATION = 100_000, 2000
# An easy problem gets the work of a few solves of all targets, and a hard one a multiple of N³.
_EASY_SOLVES, _EASY_MOST = 4, 2e8
_HARD_PER_CUBE, _HARD_MOST = 5e4, 5e8
# A problem is easy if other orderings can gain at most the first share, and hard from the second.
_TIGHT, _ROOMY = 3e-4, 1.8e-3
# Up to this size a thorough search is cheap, so even an easy problem gets this much of one.
_SMALL, _SMALL_MOST = 20, 3e7
_SCREENED_FROM = 100
# The search holds up to eight (N, D) arrays. Beyond this size only the screened one runs.
_MOST_DENSE = 1.5e7


@dataclass(frozen=True, eq=False)
class OrderSolution:
    """An ordering (N,), its exact solution (N, D), and that solution's objective."""

    order: Ints
    coefficients: Floats
    objective: float


def improve(
    problem: SeparableProblem, order: Ints, start: Floats | Sparse | None, effort: float, run: Run
) -> OrderSolution:
    """Solve the targets for an ordering, then search for better orderings.

    The first solve runs to its end even when `run` has stopped. `start` (N, D) speeds it up, and
    shows a large problem which edges are strong.
    """
    N, searches = problem.N, effort > 0 and problem.N > 1
    if isinstance(problem, LassoProblem):
        if searches and N >= _SCREENED_FROM and not run.stopped:
            if start is None:
                start = problem.sparse_fit(Sparse((N, problem.D)), order).coefficients
            edges = table_of(start) if isinstance(start, np.ndarray) else start
            order = screened_search(problem, order, edges, _barrier(problem), run)
        if issparse(start) and _MOST_DENSE * max(effort, 1) < N * problem.D:
            thin = problem.sparse_fit(start, order)
            return OrderSolution(order, dense(thin.coefficients), float(thin.costs.sum()))
    if start is not None and not isinstance(start, np.ndarray):
        start = start.toarray()
    fit = problem.fit(precedes(order), start)
    stale, touched = np.ones(N, dtype=bool), np.zeros(N, dtype=bool)
    state = OrderState(
        np.array(order, np.int64), fit.coefficients, fit.memos, fit.costs, fit.noise, stale, touched
    )
    if searches and not run.stopped:
        room, promise = _prospects(problem, fit)
        search = _Search(problem, effort * _budget(N, room, fit.work), run)
        chains = _CHAINS if search.budget > _SHORT else 1
        states = [state, *(_copy(state) for _ in range(chains - 1))]
        in_threads(lambda chain: search.chain(states[chain], chain, promise), range(chains))
        state = min(states, key=lambda s: s.costs.sum())
    return OrderSolution(state.order, state.B, float(state.costs.sum()))


def _barrier(problem: SeparableProblem) -> float:
    """Return how far a sliding node may raise the objective, in log-likelihood for each row.

    A larger rise means that it has passed a true parent or child, which chance edges cannot offset.
    """
    return 0.02 + 20 / problem.T


def _copy(state: OrderState) -> OrderState:
    return OrderState._make(array.copy() for array in state)


def _budget(N: int, room: float, solve: int) -> float:
    """Return the work for each chain, given the share of the objective that it has `room` to gain.

    `solve` is the work of solving all targets once.
    """
    hard = max(min(_HARD_PER_CUBE * N**3, _HARD_MOST), 3 * _EASY_SOLVES * solve)
    least = min(hard, _SMALL_MOST) if N <= _SMALL else 0.0
    easy = min(_EASY_SOLVES * solve, _EASY_MOST)
    return float(max(least, easy, hard * min((room - _TIGHT) / (_ROOMY - _TIGHT), 1.0)))


def _prospects(problem: SeparableProblem, fit: TargetSolutions) -> tuple[float, Floats]:
    """Estimate the share of the objective that other orderings can gain, and each node's gain (N,).

    No ordering changes the geometric mean of the residual variances by much, so least squares can
    gain little more than the distance of their arithmetic mean from it. Other scores have no such
    gauge. Reversing i → j hands j the variance that i explained, and keeps the product of their
    residual variances. That is exact when the two have the same other causes.
    """
    N, B, gains = problem.N, fit.coefficients, np.zeros(problem.N)
    if not isinstance(problem, LassoProblem):
        return 1.0, gains
    own = problem.gram[:N]
    squares = np.diag(own) + np.einsum("jd,jd->j", B, fit.memos - own)
    squares = np.maximum(squares, 1e-16 * np.diag(own))
    target, cause = np.nonzero(B[:, :N])
    explained, cost = B[target, cause] ** 2 * squares[cause], problem.weight * squares
    gain = cost[cause] / (squares[target] + explained) - problem.weight[target]
    for end in (cause, target):
        np.maximum.at(gains, end, gain * explained)
    return 1.0 if problem.likelihood else 1 - np.exp(np.log(cost).mean()) / cost.mean(), gains


class _Search:
    """What the stages and chains of one search share."""

    def __init__(self, problem: SeparableProblem, budget: float, run: Run) -> None:
        self.problem, self.budget, self.run = problem, budget, run
        self.least = 1e-8 * problem.N * objective_unit(problem)
        self.barrier = _barrier(problem)

    def descend(self, state: OrderState, nodes: Ints) -> float:
        """Move the given nodes until none gains or the budget is spent. Return the work."""
        spent, arrays = 0, self.problem.arrays
        while state.stale[nodes].any() and spent < self.budget and not self.run.stopped:
            allowance = int(min(_SLICE, self.budget - spent)) + 1
            spent += descend(arrays, state, nodes, self.barrier, self.least, allowance)
            # The next slice starts with the nodes that this one did not reach.
            waiting = np.cumprod(state.stale[nodes][::-1]).sum()
            nodes = np.roll(nodes, waiting)
            self.run.report("ordering", spent / self.budget)
        return spent

    def chain(self, state: OrderState, number: int, promise: Floats) -> None:
        """Descend by single moves, then perturb the ordering and descend again, within the budget.

        A small budget ends before the first pass does, so that pass starts with the nodes of most
        `promise` (N,).
        """
        N, arrays = len(state.order), self.problem.arrays
        generator = np.random.default_rng([self.run.seed, number])
        visit = generator.permutation(N)
        visit = visit[np.argsort(-promise[visit], kind="stable")]
        spent, perturbations = self.descend(state, visit), 2
        kept = _copy(state) if spent < self.budget else state
        while spent < self.budget and not self.run.stopped:
            draws, visit = generator.random((perturbations, 4)), generator.permutation(N)
            work = explore(arrays, state, kept, draws, visit, self.barrier, self.least)
            work += _CALL + _PERTURBATION * perturbations
            spent += work
            perturbations = int(
                np.clip(perturbations * min(self.budget - spent, _SLICE) / (4 * work), 2, 64)
            )
            self.run.report("ordering", spent / self.budget)
