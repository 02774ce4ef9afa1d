"""Reading an ordering off a graph that may still have cycles."""

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.kernels.compiler import kernel, subroutine


@subroutine
def move(order: Ints, source: int, goal: int) -> None:
    """Take the node at one place of an ordering and put it at another."""
    node, step = order[source], 1 if goal > source else -1
    for place in range(source, goal, step):
        order[place] = order[place + step]
    order[goal] = node


@kernel
def arrange(value: Floats) -> Ints:
    """Order the nodes so that the edges which point backward have little `value` (N, N) in all.

    Nodes are placed by least incoming value from those still unplaced, which is exact for a DAG.
    Single nodes are then moved while that helps. `value` is overwritten.
    """
    N = len(value)
    order, incoming, waiting = np.empty(N, np.int64), np.empty(N), np.empty(N, np.int64)
    for j in range(N):
        incoming[j], waiting[j] = 0.0, 0
    for i in range(N):
        for j in range(N):
            incoming[j] += value[i, j]
            waiting[j] += value[i, j] > 0.0
    for place in range(N):
        best, least = 0, np.inf
        for j in range(N):
            # Rounding leaves the sum above zero when no edge is left, so the count decides.
            mass = -np.inf if waiting[j] == 0 else incoming[j]
            if waiting[j] >= 0 and mass < least:
                best, least = j, mass
        order[place], waiting[best] = best, -1
        for j in range(N):
            incoming[j] -= value[best, j]
            waiting[j] -= value[best, j] > 0.0
    # From here on, value[i, j] is what node i gains by moving from before j to after it.
    for i in range(N):
        for j in range(i):
            value[i, j] = value[j, i] - value[i, j]
            value[j, i] = -value[i, j]
    for _ in range(20):
        improved = False
        for place in range(N):
            node, goal, most = order[place], place, 0.0
            for step in (-1, 1):
                gain = 0.0
                for other in range(place + step, N if step > 0 else -1, step):
                    gain += step * value[node, order[other]]
                    if gain > most:
                        goal, most = other, gain
            if goal != place:
                move(order, place, goal)
                improved = True
        if not improved:
            break
    return order


def read_order(W: Floats, spread: Floats, required: Mask) -> Ints:
    """Return an ordering that cuts little of W (N, N), and none of the `required` edges."""
    value = np.multiply(W, spread[:, None], order="C")
    value /= spread
    np.square(np.nan_to_num(value, copy=False), out=value)
    np.fill_diagonal(value, 0.0)
    if required.any():
        value[required] = 4 * value.sum() + 1
    return arrange(value)
