"""The last stage: an ordering is read off W, solved exactly, and improved.

Its effort is counted in arithmetic and not in seconds, so a seed fixes the answer on any machine.
"""

from dataclasses import dataclass

import numpy as np

from cvxdag.arrays import Floats, Ints, Mask
from cvxdag.columns import Columns
from cvxdag.dag import precedes
from cvxdag.kernels.arrange import arrange
from cvxdag.kernels.compiler import in_threads
from cvxdag.kernels.reorder import State, descend, kick
from cvxdag.noise import objective_unit
from cvxdag.run import Run

_CHAINS = 2
_SLICE = 200_000_000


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
    if effort > 0 and N > 1:
        least = 1e-8 * N * objective_unit(columns)
        budget = effort * _budget(N, fit.work)
        states = [state, *(_copy(state) for _ in range(_CHAINS - 1))]
        in_threads(lambda i: _chain(columns, states[i], i, least, budget, run), range(len(states)))
        state = min(states, key=lambda s: s.costs.sum())
    return Ordered(state.order, state.B.T, float(state.costs.sum()))


def _budget(N: int, work: int) -> float:
    return max(2e8, 4.0 * work)


def _copy(state: State) -> State:
    return State._make(array.copy() for array in state)


def _chain(
    columns: Columns, state: State, chain: int, least: float, budget: float, run: Run
) -> None:
    """Descend to an ordering that no single move improves, then kick it and descend again."""
    arrays, N = columns.arrays, columns.N
    generator = np.random.default_rng([run.seed, chain])
    barrier = 0.02 + 20 / columns.T
    spent = 0
    while state.stale.any() and spent < budget and not run.stopped:
        allowance = int(min(_SLICE, budget - spent)) + 1
        spent += descend(arrays, state, generator.permutation(N), barrier, least, allowance)
        if chain == 0:
            run.report("ordering", spent / budget, objective=state.costs.sum())
    if spent >= budget or run.stopped:
        return
    kept, idle = _copy(state), 0
    state.touched[:] = False
    while spent < budget and idle < 4 * N * N and not run.stopped:
        dice = generator.random((generator.integers(1, 4), 3))
        gain, work = kick(arrays, state, kept, dice, generator.permutation(N), barrier, least)
        spent, idle = spent + work + 50_000, 0 if gain > least else idle + 1
        if chain == 0:
            run.report("ordering", spent / budget, objective=state.costs.sum())
