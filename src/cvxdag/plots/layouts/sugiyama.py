"""The three steps of Sugiyama's layered drawing: levels, the order within each, and positions.

They follow Gansner, Koutsofios, North and Vo (1993). The levels are a linear programme, and the
positions a quadratic one, which centres a cause over its effects.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from cvxdag.core.arrays import Floats, Ints

Pair = tuple[int, int]


def break_cycles(n: int, pairs: Sequence[Pair]) -> list[Pair]:
    """Return each pair as (upper, lower), reversed only if it closes a cycle with earlier ones."""
    reaches, turned = np.eye(n, dtype=bool), []
    for cause, effect in pairs:
        upper, lower = (effect, cause) if reaches[effect, cause] else (cause, effect)
        reaches |= np.outer(reaches[:, upper], reaches[lower])
        turned.append((upper, lower))
    return turned


def _differences(n: int, pairs: Sequence[Pair]) -> sparse.csr_array:
    """Return the matrix that maps x to ``x[second] − x[first]`` for each pair."""
    rows, signs = np.repeat(np.arange(len(pairs)), 2), np.tile([-1.0, 1.0], len(pairs))
    return sparse.csr_array((signs, (rows, np.ravel(pairs).astype(int))), (len(pairs), n))


def assign_levels(pairs: Sequence[Pair], widths: Floats, widest: float) -> Ints:
    """Give each node a level from 0, so that the pairs point down and their total span is least.

    Nodes that would make a level wider than `widest` move down, those with fewest children first.
    """
    from scipy.optimize import linprog

    n, spans = len(widths), _differences(len(widths), pairs)
    # The matrix is totally unimodular, so the simplex method ends at whole numbers.
    answer = linprog(spans.sum(axis=0) + 1e-3 / n, -spans, -np.ones(len(pairs)), method="highs-ds")
    level = np.rint(answer.x).astype(np.int64)
    below = np.bincount([upper for upper, _ in pairs], minlength=n)
    row = 0
    while row <= level.max():
        nodes = np.flatnonzero(level == row)
        nodes = nodes[np.argsort(-below[nodes], kind="stable")]
        level[nodes[1:][np.cumsum(widths[nodes])[1:] > widest]] += 1
        while late := [lower for upper, lower in pairs if level[lower] <= level[upper]]:
            level[late] += 1
        row += 1
    return level


def _count_crossings(rows: Sequence[Ints], joined: Floats) -> float:
    """Count the crossings between neighbouring rows. `joined` (n, n) holds the links' numbers."""
    blocks = (joined[np.ix_(upper, lower)] for upper, lower in pairwise(rows))
    return float(sum(np.triu(_pairwise_crossings(block), 1).sum() for block in blocks))


def _pairwise_crossings(block: Floats) -> Floats:
    """Return, as [u, v], the crossings among the links of u and v if u stands left of v."""
    return block @ (np.cumsum(block, axis=1) - block).T


def order_levels(level: Ints, steps: Sequence[Pair]) -> list[Ints]:
    """Order the nodes of each level for few crossings. Each step joins neighbouring levels."""
    n, generator = len(level), np.random.default_rng(0)
    joined = np.zeros((n, n))
    np.add.at(joined, tuple(np.transpose(steps)), 1)
    joined += joined.T
    best, fewest = [], np.inf
    # Large drawings get fewer random restarts, since each costs more.
    for start in range(int(np.clip(2000 // n, 2, 12))):
        visit = _depth_first(joined, generator if start else None)
        rows = [visit[level[visit] == row] for row in range(level.max() + 1)]
        for sweep in range(6):
            if (count := _count_crossings(rows, joined)) < fewest:
                best, fewest = list(rows), count
            if not fewest:
                return best
            _sweep(rows, joined, down=(start + sweep) % 2 == 0)
    return best


def _depth_first(joined: Floats, generator: np.random.Generator | None) -> Ints:
    """List the nodes in depth-first order, which leaves no crossing in a rooted tree."""
    from scipy.sparse.csgraph import depth_first_order

    shuffle = np.arange(len(joined)) if generator is None else generator.permutation(len(joined))
    graph = sparse.csr_array(joined[np.ix_(shuffle, shuffle)])
    return shuffle[depth_first_order(graph, 0, return_predecessors=False)]


def _sweep(rows: list[Ints], joined: Floats, down: bool) -> None:
    """Sort each row by its neighbours in the last one, then move each node to its best place."""
    numbers = list(range(len(rows)))[:: 1 if down else -1]
    for last, row in pairwise(numbers):
        block = joined[np.ix_(rows[row], rows[last])]
        tied = np.flatnonzero(block.any(axis=1))
        centres = block[tied] @ np.arange(len(rows[last])) / block[tied].sum(axis=1)
        rows[row] = rows[row].copy()
        rows[row][tied] = rows[row][tied[np.argsort(centres, kind="stable")]]
    for row in [*numbers[::-1], *numbers]:
        beside = [rows[k] for k in (row - 1, row + 1) if 0 <= k < len(rows)]
        cost = sum(_pairwise_crossings(joined[np.ix_(rows[row], other)]) for other in beside)
        rows[row] = rows[row][_sift(np.asarray(cost))]


def _sift(cost: Floats) -> list[int]:
    """Move each node in turn to its best place. `cost` [u, v] is paid if u is left of v."""
    order, passing = list(range(len(cost))), cost.T - cost
    for node in range(len(cost)):
        now = order.index(node)
        order.remove(node)
        totals = np.append(0, np.cumsum(passing[node, order]))
        order.insert(int(totals.argmin()) if totals.min() < totals[now] else now, node)
    return order


def assign_x(rows: Sequence[Ints], halves: Floats, paths: Sequence[Sequence[int]]) -> Floats:
    """Give each node an x, so that paths are straight and a row's nodes do not overlap or swap.

    `halves` (n,) is the room that each node needs on either side.
    """
    n = len(halves)
    steps = _differences(n, [step for path in paths for step in pairwise(path)])
    turns = [(path[k - 1], path[k], path[k + 1]) for path in paths for k in range(1, len(path) - 1)]
    bends = _differences(n, [turn[1:] for turn in turns]) - _differences(n, [t[:2] for t in turns])
    cost = steps.T @ steps + 6 * bends.T @ bends + 0.02 * sparse.eye_array(n)
    neighbours = [pair for row in rows for pair in pairwise(row)]
    if not neighbours:
        return np.zeros(n)
    return solve_qp(cost, -_differences(n, neighbours), -halves[np.array(neighbours)].sum(axis=1))


def solve_qp(cost: sparse.sparray, rows: sparse.sparray, limits: Floats) -> Floats:
    """Minimise ``xᵀ cost x`` subject to ``rows @ x ≤ limits``."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    upper, cone = sparse.csc_matrix(sparse.triu(cost)), [clarabel.NonnegativeConeT(len(limits))]
    linear, matrix = np.zeros(cost.shape[0]), sparse.csc_matrix(rows)
    return np.array(clarabel.DefaultSolver(upper, linear, matrix, limits, cone, settings).solve().x)
