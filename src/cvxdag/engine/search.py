"""The last stage: an ordering is read off W, solved exactly, and improved.

Its effort is counted in arithmetic and not in seconds, so a seed fixes the answer on any machine.
"""

from dataclasses import dataclass

import numpy as np

from cvxdag.arrays import Floats, Ints, Mask
from cvxdag.columns import ColumnFit, Columns
from cvxdag.dag import precedes
from cvxdag.kernels.arrange import arrange
from cvxdag.kernels.compiler import in_threads
from cvxdag.kernels.reorder import State, descend, explore
from cvxdag.noise import objective_unit
from cvxdag.run import Run

_CHAINS = 2
_SLICE = 200_000_000
_EASY, _HARD, _SMALL, _MOST = 6, 1e6, 3e7, 1e9
_TIGHT, _ROOMY = 3e-4, 0.008
_BARRIER = 0.02


@dataclass(frozen=True, eq=False)
class Ordered:
    """An ordering (N,), its exact solution B (D, N), and that solution's objective."""

    order: Ints
    B: Floats
    objective: float


def read_order(W: Floats, spread: Floats, required: Mask) -> Ints:
    """Return an ordering that cuts little of W (N, N), and none of the `required` edges."""
    value = np.square(np.nan_to_num(W) * spread[:, None] / spread)
    np.fill_diagonal(value, 0.0)
    value[required] = 4 * value.sum() + 1
    return arrange(np.ascontiguousarray(value))


def improve(
    columns: Columns, order: Ints, start: Floats | None, effort: float, run: Run
) -> Ordered:
    """Solve the convex problem for an ordering, then search for better orderings.

    The first solve runs to its end even when `run` has stopped. `start` (N, D) only speeds it up.
    """
    N = columns.N
    fit = columns.fit(precedes(order), start)
    flags = np.ones(N, dtype=bool), np.zeros(N, dtype=bool)
    state = State(order.copy(), fit.coefficients, fit.slopes, fit.costs, fit.noise, *flags)
    if effort > 0 and N > 1 and not run.stopped:
        search = _Search(columns, effort * _budget(columns, fit), run)
        states = [state, *(_copy(state) for _ in range(_CHAINS - 1))]
        in_threads(lambda chain: search.chain(states[chain], chain), range(_CHAINS))
        state = min(states, key=lambda s: s.costs.sum())
    return Ordered(state.order, state.B.T, float(state.costs.sum()))


def _budget(columns: Columns, fit: ColumnFit) -> float:
    """Return the work for each chain, in proportion to what another ordering could gain.

    No ordering changes the geometric mean of the residual variances by much, so least squares can
    gain little more than the distance of their arithmetic mean from it. A likelihood has no such
    gauge.
    """
    N, B, room = columns.N, fit.coefficients, 1.0
    if not columns.likelihood:
        own = columns.gram[:N]
        squares = (
            np.diag(own) + np.einsum("jd,jd->j", B, fit.slopes) - np.einsum("jd,jd->j", B, own)
        )
        squares = np.maximum(columns.weight * squares, 1e-300)
        room = 1 - np.exp(np.log(squares).mean()) / squares.mean()
    hard = min(_HARD * N * N, _MOST)
    easy = _EASY * fit.work
    return float(
        max(easy, hard * min((room - _TIGHT) / _ROOMY, 1.0), min(hard, _SMALL) * (N <= 20))
    )


def _copy(state: State) -> State:
    return State._make(array.copy() for array in state)


class _Search:
    """What the chains share."""

    def __init__(self, columns: Columns, budget: float, run: Run) -> None:
        self.arrays, self.budget, self.run = columns.arrays, budget, run
        self.least = 1e-8 * columns.N * objective_unit(columns)
        self.barrier = _BARRIER + 20 / columns.T

    def chain(self, state: State, number: int) -> None:
        """Descend to an ordering that no single move improves, then kick it and descend again."""
        N, run = len(state.order), self.run
        generator = np.random.default_rng([run.seed, number])
        kept: State | None = None
        spent, throws = 0, 2
        while spent < self.budget and not run.stopped:
            visit, left = generator.permutation(N), min(_SLICE, self.budget - spent)
            if state.stale.any():
                work = descend(self.arrays, state, visit, self.barrier, self.least, int(left) + 1)
            else:
                kept = kept or _copy(state)
                dice = generator.random((throws, 4))
                work = explore(self.arrays, state, kept, dice, visit, self.barrier, self.least)
                throws = int(np.clip(throws * min(left / 4, _SLICE / 10) / work, 2, 64))
            spent += work
            if number == 0:
                run.report("ordering", spent / self.budget, objective=state.costs.sum())
