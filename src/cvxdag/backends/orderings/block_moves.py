"""The search over orderings for any formulation, in which each trial costs a convex solve.

The compiled search first runs on a separable surrogate, for as long as the true objective follows.
A surrogate favours the graph that it was made at, so blocks of the ordering are then rearranged
under the true objective. One solve judges the changes of all blocks.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cvxdag.backends.convex.solution import ConvexSolution, ConvexSolver, support_of
from cvxdag.backends.orderings.single_moves import improve
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import lag_zero

ROUGH = 1e-6
# In the units of `ConvexSolution.work`, about half a nanosecond each.
_WORK = 3e9
_SURROGATES = 3
# Up to this many orderings, nearly all of them are tried. Above, so many misses end the search.
_FEW, _MISSES = 120, 40


@dataclass(frozen=True, eq=False)
class OrderTrial:
    """An ordering (N,), and a fit that respects it."""

    order: Ints
    fit: ConvexSolution

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is better."""
        return not self.fit.feasible, self.fit.objective


class BlockOrderSearch:
    """One search. `size` is that of the objective, which gains are measured against."""

    def __init__(self, solver: ConvexSolver, size: float, run: Run) -> None:
        self.solver, self.run, self.least = solver, run, 0.2 * ROUGH * size
        self.generator, self.spent = np.random.default_rng(run.seed), 0.0

    def _solve(self, order: Ints, start: ConvexSolution, cutoff: float = math.inf) -> OrderTrial:
        support = support_of(order, self.solver.columns.D)
        fit = self.solver.minimise(
            support, start, ROUGH, self.run, cutoff if start.feasible else math.inf
        )
        self.spent += fit.work
        return OrderTrial(order, fit)

    def _gains(self, other: OrderTrial, best: OrderTrial, least: float) -> bool:
        return (other.rank[0], other.rank[1] + least) < best.rank

    def improve(self, best: OrderTrial, effort: float) -> OrderTrial:
        """Return the best ordering found, starting from one."""
        columns, N, work = self.solver.columns, len(best.order), best.fit.work
        for _ in range(0 if self.run.stopped else _SURROGATES):
            found = improve(
                best.fit.surrogate(columns),
                best.order,
                best.fit.point.coefficients,
                effort / 4,
                self.run,
            )
            if (found.order == best.order).all() or self.run.stopped:
                break
            other, before = self._solve(found.order, best.fit), best
            best = min(best, other, key=lambda one: one.rank)
            if not self._gains(other, before, 50 * self.least):
                break
        # A trial takes two solves. Where one of them nearly spends the budget, none is begun.
        if max(work, best.fit.work) > 0.75 * effort * _WORK:
            return best
        self.spent, misses, seen = 0.0, 0, {best.order.tobytes()}
        orderings = math.factorial(min(N, 10))
        most = 3 * orderings if orderings <= _FEW else _MISSES * effort
        while self.spent < effort * _WORK and misses < most and not self.run.stopped:
            order = _tight_order(lag_zero(best.fit.point.coefficients), self.generator)
            blocks = _blocks(N, self.generator, whole=orderings <= _FEW and misses > 4 * N)
            changed, misses = self._rearranged(order, blocks), misses + 1
            if changed.tobytes() not in seen:
                seen.add(changed.tobytes())
                other = self._judged(best, order, changed, blocks)
                misses = 0 if self._gains(other, best, 10 * self.least) else misses
                best = other if self._gains(other, best, self.least) else best
                self.run.report(
                    "ordering", self.spent / (effort * _WORK), objective=best.fit.objective
                )
        return best

    def _rearranged(self, order: Ints, blocks: list[slice]) -> Ints:
        required, changed = lag_zero(self.solver.columns.required), order.copy()
        for block in blocks:
            if len(blocks) == 1 and self.generator.random() < 0.7:
                moved = self.generator.permutation(order[block])
            else:
                moved = np.roll(order[block], self.generator.choice([-1, 1]))
            if not np.tril(required[np.ix_(moved, moved)]).any():
                changed[block] = moved
        return changed

    def _judged(
        self, best: OrderTrial, order: Ints, changed: Ints, blocks: list[slice]
    ) -> OrderTrial:
        """Solve a changed ordering, and again with only those blocks changed that seem to gain."""
        blocks = [block for block in blocks if (order[block] != changed[block]).any()]
        other = self._solve(changed, best.fit, best.fit.objective if len(blocks) < 2 else math.inf)
        changes, merged = best.fit.changes(other.fit), order.copy()
        gaining = [block for block in blocks if changes[order[block]].sum() < -self.least]
        if not 0 < len(gaining) < len(blocks) or self.run.stopped:
            return other
        for block in gaining:
            merged[block] = changed[block]
        return min(
            other, self._solve(merged, best.fit, best.fit.objective), key=lambda one: one.rank
        )


def _blocks(N: int, generator: np.random.Generator, *, whole: bool) -> list[slice]:
    """Cut the places of an ordering into blocks, most of them short."""
    ends = np.cumsum(1 + generator.geometric(0.4, N))
    cuts = [] if whole else [end for end in ends - generator.integers(ends[0]) if end < N]
    return [slice(a, b) for a, b in pairwise([0, *cuts, N])]


def _tight_order(W: Floats, generator: np.random.Generator) -> Ints:
    """Draw an ordering of a DAG in which targets tend to follow straight after a cause."""
    edges = W != 0
    waiting = edges.sum(axis=0)
    ready, order = generator.permutation(np.flatnonzero(waiting == 0)).tolist(), []
    while ready:
        order.append(ready.pop())
        targets = np.flatnonzero(edges[order[-1]])
        waiting[targets] -= 1
        ready += generator.permutation(targets[waiting[targets] == 0]).tolist()
    return np.array(order, dtype=np.int64)
