"""The last stage: an ordering is read off W, solved exactly, and improved.

Its effort is counted in arithmetic and not in seconds, so a seed fixes the answer however fast the
machine is and however many cores it has.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import precedes
from cvxdag.kernels.compiler import in_threads
from cvxdag.kernels.reorder import State, descend, explore
from cvxdag.model.noise import objective_unit
from cvxdag.model.separable import ColumnFit, Columns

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
_SCREENED_FROM = 100


@dataclass(frozen=True, eq=False)
class Ordered:
    """An ordering (N,), its exact solution B (D, N), and that solution's objective."""

    order: Ints
    B: Floats
    objective: float


def improve(
    columns: Columns, order: Ints, start: Floats | None, effort: float, run: Run
) -> Ordered:
    """Solve the convex problem for an ordering, then search for better orderings.

    The first solve runs to its end even when `run` has stopped. `start` (N, D) only speeds it up.
    """
    N = columns.N
    fit = columns.fit(precedes(order), start)
    state = _state(order, fit)
    if effort > 0 and N > 1 and not run.stopped:
        own = columns.gram[:N]
        squares = np.diag(own) + np.einsum("jd,jd->j", fit.coefficients, fit.slopes - own)
        squares = np.maximum(squares, 1e-16 * np.diag(own))
        budget = effort * _budget(columns, squares, fit.work)
        if N >= _SCREENED_FROM:
            screen = _Search(columns, effort * _EASY_SOLVES * fit.work, run)
            screen.descend(columns, state, _suspects(screen, state, np.sqrt(squares)))
        search = _Search(columns, budget, run)
        chains = _CHAINS if budget > _SHORT else 1
        states = [state, *(_copy(state) for _ in range(chains - 1))]
        promise = _reversal_gains(columns, state, squares)
        in_threads(lambda chain: search.chain(states[chain], chain, promise), range(chains))
        state = min(states, key=lambda s: s.costs.sum())
    return Ordered(state.order, state.B.T, float(state.costs.sum()))


def _state(order: Ints, fit: ColumnFit) -> State:
    flags = np.ones(len(order), dtype=bool), np.zeros(len(order), dtype=bool)
    return State(
        np.array(order, np.int64), fit.coefficients, fit.slopes, fit.costs, fit.noise, *flags
    )


def _copy(state: State) -> State:
    return State._make(array.copy() for array in state)


def _budget(columns: Columns, squares: Floats, solve: int) -> float:
    """Return the work for each chain, in proportion to what another ordering could gain.

    No ordering changes the geometric mean of the residual variances `squares` by much, so least
    squares can gain little more than the distance of their arithmetic mean from it. A likelihood
    has no such gauge. `solve` is the work of solving all columns once.
    """
    weighted = columns.weight * squares
    room = 1.0 if columns.likelihood else 1 - np.exp(np.log(weighted).mean()) / weighted.mean()
    hard = max(min(_HARD_PER_CUBE * columns.N**3, _HARD_MOST), 2 * _EASY_SOLVES * solve)
    least = min(hard, _SMALL_MOST) if columns.N <= _SMALL else 0.0
    easy = min(_EASY_SOLVES * solve, _EASY_MOST)
    return float(max(least, easy, hard * min((room - _TIGHT) / (_ROOMY - _TIGHT), 1.0)))


def _reversal_gains(columns: Columns, state: State, squares: Floats) -> Floats:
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

    def __init__(self, columns: Columns, budget: float, run: Run) -> None:
        self.columns, self.budget, self.run = columns, budget, run
        self.least = 1e-8 * columns.N * objective_unit(columns)
        # Past this rise a node has crossed real edges, and chance edges cannot pay it back.
        self.barrier = 0.02 + 20 / columns.T

    def descend(self, columns: Columns, state: State, nodes: Ints) -> float:
        """Move the given nodes until none gains or the budget is spent. Return the work."""
        spent = 0
        while state.stale[nodes].any() and spent < self.budget and not self.run.stopped:
            allowance = int(min(_SLICE, self.budget - spent)) + 1
            spent += descend(columns.arrays, state, nodes, self.barrier, self.least, allowance)
            # Otherwise the first nodes would be scanned again before the last ones once.
            waiting = np.cumprod(state.stale[nodes][::-1]).sum()
            nodes = np.roll(nodes, waiting)
            self.run.report("ordering", spent / self.budget)
        return spent

    def chain(self, state: State, number: int, promise: Floats) -> None:
        """Descend to an ordering that no single move improves, then perturb it and descend again.

        A small budget ends before the first pass does, so that pass starts with the nodes of most
        `promise` (N,).
        """
        N, arrays = len(state.order), self.columns.arrays
        generator = np.random.default_rng([self.run.seed, number])
        visit = generator.permutation(N)
        visit = visit[np.argsort(-promise[visit], kind="stable")]
        spent, perturbations = self.descend(self.columns, state, visit), 2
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


def _suspects(search: _Search, state: State, noise: Floats) -> Ints:
    """Return the nodes of strong edges that may point the wrong way.

    A large problem spends nearly all of a scan on chance edges. So the search is first rehearsed
    on a thin copy, in which a target may use only strong causes of itself and of its neighbours.
    """
    columns, (N, D) = search.columns, state.B.shape
    strength = np.abs(state.B) * np.tile(noise, D // N) > 3.5 * noise[:, None] / np.sqrt(columns.T)
    strong = sparse.csr_array(strength).astype(np.float32)
    near = strong[:, :N] + strong[:, :N].T + sparse.eye_array(N)
    usable = (near @ (strong + sparse.eye_array(N, D))).astype(bool).toarray().T
    thin = columns.restricted(usable | columns.required)
    trial = _state(state.order, thin.fit(precedes(state.order), state.B * strength))
    search.descend(thin, trial, np.arange(N))
    reversed_edges = strength[:, :N].T & ~precedes(trial.order)
    return np.flatnonzero(reversed_edges.any(axis=0) | reversed_edges.any(axis=1))
