"""The last stage: an ordering is read off W, solved exactly, and improved.

Its effort is counted in arithmetic and not in seconds, so a seed fixes the answer however fast the
machine is and however many cores it has.
"""

from dataclasses import dataclass

import numpy as np

from cvxdag.backends.orderings.screened_search import screened_search
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import precedes
from cvxdag.core.sparse import Sparse, dense, table_of
from cvxdag.kernels.compiler import in_threads
from cvxdag.kernels.reorder import OrderState, descend, explore
from cvxdag.model.noise import objective_unit
from cvxdag.model.separable import ColumnFit, LassoProblem

# Under this much work, a second chain would only repeat the first.
_CHAINS, _SHORT = 2, 1e7
# Work is in units of about half a nanosecond. The clock is read after each slice.
_SLICE = 2e8
# What a call from Python and one perturbation cost, beyond their solves.
_CALL, _PERTURBATION = 100_000, 2000
# An easy problem gets the work of a few solves of all columns, and a hard one a multiple of N³.
_EASY_SOLVES, _EASY_MOST = 4, 2e8
_HARD_PER_CUBE, _HARD_MOST = 5e4, 5e8
# A problem is easy if other orderings can gain at most the first share, and hard from the second.
_TIGHT, _ROOMY = 3e-4, 1.8e-3
# Up to this size a thorough search is cheap, so even an easy problem gets this much of one.
_SMALL, _SMALL_MOST = 20, 3e7
_REHEARSED_FROM = 100
# The search holds up to eight (N, D) arrays. With more entries than this it is only rehearsed.
_MOST_DENSE = 1.5e7


@dataclass(frozen=True, eq=False)
class OrderSolution:
    """An ordering (N,), its exact solution (N, D), and that solution's objective."""

    order: Ints
    coefficients: Floats
    objective: float


def improve(
    columns: LassoProblem, order: Ints, start: Floats | Sparse | None, effort: float, run: Run
) -> OrderSolution:
    """Solve the convex problem for an ordering, then search for better orderings.

    The first solve runs to its end even when `run` has stopped. `start` (N, D) speeds it up, and
    shows a large problem which edges are strong.
    """
    N = columns.N
    if effort > 0 and N >= _REHEARSED_FROM and not run.stopped:
        if start is None:
            start = columns.sparse_fit(Sparse((N, columns.D)), order).coefficients
        edges = table_of(start) if isinstance(start, np.ndarray) else start
        order = screened_search(columns, order, edges, _barrier(columns), run)
    if start is not None and not isinstance(start, np.ndarray):
        if _MOST_DENSE * max(effort, 1) < N * columns.D:
            thin = columns.sparse_fit(start, order)
            return OrderSolution(order, dense(thin.coefficients), float(thin.costs.sum()))
        start = start.toarray()
    fit = columns.fit(precedes(order), start)
    state = _state(order, fit)
    if effort > 0 and N > 1 and not run.stopped:
        own = columns.gram[:N]
        squares = np.diag(own) + np.einsum("jd,jd->j", fit.coefficients, fit.slopes - own)
        squares = np.maximum(squares, 1e-16 * np.diag(own))
        budget = effort * _budget(columns, squares, fit.work)
        search = _Search(columns, budget, run)
        chains = _CHAINS if budget > _SHORT else 1
        states = [state, *(_copy(state) for _ in range(chains - 1))]
        promise = _reversal_gains(columns, state, squares)
        in_threads(lambda chain: search.chain(states[chain], chain, promise), range(chains))
        state = min(states, key=lambda s: s.costs.sum())
    return OrderSolution(state.order, state.B, float(state.costs.sum()))


def _barrier(columns: LassoProblem) -> float:
    """Past this rise a node has crossed real edges, and chance edges cannot pay it back."""
    return 0.02 + 20 / columns.T


def _state(order: Ints, fit: ColumnFit) -> OrderState:
    flags = np.ones(len(order), dtype=bool), np.zeros(len(order), dtype=bool)
    return OrderState(
        np.array(order, np.int64), fit.coefficients, fit.slopes, fit.costs, fit.noise, *flags
    )


def _copy(state: OrderState) -> OrderState:
    return OrderState._make(array.copy() for array in state)


def _budget(columns: LassoProblem, squares: Floats, solve: int) -> float:
    """Return the work for each chain, in proportion to what another ordering could gain.

    No ordering changes the geometric mean of the residual variances `squares` by much, so least
    squares can gain little more than the distance of their arithmetic mean from it. A likelihood
    has no such gauge. `solve` is the work of solving all columns once.
    """
    weighted = columns.weight * squares
    room = 1.0 if columns.likelihood else 1 - np.exp(np.log(weighted).mean()) / weighted.mean()
    hard = max(min(_HARD_PER_CUBE * columns.N**3, _HARD_MOST), 3 * _EASY_SOLVES * solve)
    least = min(hard, _SMALL_MOST) if columns.N <= _SMALL else 0.0
    easy = min(_EASY_SOLVES * solve, _EASY_MOST)
    return float(max(least, easy, hard * min((room - _TIGHT) / (_ROOMY - _TIGHT), 1.0)))


def _reversal_gains(columns: LassoProblem, state: OrderState, squares: Floats) -> Floats:
    """Return, for each node, about the most that least squares gains by reversing one of its edges.

    Reversing i → j hands j the variance that i explained, and keeps the product of their residual
    variances `squares`. That is exact when the two have the same other causes.
    """
    target, cause = np.nonzero(state.B[:, : columns.N])
    explained = state.B[target, cause] ** 2 * squares[cause]
    cost = columns.weight * squares
    gain = cost[cause] / (squares[target] + explained) - columns.weight[target]
    gains = np.zeros(columns.N)
    for end in (cause, target):
        np.maximum.at(gains, end, gain * explained)
    return gains


class _Search:
    """What the stages and chains of one search share."""

    def __init__(self, columns: LassoProblem, budget: float, run: Run) -> None:
        self.columns, self.budget, self.run = columns, budget, run
        self.least = 1e-8 * columns.N * objective_unit(columns)
        self.barrier = _barrier(columns)

    def descend(self, state: OrderState, nodes: Ints) -> float:
        """Move the given nodes until none gains or the budget is spent. Return the work."""
        spent, arrays = 0, self.columns.arrays
        while state.stale[nodes].any() and spent < self.budget and not self.run.stopped:
            allowance = int(min(_SLICE, self.budget - spent)) + 1
            spent += descend(arrays, state, nodes, self.barrier, self.least, allowance)
            # Otherwise the first nodes would be scanned again before the last ones once.
            waiting = np.cumprod(state.stale[nodes][::-1]).sum()
            nodes = np.roll(nodes, waiting)
            self.run.report("ordering", spent / self.budget)
        return spent

    def chain(self, state: OrderState, number: int, promise: Floats) -> None:
        """Descend to an ordering that no single move improves, then perturb it and descend again.

        A small budget ends before the first pass does, so that pass starts with the nodes of most
        `promise` (N,).
        """
        N, arrays = len(state.order), self.columns.arrays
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
