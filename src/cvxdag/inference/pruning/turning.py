"""The undecided edges that can really turn, given the bounds and the terms about the graph.

An edge i → j is *covered* if j has the causes of i, and i itself. Turning a covered edge gives a
Markov-equivalent graph, and such turns reach the whole equivalence class (Chickering, UAI 1995).
"""

import heapq
from dataclasses import dataclass
from functools import cache
from itertools import count

import numpy as np
from scipy.sparse import csgraph

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.sparse import Sparse
from cvxdag.model.best_subset.form import GraphForm, features
from cvxdag.model.formulation import Formulation

# The search of one connected group of undecided edges ends after this many graphs in a row have
# shown no further edge to turn. That covers every class of up to six series.
_PATIENCE = 1000

Edge = tuple[int, int]


@dataclass(frozen=True, eq=False)
class _Member:
    """An equivalent graph: its `turned` edges, its series' `causes`, and its `totals`.

    Those are the number of targets that break a bound, the misfit, the price, and the use of each
    limit. All but the last are counted from the first graph.
    """

    turned: frozenset[Edge]
    causes: dict[int, frozenset[int]]
    totals: Floats


def turnable_edges(B: Floats, undecided: Mask, plain: Formulation, graph: GraphForm) -> Mask:
    """Mark those `undecided` edges (N, N) that some feasible graph of the same cost turns.

    `B` (N, D) is a fit of `plain`, which is the score and the constraints without `graph`.
    """
    marked = np.zeros_like(undecided)
    if not undecided.any():
        return marked
    search = _Search(B, plain, graph)
    groups = csgraph.connected_components(Sparse(undecided), directed=False)[1]
    edges: dict[int, list[Edge]] = {}
    for i, j in np.argwhere(undecided).tolist():
        edges.setdefault(groups[i], []).append((i, j))
    for group in edges.values():
        for edge in search.turnable(group):
            marked[edge] = True
    return marked


class _Search:
    """A search through the equivalence class of B, which tries the likeliest graphs first."""

    def __init__(self, B: Floats, plain: Formulation, graph: GraphForm) -> None:
        self.B, self.plain, self.graph, (N, D) = B, plain, graph, B.shape
        self.lower, self.upper = (np.broadcast_to(x, (N, D)) for x in (plain.lower, plain.upper))
        self.prices, self.uses = np.broadcast_to(graph.prices, (N, D + N)), graph.uses.tocsc()
        self.spread = np.sqrt(np.maximum(np.diag(plain.gram), 1e-300))
        self.first_totals = np.concatenate([np.zeros(3), graph.uses @ features(B).ravel()])
        self._price_rounding = 1e-9 * graph.costs(B).max()
        self.share = cache(self._share)

    def _share(self, j: int, causes: frozenset[int]) -> Floats:
        """Return what a target with some causes adds to the `totals`."""
        (N, D), gram, used = self.B.shape, self.plain.gram, np.array(sorted(causes), dtype=int)
        b = self.B[j]
        if not np.array_equal(used, np.flatnonzero(b)):
            b, size = np.zeros(D), self.spread[used]
            block = gram[np.ix_(used, used)] / np.outer(size, size)
            b[used] = np.linalg.lstsq(block, gram[used, j] / size)[0] / size
        outside = ((b < self.lower[j]) | (b > self.upper[j])).any()
        squares = gram[j, j] + b[used] @ (gram[np.ix_(used, used)] @ b[used] - 2 * gram[used, j])
        # A score that only declares itself equivalent is taken at its word.
        misfit = np.log(max(squares, 1e-300)) if self.plain.fits_scale else 0.0
        present = np.concatenate([used, D + np.setdiff1d(used % N, j)])
        uses = self.uses[:, j * (D + N) + present].sum(axis=1)
        return np.concatenate([[outside, misfit, self.prices[j, present].sum()], uses])

    def _after(self, member: _Member, edge: Edge) -> _Member:
        """Return a graph with one of its covered edges turned."""
        causes, totals = dict(member.causes), member.totals.copy()
        for target, other in (edge, edge[::-1]):
            totals -= self.share(target, causes[target])
            causes[target] ^= {other}
            totals += self.share(target, causes[target])
        return _Member(member.turned ^ {edge}, causes, totals)

    def _as_good(self, member: _Member) -> bool:
        outside, misfit, price = member.totals[:3]
        same = abs(misfit) <= 1e-6 / self.plain.T + 1e-9 and abs(price) <= self._price_rounding
        return bool(same and not outside and (member.totals[3:] <= self.graph.room).all())

    def turnable(self, edges: list[Edge]) -> frozenset[Edge]:
        """Return those of a connected group of undecided edges that an equally good graph turns."""
        causes = {j: frozenset(np.flatnonzero(self.B[j]).tolist()) for e in edges for j in e}
        member = _Member(frozenset(), causes, self.first_totals)
        found, seen = member.turned, {member.turned}
        waiting: list[tuple[float, int, int, _Member, Edge]] = []
        idle, distance, arrivals = 0, 0, count()
        while len(found) < len(edges) and idle < _PATIENCE:
            faults = member.totals[0] + np.sum(member.totals[3:] > self.graph.room)
            for edge in edges:
                i, j = edge[::-1] if edge in member.turned else edge
                covered = member.causes[j] == member.causes[i] | {i}
                if covered and (turned := member.turned ^ {edge}) not in seen:
                    seen.add(turned)
                    # Feasible graphs go first, and then those nearest to one that showed an edge.
                    heapq.heappush(waiting, (faults, distance + 1, next(arrivals), member, edge))
            if not waiting:
                break
            _, distance, _, before, edge = heapq.heappop(waiting)
            member, idle = self._after(before, edge), idle + 1
            if self._as_good(member) and not member.turned <= found:
                found, idle, distance = found | member.turned, 0, 0
        return found
