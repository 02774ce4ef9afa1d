"""Reading an ordering off a graph that may still have cycles."""

import numpy as np

from cvxdag.arrays import Floats, Ints
from cvxdag.kernels.compiler import kernel, subroutine


@subroutine
def move(order: Ints, source: int, target: int) -> None:
    """Take the node at one place of an ordering and put it at another."""
    node, step = order[source], 1 if target > source else -1
    for place in range(source, target, step):
        order[place] = order[place + step]
    order[target] = node


@kernel
def arrange(value: Floats) -> Ints:
    """Order the nodes so that the edges which point backward have little `value` (N, N) in all.

    Nodes are placed by least incoming value from those still unplaced, which is exact for a DAG.
    Single nodes are then moved while that helps.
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
            # The count is exact where the sum, after many subtractions, is not.
            mass = -np.inf if waiting[j] == 0 else incoming[j]
            if waiting[j] >= 0 and mass < least:
                best, least = j, mass
        order[place], waiting[best] = best, -1
        for j in range(N):
            incoming[j] -= value[best, j]
            waiting[j] -= value[best, j] > 0.0
    for _ in range(20):
        improved = False
        for place in range(N):
            node, target, most = order[place], place, 0.0
            for step in (-1, 1):
                gain = 0.0
                for other in range(place + step, N if step > 0 else -1, step):
                    gain += step * (value[order[other], node] - value[node, order[other]])
                    if gain > most:
                        target, most = other, gain
            if target != place:
                move(order, place, target)
                improved = True
        if not improved:
            break
    return order
