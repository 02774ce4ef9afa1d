"""Branch and bound over partial orderings.

A node holds decisions "i before j" and what follows from them, and forbids every edge that points
against one. Its convex problem bounds all the orderings that agree with it. A node is split on a
pair of series, into "i before j" and "j before i", so the leaves always cover every ordering.
"""

import heapq
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from cvxdag.backends.base import OPTIMAL_GAP, ROUNDING, gap_floor
from cvxdag.backends.convex.branches import LIFTED, PLAIN, UNUSED, BranchEvidence, decide, permitted
from cvxdag.backends.convex.finishing import natural_sizes, zero_below
from cvxdag.backends.convex.incumbents import Incumbent, nearest_feasible, polished_incumbent
from cvxdag.backends.convex.masked import MaskedProblem, MaskedSolution
from cvxdag.backends.convex.no_minimum import unbounded_error
from cvxdag.backends.convex.solvers import lifted_tolerance
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.dag import lag_zero, precedes
from cvxdag.errors import BackendError, InfeasibleError
from cvxdag.kernels.arrange import read_order
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

_PRUNING_GAP = 0.4 * OPTIMAL_GAP
_NUMERICAL_ZERO = 1e-6
# So many failed solves in a row end the search.
_MOST_FAILURES = 30
# A node is lifted only if its solution has this many pairs with an edge each way.
_FEW_PAIRS = 4
# A cyclic solution is rounded to a DAG once in this many solves.
_ROUND_EVERY = 50
_MOST_BYTES = 2e9


@dataclass(eq=False)
class _Node:
    """`before` (N, N) is dropped once the node is solved. `source`'s solve gave `bound`."""

    before: Mask | None
    bound: float
    depth: int
    source: "_Node | None" = None
    proof: int = UNUSED
    pair: tuple[int, int] | None = None
    children: "tuple[_Node, ...]" = ()


def _on_cycles(edges: Mask) -> Mask:
    """Return the edges (N, N) that lie on a cycle."""
    labels = connected_components(edges, connection="strong")[1]
    return edges & (labels[:, None] == labels)


def _forbidden_worth(before: Mask, worth: Floats) -> Floats:
    """Return at [i, j] the `worth` (N, N) of the edges that putting i before j would forbid."""
    reach = before.astype(np.float64)
    return (reach @ worth @ reach).T


def _no_dag_error(formulation: Formulation) -> InfeasibleError:
    """Return the error for constraints that no ordering can meet."""
    terms = ", ".join(map(repr, formulation.constraints))
    return InfeasibleError(f"no DAG satisfies these constraints together: {terms}")


def raise_if_unbounded(formulation: Formulation, allowed: Mask) -> None:
    """Raise if an acyclic mask (N, N), which a solver has called unbounded, is feasible."""
    free = np.ones((formulation.N, formulation.design.D), dtype=bool)
    free[:, : formulation.N] = allowed.T
    if nearest_feasible(formulation, Point(np.zeros(free.shape)), free).status == "solved":
        raise unbounded_error(formulation)


class BranchAndBound:
    """The search, with `best`, the incumbent, and `solves`, the number of convex solves.

    Parameters
    ----------
    plain : MaskedProblem
    best : Incumbent, optional
    lifted : MaskedProblem, optional
        The lifted relaxation, to be tried where it is likely to close a large subtree.
    pair : (int, int), optional
        Search only the orderings that have the first series before the second.
    """

    def __init__(
        self,
        plain: MaskedProblem,
        best: Incumbent | None = None,
        lifted: MaskedProblem | None = None,
        pair: tuple[int, int] | None = None,
    ) -> None:
        self.plain, self.lifted, self.best = plain, lifted, best
        self.formulation = formulation = plain.formulation
        N, D = formulation.N, formulation.design.D
        self.solves = self._failures = self._made = 0
        self._forced = np.zeros((N, N), dtype=bool)
        if pair is not None:
            self._forced[pair] = True
        self._root = _Node(np.eye(N, dtype=bool) | self._forced, -math.inf, 0)
        self._floor = gap_floor(formulation.columns)
        self._open: list[tuple[float, int, int, _Node]] = []
        self._closed, self._first_gap = math.inf, math.nan
        self._diving = False
        self._natural = lag_zero(natural_sizes(formulation))
        self._spread = np.sqrt(np.diag(formulation.design.gram)[:N])
        possible = (formulation.lower < 0) | (formulation.upper > 0)
        self._possible = lag_zero(np.broadcast_to(possible, (N, D)))
        self._push(self._root)

    @property
    def lower_bound(self) -> float:
        """The least bound of any leaf."""
        return min(self._closed, self._open[0][0] if self._open else math.inf)

    @property
    def _cutoff(self) -> float:
        return self._short_of_best(_PRUNING_GAP)

    def _short_of_best(self, gap: float) -> float:
        best = self.best
        return math.inf if best is None else best.value - gap * max(abs(best.value), self._floor)

    def _push(self, node: _Node) -> None:
        self._made += 1
        key = -math.inf if self._diving else node.bound
        heapq.heappush(self._open, (key, -node.depth, self._made, node))

    def dive(self) -> Incumbent:
        """Go depth first to a feasible DAG, however long that takes, or show that there is none."""
        self._diving = True
        while self._open and self.best is None and self._failures < _MOST_FAILURES:
            self._visit(heapq.heappop(self._open)[-1], None)
        if self.best is not None:
            return self.best
        if self.lower_bound == math.inf:
            raise _no_dag_error(self.formulation)
        raise BackendError(
            "the convex solvers found no feasible DAG, and could not show that there is none. The "
            "constraints may leave almost no room, or the terms may differ hugely in size"
        )

    def search(self, run: Run) -> str | None:
        """Take the node of least bound until none is open. Say why if that is cut short."""
        while self._open:
            if self._open[0][0] < self._cutoff:
                if run.stopped:
                    return run.stopped
                if self._failures >= _MOST_FAILURES:
                    return "solver failure"
                if self._made * 400 + len(self._open) * self._possible.size > _MOST_BYTES:
                    return "memory limit"
            self._visit(heapq.heappop(self._open)[-1], run)
            if self.best is not None and math.isfinite(bound := self.lower_bound):
                gap = self.best.value - bound
                self._first_gap = gap if math.isnan(self._first_gap) else self._first_gap
                done = 1 - gap / self._first_gap if self._first_gap > 0 else 1.0
                run.report("branching", done, objective=self.best.value, lower_bound=bound)
        if self._closed >= self._short_of_best(OPTIMAL_GAP):
            return None
        return "solver failure" if self._failures or self._closed == -math.inf else ROUNDING

    def _visit(self, node: _Node, run: Run | None) -> None:
        before, node.before = node.before, None
        assert before is not None
        if node.bound < self._cutoff:
            answer = self._bound(node, self.plain, PLAIN, before, run)
            if run is not None and run.stopped and answer.status != "solved":
                node.before = before
                return self._push(node)
            trusted = answer.status in ("solved", "infeasible", "unbounded")
            self._failures = 0 if trusted else self._failures + 1
            # A node whose value meets the cutoff is closed, even if its bound falls short by the
            # allowance for rounding: its children would have the same allowance.
            reached = answer.value if answer.status == "solved" else node.bound
            if max(reached, node.bound) < self._cutoff and self._split(node, before, answer, run):
                return None
        self._closed = min(self._closed, node.bound)

    def _bound(
        self, node: _Node, problem: MaskedProblem, proof: int, before: Mask, run: Run | None
    ) -> MaskedSolution:
        """Solve a node's problem, and raise its bound if the answer can be trusted."""
        answer = problem.solve(permitted(before), run)
        self.solves += 1
        cutoff = self.best.value if self.best and self._holds_best(before) else math.inf
        if answer.bound > cutoff + OPTIMAL_GAP * abs(cutoff):
            # A bound above a point of the node shows that the solver is wrong.
            return MaskedSolution("failed")
        bound = answer.bound
        if proof == LIFTED and math.isfinite(bound):
            # These solves are less accurate, and a recheck must be able to confirm them.
            bound -= 200 * lifted_tolerance(len(before)) * max(problem.size or 1.0, abs(bound))
        if bound > node.bound:
            node.bound, node.source, node.proof = bound, node, proof
        return answer

    def _holds_best(self, before: Mask) -> bool:
        return self.best is not None and not lag_zero(self.best.point.coefficients)[before.T].any()

    def _split(self, node: _Node, before: Mask, answer: MaskedSolution, run: Run | None) -> bool:
        """Look for a better DAG in a node, then split it unless it is closed or has no cycle."""
        free = _on_cycles((permitted(before) & self._possible) | self._forced) & ~self._forced
        worth = np.zeros(before.shape)
        if answer.point is not None:
            W = lag_zero(answer.point.coefficients)
            cyclic = _on_cycles((np.abs(W) > _NUMERICAL_ZERO * self._natural) | self._forced)
            if not cyclic.any() or (self.solves % _ROUND_EVERY == 0 and not self._diving):
                self._round(answer.point, before, not cyclic.any(), run)
            scale = answer.precision / self._spread if self.formulation.fits_scale else 1.0
            worth = np.square(W * self._spread[:, None] * scale)
            worth *= cyclic if cyclic.any() else free
        elif answer.status == "unbounded" and not free.any():
            raise_if_unbounded(self.formulation, permitted(before) & self._possible)
        if node.bound < self._cutoff and self._worth_lifting(node, before, worth):
            assert self.lifted is not None
            self._bound(node, self.lifted, LIFTED, before, run)
        if node.bound >= self._cutoff or not free.any():
            return False
        loss = _forbidden_worth(before, worth / (worth.max() or 1.0))
        # The product favours pairs whose two orders both forbid strong edges. The sum breaks ties.
        score = loss * loss.T + 1e-6 * (loss + loss.T) + 1e-30 * free
        score[before | before.T] = -1.0
        i, j = (int(k) for k in np.unravel_index(np.argmax(score), score.shape))
        node.pair = (i, j) if loss[i, j] <= loss[j, i] else (j, i)
        node.children = tuple(
            _Node(decide(before, *pair), node.bound, node.depth + 1, node.source)
            for pair in (node.pair, node.pair[::-1])
        )
        for child in node.children:
            self._push(child)
        return True

    def _worth_lifting(self, node: _Node, before: Mask, worth: Floats) -> bool:
        """Tell whether a lifted solve is likely to save more plain ones than it costs."""
        if self.lifted is None or not worth.any():
            return False
        if node.depth == 0:
            return True
        # The relaxation is not exact, so it cannot close a node that the incumbent lies in.
        if self._holds_best(before):
            return False
        return int(np.count_nonzero(np.triu(worth * worth.T))) >= _FEW_PAIRS

    def _round(self, point: Point, before: Mask, acyclic: bool, run: Run | None) -> None:
        """Turn a node's solution into a DAG, and keep that if it is the best so far."""
        formulation, N = self.formulation, len(before)
        kept = (before & ~np.eye(N, dtype=bool)) | lag_zero(formulation.required_entries)
        if acyclic:
            point = zero_below(formulation, point, _NUMERICAL_ZERO)
        W = lag_zero(point.coefficients)
        order = read_order(W, self._spread, (W != 0) | self._forced if acyclic else kept)
        allowed = precedes(order)
        answer = self.plain.solve(allowed, run)
        self.solves += 1
        if answer.point is None or (self.best and answer.value >= self.best.value):
            return
        if self.plain.size is None:
            found: Incumbent | None = Incumbent(answer.point, answer.value)
        else:
            found = polished_incumbent(formulation, allowed, answer.point, self.plain.size)
        if found and (self.best is None or found.value < self.best.value):
            self.best = replace(found, order=order)

    def evidence(self) -> BranchEvidence:
        """Return the tree in preorder, with a mark on each solve that a leaf's bound rests on."""
        nodes, waiting = [], [self._root]
        while waiting:
            nodes.append(waiting.pop())
            waiting.extend(reversed(nodes[-1].children))
        needed = {node.source for node in nodes if not node.children}
        return BranchEvidence(
            pairs=np.array([node.pair or (-1, -1) for node in nodes], dtype=np.int64),
            proofs=np.array([n.proof if n in needed else UNUSED for n in nodes], dtype=np.int64),
            size=float(self.plain.size or 1.0),
        )
