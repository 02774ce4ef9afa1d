"""A problem on a Gram matrix as the kernels take it, and the arithmetic that they share."""

from typing import NamedTuple

from cvxdag.core.arrays import Floats, Ints
from cvxdag.kernels.compiler import kernel, subroutine


class GramLasso(NamedTuple):
    """The arrays of a `LassoProblem`. Those from `l1` to `upper` are (N, D), or (1, D) if alike.

    `mu` and `rounding` are those of its `Conditioning`, which only a lower bound reads.
    """

    gram: Floats
    spread: Floats
    weight: Floats
    constant: Floats
    l1: Floats
    ridge: Floats
    pull: Floats
    lower: Floats
    upper: Floats
    likelihood: bool
    mu: float = 0.0
    rounding: float = 0.0


@subroutine
def row(table: Floats, j: int) -> Floats:
    """Return the row of a per-entry array that applies to target j."""
    return table[j if table.shape[0] > 1 else 0]


@subroutine
def gradient(G: Floats, j: int, b: Floats, g: Floats) -> int:
    """Set ``g = Gb − G_j``, and return the number of nonzero coefficients."""
    own = G[j]
    for m in range(len(g)):
        g[m] = -own[m]
    count, held = 0, 0
    for i in range(len(b)):
        if b[i] != 0.0:
            count += 1
            if count % 2:
                held = i
            else:
                # Two rows at a time halve the traffic on g.
                first, second, x, y = G[held], G[i], b[held], b[i]
                for m in range(len(g)):
                    g[m] += x * first[m] + y * second[m]
    if count % 2:
        first, x = G[held], b[held]
        for m in range(len(g)):
            g[m] += x * first[m]
    return count


@kernel
def keep_best(index: Ints, score: Floats, start: int, stop: int, count: int) -> None:
    """Move the `count` highest scores of ``start:stop`` to its front, by quickselect."""
    goal, low, high = start + count - 1, start, stop - 1
    while low < high and count > 0:
        pivot, i, m = score[goal], low, high
        while i <= m:
            while score[i] > pivot:
                i += 1
            while score[m] < pivot:
                m -= 1
            if i <= m:
                score[i], score[m] = score[m], score[i]
                index[i], index[m] = index[m], index[i]
                i, m = i + 1, m - 1
        if m < goal:
            low = i
        if goal < i:
            high = m


@kernel
def explained(G: Floats, start: int, starts: Ints, used: Ints, b: Floats, out: Floats) -> None:
    """Set `out` to ``2 G_j·b − bᵀGb`` from target `start` on, for a sparse table's arrays."""
    for r in range(len(out)):
        j, total = start + r, 0.0
        for a in range(starts[j], starts[j + 1]):
            source, shared = G[used[a]], 0.0
            for c in range(starts[j], a):
                shared += source[used[c]] * b[c]
            total += b[a] * (2.0 * (source[j] - shared) - b[a] * source[used[a]])
        out[r] = total
