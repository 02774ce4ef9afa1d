"""The search over orderings of a large lasso, on the strong edges alone.

A large problem spends nearly all of a scan on chance edges. Here a target may use only
the strong causes of itself and of its neighbours, so its time and memory grow as N.
"""

import numpy as np
from scipy import sparse

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Ints
from cvxdag.core.dag import series_and_lag
from cvxdag.core.sparse import Sparse, nonzeros, selected, table_of, targets_of
from cvxdag.kernels.compiler import over_rows
from cvxdag.kernels.screened_moves import CandidateParents, gather, scan, settle
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.noise import objective_unit

# An edge is strong from this many standard errors on.
_STRONG = 3.5
_MEMBERS, _PASSES = 64, 8


def screened_search(
    columns: LassoProblem, order: Ints, B: Sparse, barrier: float, run: Run
) -> Ints:
    """Improve an ordering by single moves, with candidate parents read off B (N, D)."""
    N, arrays, first = columns.N, columns.arrays, order
    lists = _candidates(columns, order, _strong(columns, B))
    # A smaller gain is within what the chance edges, which are left out, would change.
    least = 2 * objective_unit(columns) / columns.T
    over_rows(lambda a, b: gather(arrays.gram, lists, a, b), N)
    over_rows(lambda a, b: settle(arrays, lists, a, b), N)

    def gainers(start: int, stop: int) -> list[int]:
        # A scan tries ranks out in place, so each thread needs its own.
        own, nodes = lists._replace(rank=lists.rank.copy()), stale[start:stop]
        return [v for v in nodes if not run.stopped and scan(arrays, own, v, barrier)[0] < -least]

    stale = np.arange(N)
    for _ in range(_PASSES):
        touched = np.zeros(N, dtype=bool)
        found = over_rows(gainers, len(stale))
        for v in (v for part in found for v in part):
            change, goal = scan(arrays, lists, v, barrier)
            if change < -least:
                near = lists.links[0, lists.starts[v] : lists.starts[v + 1]]
                passed = near[(lists.rank[near] < goal) != (lists.rank[near] < lists.rank[v])]
                lists.rank[v] = goal
                for j in (v, *passed):
                    cost = lists.costs[j]
                    settle(arrays, lists, j, j + 1)
                    touched[j] |= abs(lists.costs[j] - cost) > least
        order = np.argsort(lists.rank, kind="stable")
        lists.rank[order] = np.arange(N)
        if not len(stale := np.flatnonzero(touched)):
            break
    # A target may require more causes than its list can hold.
    targets, causes = nonzeros(columns.required[:, :N])
    return order if (lists.rank[causes] < lists.rank[targets]).all() else first


def _strong(columns: LassoProblem, B: Sparse) -> Sparse:
    """Return the sizes (N, D) of the edges that stand out from the noise, without units."""
    noise = np.sqrt(np.maximum(columns.mean_squares(B), 1e-16 * columns.spread[: columns.N] ** 2))
    sizes = np.abs(B.data) * noise[series_and_lag(B.indices, columns.N)[0]] / noise[targets_of(B)]
    table = Sparse((sizes, B.indices, B.indptr), B.shape)
    return selected(table, sizes > _STRONG / np.sqrt(columns.T))


def _members(columns: LassoProblem, strong: Sparse) -> Ints:
    """Return each target's regressors (N, K), with the target itself first and as padding."""
    N, D = strong.shape
    own = strong + table_of(columns.required).astype(np.float64) * 1e3
    near = own[:, :N] + own[:, :N].T
    # The target's own causes rank first, then its neighbours, then the causes of those.
    ranks = (near @ own * 1e-6 + near @ sparse.eye_array(N, D) + own * 1e6).tocoo()
    targets, regressors = (ends[ranks.row != ranks.col] for ends in ranks.coords)
    best = np.lexsort((-ranks.data[ranks.row != ranks.col], targets))
    targets, regressors = targets[best], regressors[best]
    place = 1 + np.arange(len(targets)) - np.searchsorted(targets, targets)
    kept = place < _MEMBERS
    members = np.repeat(np.arange(N)[:, None], 1 + place[kept].max(initial=0), axis=1)
    members[targets[kept], place[kept]] = regressors[kept]
    return members


def _candidates(columns: LassoProblem, order: Ints, strong: Sparse) -> CandidateParents:
    members = _members(columns, strong)
    (N, K), itself = members.shape, members == members[:, :1]
    entries = columns.spread, columns.l1, columns.ridge, columns.pull, columns.lower, columns.upper
    tables = np.array([np.broadcast_to(x, strong.shape)[members[:, :1], members] for x in entries])
    tables[1:, itself] = 0.0
    targets, places = np.nonzero((members < N) & ~itself)
    # The real part is a node's place in the other's list, and the imaginary part the reverse.
    mine = Sparse((places + 0j, (targets, members[targets, places])), shape=(N, N))
    both = Sparse(mine + 1j * mine.T)
    return CandidateParents(
        members=members,
        grams=np.empty((N, K, K)),
        tables=np.ascontiguousarray(tables),
        starts=both.indptr.astype(np.int64),
        links=np.array([both.indices, both.data.real, both.data.imag], dtype=np.int64),
        B=np.zeros((N, K)),
        slopes=np.zeros((N, K)),
        costs=np.zeros(N),
        noise=np.ones(N),
        rank=np.argsort(order).astype(np.float64),
    )
