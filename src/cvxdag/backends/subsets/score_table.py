"""The programme over sets, for targets whose every solve is costly.

A table holds a lower bound on each target's cost for each set of causes. One solve raises it for
all subsets of the causes that were allowed. The programme finds the ordering that is best by the
table, whose sum is a bound on all orderings. Then only that ordering's entries are refined, each by
banning a cause that its solution used and may not, until the best ordering needs no refining.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cvxdag.backends.margin_bounds import all_but
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Ints
from cvxdag.model.convex.problem import ConvexProblem, usual_solves

# A finite stand-in for −inf keeps sums with an impossible target from becoming NaN.
_LOWEST = -1e300


class Found(NamedTuple):
    """A bound on all orderings, the best one by the table, and its cost if it needs no refining."""

    bound: float
    order: Ints
    cost: float | None


@lru_cache(maxsize=1)
def _layers(N: int) -> list[tuple[Ints, Ints, Ints]]:
    """Return, for each size, the sets (n,), their members (n, size), and the sets without each."""
    sets, layers = np.arange(1 << N), []
    for size in range(1, N + 1):
        layer = sets[np.bitwise_count(sets) == size]
        members = np.nonzero(layer[:, None] >> np.arange(N) & 1)[1].reshape(-1, size)
        layers.append((layer, members, layer[:, None] ^ 1 << members))
    return layers


def table_bytes(N: int) -> int:
    """Return the memory that a table and its programme take."""
    return 26 * N << N


class ScoreTable:
    """The `bounds` (N, 2^N) of one problem, and the number of `solves` behind them."""

    def __init__(self, problem: ConvexProblem) -> None:
        N = problem.N
        self.problem, self.solves = problem, 0
        self.bounds = np.full((N, 1 << N), _LOWEST)
        # The solve that each entry is refined from, as a place in `_found`, or −1.
        self._sources = np.full((N, 1 << N), -1, dtype=np.int32)
        # For each solve, the banned causes, those used from the strongest down, and the cost.
        self._found: list[tuple[int, list[int], float]] = []

    @contextmanager
    def _changing(self, j: int) -> Iterator[None]:
        """Put back the problem and target j's entries afterwards. The other targets keep theirs."""
        kept = self.problem, self.bounds[j].copy(), self._sources[j].copy()
        try:
            yield
        finally:
            self.problem, self.bounds[j], self._sources[j] = kept

    def search_with_first(self, cause: int, j: int, run: Run) -> Found:
        """Search the orderings in which a series comes before target j."""
        with self._changing(j):
            self.bounds[j, np.arange(1 << self.problem.N) >> cause & 1 == 0] = np.inf
            return self.search(run)

    def search_without(self, regressor: int, j: int, run: Run) -> Found:
        """Search the DAGs in which target j does not use a regressor."""
        with self._changing(j):
            self.problem = self.problem.restricted(all_but(self.problem, regressor, j))
            self._sources[j] = -1
            return self.search(run)

    def _best_ordering(self) -> tuple[float, Ints]:
        N = self.problem.N
        least, last = np.zeros(1 << N), np.zeros(1 << N, dtype=np.int64)
        for sets, members, before in _layers(N):
            totals = least[before] + self.bounds[members, before]
            best = np.arange(len(sets)), totals.argmin(axis=1)
            least[sets], last[sets] = totals[best], members[best]
        order, left = np.empty(N, dtype=np.int64), (1 << N) - 1
        for place in reversed(range(N)):
            order[place] = last[left]
            left ^= 1 << order[place]
        return float(least[-1]) if least[-1] > _LOWEST / 2 else -math.inf, order

    def _refine(self, j: int, causes: int, run: Run) -> float | None:
        """Return target j's cost on a set of causes if it is known, and otherwise solve once."""
        problem, banned = self.problem, 1 << j
        if (source := self._sources[j, causes]) >= 0:
            banned, used, cost = self._found[source]
            if not (missing := [i for i in used if not causes >> i & 1]):
                return cost
            # Few bans make a bound that serves many sets. A failed solve names no strongest cause.
            banned |= 1 << missing[0] if cost < math.inf else ~causes & (1 << problem.N) - 1
        allowed = banned >> np.arange(problem.N) & 1 == 0
        found = problem.solve(j, allowed, lambda: run.remaining)
        raised = (np.arange(1 << problem.N) & banned == 0) & (self.bounds[j] < found.bound)
        self.bounds[j, raised], self.solves = found.bound, self.solves + 1
        if not run.stopped:
            uses = allowed & (problem.support(j, found)[: problem.N] | (found.cost == math.inf))
            ranked = np.argsort(-np.abs(found.x[: problem.N]), kind="stable")
            self._sources[j, raised] = self._sources[j, causes] = len(self._found)
            self._found.append((banned, ranked[uses[ranked]].tolist(), found.cost))
        return None

    def search(self, run: Run, enough: float = math.inf, most_solves: float = math.inf) -> Found:
        """Refine the table until its bound is `enough` or can rise no more, or the run stops."""
        while True:
            bound, order = self._best_ordering()
            if bound >= enough or run.stopped or self.solves >= most_solves:
                return Found(bound, order, None)
            share = self.solves / (self.solves + usual_solves(self.problem.N))
            run.report(
                "subsets", share, objective=enough if enough < math.inf else None, lower_bound=bound
            )
            costs, before = [], 0
            for j in order.tolist():
                costs.append(self._refine(j, before, run))
                before |= 1 << j
            if len(known := [cost for cost in costs if cost is not None]) == len(costs):
                return Found(bound, order, sum(known))
