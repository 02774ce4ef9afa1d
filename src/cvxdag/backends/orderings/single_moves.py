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
# Where the gauge shows that much room, as in short data, the search grows with N from here on.
_LONGER_FROM = 70
# Beyond a third of this size, the screened search leaves less and less for the dense one to gain.
_THOROUGH = 1200
# A problem is easy if other orderings can gain at most the first share, and hard from the second.
_TIGHT, _ROOMY = 3e-4, 1.2e-3
# Up to this size a thorough search is cheap, so even an easy problem gets this much of one.
_SMALL, _SMALL_MOST = 20, 3e7
_SCREENED_FROM = 100
# The search holds up to eight (N, D) arrays. Beyond this size only the screened one runs.
_MOST_DENSE = 1.5e7
# A patient search ends after so many perturbations for each node, or so much work, with no gain.
_IDLE_PERTURBATIONS, _IDLE_WORK = 30, 1e9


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
            order = screened(problem, order, start, run)
        if issparse(start) and _MOST_DENSE * max(effort, 1) < N * problem.D:
            thin = problem.sparse_fit(start, order)
            return OrderSolution(order, dense(thin.coefficients), float(thin.costs.sum()))
    if start is not None and not isinstance(start, np.ndarray):
        start = start.toarray()
    fit = problem.fit(precedes(order), start)
    state = _state(order, fit)
    if searches and not run.stopped:
        room, promise = _prospects(problem, fit)
        search = _Search(problem, effort * _budget(N, room, fit.work), run)
        chains = _CHAINS if search.budget > _SHORT else 1
        states = [state, *(_copy(state) for _ in range(chains - 1))]
        in_threads(lambda chain: search.chain(states[chain], chain, promise), range(chains))
        state = min(states, key=lambda s: s.costs.sum())
    return OrderSolution(state.order, state.B, float(state.costs.sum()))


def improve_patiently(
    problem: SeparableProblem, order: Ints, start: Floats | None, effort: float, run: Run
) -> OrderSolution:
    """Do as `improve`, but with no budget: go on until perturbations have long stopped gaining.

    This suits a price on edges, under which no gauge tells what another ordering could gain.
    """
    N, state = problem.N, _state(order, problem.fit(precedes(order), start))
    if effort > 0 and N > 1 and not run.stopped:
        search = _Search(problem, np.inf, run)
        search.sweep(state)
        if _MOST_DENSE * max(effort, 1) / 2 >= N * problem.D:
            states = [state, *(_copy(state) for _ in range(_CHAINS - 1))]
            in_threads(lambda chain: search.persist(states[chain], chain, effort), range(_CHAINS))
            state = min(states, key=lambda s: s.costs.sum())
    return OrderSolution(state.order, state.B, float(state.costs.sum()))


def sweep(problem: SeparableProblem, rough: OrderSolution, run: Run) -> OrderSolution:
    """Improve the answer to a similar problem by single moves alone."""
    state = _state(rough.order, problem.fit(precedes(rough.order), rough.coefficients))
    _Search(problem, np.inf, run).sweep(state)
    return OrderSolution(state.order, state.B, float(state.costs.sum()))


def screened(lasso: LassoProblem, order: Ints, B: Floats | Sparse, run: Run) -> Ints:
    """Improve the ordering of a large lasso on the strong edges of B (N, D)."""
    if lasso.N < _SCREENED_FROM or run.stopped:
        return order
    edges = table_of(B) if isinstance(B, np.ndarray) else B
    return screened_search(lasso, order, edges, _barrier(lasso), run)


def notable_gain(problem: SeparableProblem) -> float:
    """Return the gain that renews a search's patience: 0.01 of log-likelihood for each series."""
    return 0.01 * problem.N * objective_unit(problem) / problem.T


def _state(order: Ints, fit: TargetSolutions) -> OrderState:
    stale, touched = np.ones(len(order), dtype=bool), np.zeros(len(order), dtype=bool)
    return OrderState(
        np.array(order, np.int64), fit.coefficients, fit.memos, fit.costs, fit.noise, stale, touched
    )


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
    hard = max(min(_HARD_PER_CUBE * N**3, _HARD_MOST), min(3, _THOROUGH / N) * _EASY_SOLVES * solve)
    least = min(hard, _SMALL_MOST) if N <= _SMALL else 0.0
    easy = min(_EASY_SOLVES * solve, _EASY_MOST)
    if room < 1 and N > _LONGER_FROM:
        hard = max(hard, min(N / _LONGER_FROM, 3) * _HARD_MOST)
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
        self.notable = notable_gain(problem)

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
        generator = np.random.default_rng([self.run.seed, number])
        visit = generator.permutation(len(state.order))
        visit = visit[np.argsort(-promise[visit], kind="stable")]
        spent, perturbations = self.descend(state, visit), 2
        kept = _copy(state) if spent < self.budget else state
        while spent < self.budget and not self.run.stopped:
            work = self.perturb(state, kept, generator, perturbations)
            spent += work
            perturbations = _next_batch(perturbations, work, self.budget - spent)
            self.run.report("ordering", spent / self.budget)

    def perturb(
        self, state: OrderState, kept: OrderState, generator: np.random.Generator, count: int
    ) -> int:
        """Make `count` perturbations, and keep those that do not lose. Return the work."""
        draws, visit = generator.random((count, 4)), generator.permutation(len(state.order))
        work: int = explore(
            self.problem.arrays, state, kept, draws, visit, self.barrier, self.least
        )
        return work + _CALL + _PERTURBATION * count

    def sweep(self, state: OrderState) -> None:
        """Try every node again and again, until a whole pass has no notable gain."""
        generator, last = np.random.default_rng(self.run.seed), np.inf
        while state.costs.sum() < last - self.notable:
            last, state.stale[:] = state.costs.sum(), True
            self.descend(state, generator.permutation(len(state.order)))

    def persist(self, state: OrderState, number: int, effort: float) -> None:
        """Perturb the ordering and descend again, until that has long had no notable gain."""
        generator, kept = np.random.default_rng([self.run.seed, number]), _copy(state)
        idle, perturbations, last = 0.0, 2, state.costs.sum()
        while idle < effort and not self.run.stopped:
            work = self.perturb(state, kept, generator, perturbations)
            idle += max(perturbations / (_IDLE_PERTURBATIONS * len(state.order)), work / _IDLE_WORK)
            perturbations = _next_batch(perturbations, work, _SLICE)
            if state.costs.sum() < last - self.notable:
                idle, last = 0.0, state.costs.sum()
            self.run.report("ordering", idle / effort)


def _next_batch(perturbations: int, work: float, left: float) -> int:
    """Return how many perturbations to make next, given the `work` of the last ones."""
    return int(np.clip(perturbations * min(left, _SLICE) / (4 * work), 2, 64))
