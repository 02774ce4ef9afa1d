"""The rivals of all edges from one pass over the sets in each direction.

The pass backward gives the cost of the best ordering through every arc (K, j) under a cutoff. The
best ordering with j before i is the best arc of i whose K holds j. The best DAG without an edge
into j differs only in column j, which is solved again on the arcs that could still win.
"""

import math

import numpy as np

from cvxdag.backends.base import OPTIMAL_GAP
from cvxdag.backends.logdet.tighten import tighten
from cvxdag.backends.margin_bounds import REVERSED, WITHOUT, MarginBounds, all_but, with_edge
from cvxdag.backends.run import Run
from cvxdag.backends.subsets.backend import Subsets
from cvxdag.backends.subsets.layers import FIRST_LEAD, Layers, empty_cache
from cvxdag.backends.subsets.score_table import ScoreTable
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import lag_zero, precedes
from cvxdag.kernels.arrange import read_order
from cvxdag.kernels.compiler import in_threads
from cvxdag.kernels.margin_step import least_total, step_back
from cvxdag.kernels.subset_step import Layer, ScoreCache
from cvxdag.model.convex.problem import ConvexProblem
from cvxdag.model.separable import SeparableProblem

# Up to this size, and with no clock, one pass at the full cutoff is quickest.
_AT_ONCE = 21
_SHARES = tuple(2.0 ** (-k / 2) for k in range(16, -1, -1))
_ARC_BYTES, _SLICE = 56, 50_000


def narrow(problem: SeparableProblem, rivals: MarginBounds, order: Ints, run: Run) -> None:
    """Bound every rival of a separable problem, starting from a good `order` (N,)."""
    if isinstance(problem, ConvexProblem):
        _narrow_by_table(ScoreTable(problem), rivals, run)
        return
    _try_nearby(problem, rivals, order, run)
    relaxation = tighten(problem, rivals.most, run, prunes=True)[1]
    rivals.least = max(rivals.least, relaxation.bound)
    if not math.isfinite(relaxation.bound):
        return
    layers = Layers(problem, relaxation, Subsets().budget / 2)
    known = rivals.upper[rivals.upper < np.inf]
    slack = 0.01 * OPTIMAL_GAP * max(abs(rivals.most), problem.gap_floor)
    top, least = known.max(initial=rivals.most) + slack, min(rivals.least, rivals.most)
    at_once = (_AT_ONCE if math.isinf(run.remaining) else 14) >= problem.N
    lead = FIRST_LEAD
    for share in [1.0] if at_once else _SHARES:
        cutoff, kept = top - (1 - share) * (top - least), list[Layer]()
        found = layers.run(cutoff, rivals.most, rivals.least, run, lead=lead, kept=kept)
        rivals.least, lead = max(rivals.least, found.bound), found.balanced(lead)
        if found.stopped:
            return
        if found.order is not None:
            B = problem.fit(precedes(found.order)).coefficients
            rivals.most = min(rivals.most, problem.objective(B))
            if not _Arcs(layers, rivals, cutoff).settle(kept, run):
                return


def _narrow_by_table(table: ScoreTable, rivals: MarginBounds, run: Run) -> None:
    """Search once for each rival, with an equal share of the time that is left, in two rounds."""
    best = table.search(run.part(run.remaining / 2))
    rivals.least = max(rivals.least, min(best.bound, rivals.most))
    rivals.most = min(rivals.most, math.inf if best.cost is None else best.cost)
    for _ in range(2):
        waiting = [q for q in rivals.questions() if rivals.upper[q[:2]] == np.inf]
        while waiting and not run.stopped:
            part = run.part(run.remaining / len(waiting))
            kind, edge, i, j = waiting.pop()
            without = kind == WITHOUT
            found = (
                table.search_without(i, j, part) if without else table.search_with_first(j, i, part)
            )
            rivals.lower[kind, edge] = max(rivals.lower[kind, edge], found.bound)
            rivals.upper[kind, edge] = math.inf if found.cost is None else found.cost


def _try_nearby(problem: SeparableProblem, rivals: MarginBounds, order: Ints, run: Run) -> None:
    """Find a first DAG for each rival, in the same ordering or with one series moved."""
    N = problem.N
    start, places = problem.fit(precedes(order)).coefficients, np.argsort(order)
    for kind, edge, i, j in rivals.questions():
        if run.stopped:
            return
        if kind == WITHOUT:
            fits = [problem.restricted(all_but(problem, i, j)).fit(precedes(order), start)]
        else:
            first, second = np.array(places, float), np.array(places, float)
            first[j], second[i] = places[i] - 0.5, places[j] + 0.5
            orders = [np.argsort(first), np.argsort(second)]
            if (required := lag_zero(problem.required)).any():
                needed = with_edge(required, j, i)
                orders.append(read_order(lag_zero(start), problem.spread[:N], needed))
            fits = [problem.fit(precedes(moved), start) for moved in orders]
        rivals.upper[kind, edge] = min(fit.objective for fit in fits)


class _Arcs:
    """The arcs that could hold a better rival than is known, under one cutoff."""

    def __init__(self, layers: Layers, rivals: MarginBounds, cutoff: float) -> None:
        self.problem, self.layers, self.rivals, self.cutoff = layers.problem, layers, rivals, cutoff
        self.open = [q for q in rivals.questions() if rivals.lower[q[:2]] < rivals.upper[q[:2]]]
        self.enough = np.full(self.problem.N, -np.inf)
        for kind, edge, i, j in self.open:
            owner = j if kind == WITHOUT else i
            self.enough[owner] = max(self.enough[owner], min(rivals.upper[kind, edge], cutoff))
        self.pieces: list[list[tuple[Ints, Floats, Floats]]] = [[] for _ in self.enough]
        self.count = 0

    def _step(self, layer: Layer, later: Ints, after: Floats, run: Run) -> Floats:
        """Collect the arcs that leave a layer, and return the best cost after each of its sets."""
        rest = np.full(len(layer.sets), np.inf)

        def piece(start: int, stop: int, cache: ScoreCache) -> None:
            out = np.full((2, stop - start, self.problem.N), np.inf)
            step_back(self.layers.arrays, layer, later, after, start, self.cutoff, cache, out)
            onward, sets, before = out[0] + out[1], layer.sets[start:stop], layer.cost[start:stop]
            rest[start:stop] = onward.min(axis=1)
            totals = onward + before[:, None]
            wanted = totals < self.enough
            for j in np.flatnonzero(wanted.any(axis=0)):
                at = np.flatnonzero(wanted[:, j])
                self.pieces[j].append((sets[at], before[at] + out[1, at, j], totals[at, j]))
                self.count += len(at)

        self.layers.in_pieces(piece, len(rest), run)
        return rest

    def settle(self, kept: list[Layer], run: Run) -> bool:
        """Narrow the rivals, given the layers of the pass forward. Tell if that was finished."""
        later, after = kept.pop().sets, np.zeros(1)
        while kept:
            layer = kept.pop()
            later, after = layer.sets, self._step(layer, later, after, run)
            if run.stopped or _ARC_BYTES * self.count > self.layers.memory:
                return False
        in_threads(lambda owner: self._settle_series(owner, run), range(self.problem.N))
        return not run.stopped

    def _settle_series(self, owner: int, run: Run) -> None:
        """Answer the questions that are read off the arcs of one series."""
        rivals, problem, nothing = self.rivals, self.problem, np.zeros(0)
        parts = [(np.zeros(0, np.int64), nothing, nothing), *self.pieces[owner]]
        sets, others, totals = (np.concatenate(part) for part in zip(*parts, strict=True))
        for kind, edge, i, j in self.open:
            if owner != (j if kind == WITHOUT else i):
                continue
            best, doubt = min(rivals.upper[kind, edge], self.cutoff), self.layers.looseness
            if kind == REVERSED:
                best = totals[sets >> j & 1 == 1].min(initial=best)
            else:
                fewer = problem.restricted(all_but(self.problem, i, j))
                cache = empty_cache(fewer, min(17, problem.N + 2))
                for start in range(0, len(sets), _SLICE):
                    if run.stopped:
                        return
                    part = slice(start, start + _SLICE)
                    arcs = sets[part], others[part], totals[part]
                    best = least_total(fewer.proof_arrays, j, *arcs, best, cache)
                doubt += cache.loosest[j]
            rivals.lower[kind, edge] = max(rivals.lower[kind, edge], best)
            if best < self.cutoff:
                rivals.upper[kind, edge] = min(rivals.upper[kind, edge], best + doubt)
