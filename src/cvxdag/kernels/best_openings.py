"""The dynamic programme over all sets of series, when each target has a list of parent sets.

The best cost of opening an ordering with the set K is the least ``g(K − j) + f_j(K − j)`` over j in
K, where f_j(S) is the least value among target j's parent sets within S. The sets that share their
high bits are a block. f_j is tabulated for one block at a time, so only g takes memory.

Positions are unsigned, because numba's check for a negative index keeps loops from vectorising.
"""

import numpy as np
from numba import uint64

from cvxdag.core.arrays import Floats, Ints
from cvxdag.kernels.compiler import inlined, kernel


@inlined
def _tabulate(parents: Ints, values: Floats, first: int, table: Floats) -> None:
    """Set ``table[x]`` to the least value among the `parents` within the set ``first + x``."""
    size = len(table)
    outside, bit = ~(first | (size - 1)), min(size, 16)
    for x in range(size):
        table[x] = np.inf
    for n in range(len(parents)):
        if parents[n] & outside == 0:
            # The passes below would be too short for the lowest bits, so those are filled in here.
            own = x = parents[n] & (size - 1)
            while x <= own | (bit - 1):
                table[uint64(x)] = min(table[uint64(x)], values[n])
                x = (x + 1) | own
    while bit < size:
        for start in range(0, size, 2 * bit):
            for x in range(uint64(start), uint64(start + bit)):
                without, within = table[x], table[x + uint64(bit)]
                table[x + uint64(bit)] = without if without < within else within
        bit *= 2


@inlined
def _extend(g: Floats, source: int, goal: int, table: Floats, start: int, count: int) -> None:
    """Lower `count` entries of g from `goal` on, to those from `source` on plus the table's."""
    for x in range(uint64(count)):
        total, known = g[uint64(source) + x] + table[uint64(start) + x], g[uint64(goal) + x]
        g[uint64(goal) + x] = total if total < known else known


@kernel
def fill_blocks(
    starts: Ints, parents: Ints, values: Floats, firsts: Ints, low_bits: int, g: Floats
) -> None:
    """Fill g in the blocks that begin at `firsts`. Those with fewer high bits must be done.

    Target j has the `parents` and `values` from ``starts[j]`` on.
    """
    size = 1 << low_bits
    tables = np.empty((low_bits + 1, size))
    for first in firsts:
        for x in range(first, first + size):
            g[x] = np.inf if x else 0.0
        for j in range(len(starts) - 1):
            if j < low_bits or first >> j & 1:
                table, own = tables[min(j, low_bits)], slice(starts[j], starts[j + 1])
                _tabulate(parents[own], values[own], first, table)
                if j >= low_bits:
                    _extend(g, first - (1 << j), first, table, 0, size)
        # With j the lowest bit of x, the 2^j sets before x are done, and lack the series j.
        for x in range(1, size):
            j = 0
            while not x >> j & 1:
                j += 1
            _extend(g, first + x - (1 << j), first + x, tables[j], x - (1 << j), 1 << j)
