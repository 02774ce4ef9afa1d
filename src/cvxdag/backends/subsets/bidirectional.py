"""Searching the orderings from both ends, each with only a part of the gap to spend.

The tangent of the log-det bound is a sum with one term for each target. Call what a target costs
above its term its excess, which is never negative. In an ordering under the cutoff, all of them add
up to no more than the gap between that cutoff and the bound.

The first pass builds the ends of orderings, and keeps those that leave the share `lead` of the gap
unspent. If an ordering has an end that was not kept, then what comes before it has less excess than
that share. So the second pass, from the start, needs only such openings, and those that meet a kept
end. The number of sets grows with a high power of the excess allowed, so two halves are far less
work than the whole.
"""

from dataclasses import dataclass

import numpy as np

from cvxdag.backends.logdet.bound import Relaxation
from cvxdag.core.arrays import Floats, Ints

# By their size, the sets that a kept end follows, in rising order, and the cost of each end.
Ends = dict[int, tuple[Ints, Floats]]
NO_ENDS = np.zeros(0, np.int64), np.zeros(0)


@dataclass(frozen=True, eq=False)
class Direction:
    """One pass, and what it takes the targets that it has not placed to cost.

    Attributes
    ----------
    relaxation : Relaxation
        The bound on them.
    tangent : (float, float)
        `Relaxation.tangent`, which both passes share.
    left : float
        The excess that is left for them.
    """

    relaxation: Relaxation
    tangent: tuple[float, float]
    left: float = 0.0


def directions(relaxation: Relaxation, cutoff: float, lead: float) -> list[Direction]:
    """Return the passes in their order. It is one, from the start, unless `lead` splits the gap."""
    tangent, gap = relaxation.tangent(), cutoff - relaxation.bound
    # The exact tangent may be above the computed one by what was allowed for rounding.
    left = (1 - lead) * gap - 4 * tangent[0] * relaxation.doubt
    left -= 1e-12 * (abs(cutoff) + np.abs(relaxation.lower_bounds).sum())
    if 0 < lead < 1 and left > 0 and (mirrored := relaxation.mirrored()):
        return [Direction(mirrored, tangent, lead * gap), Direction(relaxation, tangent, left)]
    return [Direction(relaxation, tangent)]


def openings(ends: Ints, costs: Floats, N: int) -> tuple[Ints, Floats]:
    """Return the sets that come before some `ends`, both in rising order, with the ends' costs."""
    return ((1 << N) - 1) ^ ends[::-1], costs[::-1].copy()
