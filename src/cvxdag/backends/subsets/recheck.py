"""Rechecking a search over subsets, with a second dynamic programme in plain NumPy.

The compiled solver only proposes points. Each target's bound is worked out from its point by
`SeparableProblem.lower_bounds`, so a wrong point can lower the result and never raise it. Cone
programs are too slow for that programme, so their `ScoreTable` is filled again from nothing.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from cvxdag.backends.logdet.bound import LogDetEvidence
from cvxdag.backends.run import Run
from cvxdag.backends.subsets.bidirectional import NO_ENDS, Direction, Ends, directions, openings
from cvxdag.backends.subsets.score_table import ScoreTable
from cvxdag.core.arrays import Floats, Ints
from cvxdag.kernels.compiler import in_threads
from cvxdag.kernels.kinds import solve_targets
from cvxdag.kernels.subset_step import MOST_NODES
from cvxdag.model.convex.problem import ConvexProblem
from cvxdag.model.formulation import Formulation
from cvxdag.model.separable import SeparableProblem

_BATCH = 4096


@dataclass(frozen=True, eq=False)
class SubsetEvidence(LogDetEvidence):
    """The log-det evidence that pruned the search, and its last cutoff, saved as `ceiling`.

    `lead` divides the work between the two passes of `directions`. Any value proves the same.
    """

    kind: ClassVar[str] = "subsets"

    ceiling: float
    lead: float = field(default=0.5, kw_only=True)

    def recheck(self, columns: SeparableProblem | None, formulation: Formulation) -> float:
        return -math.inf if columns is None else self.search(columns, None)

    @np.errstate(all="ignore")
    def search(self, problem: SeparableProblem, run: Run | None) -> float:
        """Return the bound, which is only that of the split if `run` stops first."""
        relaxation = self.relaxation(problem)
        if relaxation is None or not math.isfinite(relaxation.bound):
            return -math.inf
        usable = all(
            isinstance(x, float | int) and math.isfinite(x) for x in (self.ceiling, self.lead)
        )
        if problem.N > MOST_NODES or not usable or self.ceiling <= relaxation.bound:
            return relaxation.bound
        if isinstance(problem, ConvexProblem):
            found = ScoreTable(problem).search(run or Run(progress=False), self.ceiling)
            return min(found.bound, self.ceiling)
        targets = [_LocalScores(problem, j) for j in range(problem.N)]
        ends: Ends = {}
        for direction in directions(relaxation, self.ceiling, self.lead):
            sets, costs = np.zeros(1, np.int64), np.zeros(1)
            met, ends = ends, {}
            for size in range(1, problem.N + 1):
                if direction.relaxation.sign < 0:
                    ends[problem.N + 1 - size] = openings(sets, costs, problem.N)
                if run is not None and run.stopped:
                    return relaxation.bound
                known_ends = met.pop(size, NO_ENDS)
                sets, costs = _next_layer(targets, direction, known_ends, sets, costs, self.ceiling)
                if not len(sets):
                    break
        return max(relaxation.bound, float(costs.min(initial=self.ceiling)))


def _members(sets: Ints, N: int) -> np.ndarray:
    return (sets[:, None] >> np.arange(N) & 1).astype(bool)


class _LocalScores:
    """Lower bounds on one target's cost, remembered by the set of causes that it may not use."""

    def __init__(self, problem: SeparableProblem, j: int) -> None:
        self.problem, self.j = problem, j
        self.banned, self.lower_bounds, self.used = (
            np.full(1, -1),
            np.zeros(1),
            np.zeros(1, np.int64),
        )

    def _solve(self, banned: Ints) -> tuple[Floats, Ints]:
        problem, N, n = self.problem, self.problem.N, len(banned)
        allowed = np.ascontiguousarray(~_members(banned | 1 << self.j, N))
        points, memos = np.zeros((n, problem.D)), np.empty((n, problem.memo_size))
        solve_targets(problem.arrays, self.j, 0, allowed, points, memos, out := np.empty((n, 2)))
        lower_bounds = problem.lower_bounds(np.full(n, self.j), allowed, points, out[:, 1])
        # A finite stand-in for −inf keeps sums with an impossible target from becoming NaN.
        lower_bounds = np.maximum(lower_bounds, -1e300)
        return lower_bounds, (points[:, :N] != 0) @ (1 << np.arange(N)) & ~(banned | 1 << self.j)

    def _places(self, banned: Ints) -> Ints:
        fresh = np.setdiff1d(banned, self.banned)
        if len(fresh):
            parts = [self._solve(fresh[a : a + _BATCH]) for a in range(0, len(fresh), _BATCH)]
            places = np.searchsorted(self.banned, fresh)
            self.banned = np.insert(self.banned, places, fresh)
            self.lower_bounds = np.insert(
                self.lower_bounds, places, np.concatenate([p[0] for p in parts])
            )
            self.used = np.insert(self.used, places, np.concatenate([p[1] for p in parts]))
        return np.searchsorted(self.banned, banned)

    def lower_bound(self, causes: Ints, enough: Floats) -> Floats:
        """Bound the cost on each set of causes, no further than to show it is above `enough`."""
        banned, lower_bounds = np.zeros_like(causes), np.empty(len(causes))
        open_ = np.arange(len(causes))
        while len(open_):
            places = self._places(banned[open_])
            lower_bounds[open_] = self.lower_bounds[places]
            missing = self.used[places] & ~causes[open_]
            banned[open_] |= missing
            open_ = open_[(missing != 0) & (lower_bounds[open_] <= enough[open_])]
        return lower_bounds


def _look_ahead(
    direction: Direction, met: tuple[Ints, Floats], sets: Ints, size: int
) -> tuple[Floats, Floats]:
    """Return, for each set and next node (n, N), bounds on that node and on all the others."""
    relaxation, (slope, level) = direction.relaxation, direction.tangent
    core, N, sign = relaxation.core, len(relaxation.core), relaxation.sign
    inside = _members(sets, N)
    index = np.nonzero(inside)[1].reshape(len(sets), size)
    block, cross = core[index[:, :, None], index[:, None, :]], core[index]
    factor = np.linalg.cholesky(block)
    for a in range(size):
        cross[:, a] -= np.einsum("nc,nci->ni", factor[:, a, :a], cross[:, :a])
        cross[:, a] /= factor[:, a, a, None]
    pivots = np.diag(core) - np.square(cross).sum(axis=1)
    own = sign * np.log(np.where(inside, 1.0, np.maximum(pivots, 1e-300))) + relaxation.log_weight
    minor = 2 * sign * np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
    left = relaxation.log_det - minor - inside @ relaxation.log_weight
    after = (~inside @ relaxation.lower_bounds)[:, None] - relaxation.lower_bounds
    log_det, count = np.where(inside, 0.0, left[:, None] - own), N - size - 1
    line = after + slope * log_det + level * count + direction.left
    if len(met[0]):
        grown = sets[:, None] | 1 << np.arange(N)
        places = np.minimum(np.searchsorted(met[0], grown), len(met[0]) - 1)
        line = np.where(met[0][places] == grown, np.minimum(line, met[1][places]), line)
    after = np.maximum(after + relaxation.share(log_det, count), line)
    return np.where(inside, np.inf, relaxation.lower_bounds + relaxation.share(own, 1)), after


def _next_layer(
    targets: list[_LocalScores],
    direction: Direction,
    met: tuple[Ints, Floats],
    sets: Ints,
    costs: Floats,
    cutoff: float,
) -> tuple[Ints, Floats]:
    """Add one node to each set in every way that can stay under the cutoff."""
    size = int(np.bitwise_count(sets[0]))
    steps: list[list[tuple[Ints, Floats]]] = [[] for _ in targets]
    for start in range(0, len(sets), _BATCH):
        own, after = _look_ahead(direction, met, sets[start : start + _BATCH], size)
        room = cutoff - costs[start : start + _BATCH, None] - after
        for j, found in enumerate(steps):
            rows = np.flatnonzero((own[:, j] < np.inf) & ~(own[:, j] > room[:, j]))
            found.append((start + rows, room[rows, j]))

    def extend(j: int) -> tuple[Ints, Floats]:
        rows, room = (np.concatenate(part) for part in zip(*steps[j], strict=True))
        causes = sets[rows] if direction.relaxation.sign > 0 else ~sets[rows]
        lower_bounds = targets[j].lower_bound(causes, room)
        alive = ~(lower_bounds > room)
        return sets[rows[alive]] | 1 << j, costs[rows[alive]] + lower_bounds[alive]

    grown = in_threads(extend, range(len(targets)))
    reached, totals = (np.concatenate(part) for part in zip(*grown, strict=True))
    distinct, group = np.unique(reached, return_inverse=True)
    least = np.full(len(distinct), np.inf)
    np.minimum.at(least, group, totals)
    return distinct, least
