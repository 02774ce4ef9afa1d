"""Rechecking a proof from lists of supports, in plain NumPy.

The kernels only propose: a list for each target, and a point for each node. A second branch and
bound completes each list, with bounds from `cvxdag.model.lasso.bounds`, and a second dynamic
programme bounds each leaf of the selection. So a wrong proposal can only lower the result.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from cvxdag.backends.base import Evidence
from cvxdag.backends.run import Run
from cvxdag.backends.supports.listing import Choices, Entries, Listing, refusal
from cvxdag.backends.supports.selection import Menu
from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.kernels.compiler import in_threads
from cvxdag.kernels.kinds import solve_targets
from cvxdag.kernels.subset_fits import DROPPED, KEPT, OPEN
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.formulation import Formulation
from cvxdag.model.lasso.bounds import Conditioning, lasso_bounds
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.separable import SeparableProblem

_BATCH = 1024


@dataclass(frozen=True, eq=False)
class SupportEvidence(Evidence):
    """The tree of a `Selection`: its `splits` (n, 4), and the `prices` (n, R) at each node."""

    kind: ClassVar[str] = "supports"

    splits: Floats
    prices: Floats

    def recheck(self, columns: SeparableProblem | None, formulation: Formulation) -> float:
        if not isinstance(columns, BestSubsetProblem) or refusal(columns):
            return -math.inf
        listings = [Listing(columns, j) for j in range(columns.N)]
        in_threads(lambda listing: listing.advance(Run(), math.inf), listings)
        return self.bound(columns, listings, Run())

    def _well_formed(self, N: int, R: int) -> bool:
        splits, prices = self.splits, self.prices
        if np.ndim(splits) != 2 or splits.shape[1] != 4 or np.shape(prices) != (len(splits), R):
            return False
        if not (len(splits) and np.isfinite(splits).all() and np.isfinite(prices).all()):
            return False
        inner = np.flatnonzero(splits[:, 0] >= 0)
        numbers = splits[inner, :3].astype(np.int64)
        # Children come after their parents, so the walk down the tree ends.
        in_range = (numbers >= 0).all() and (numbers < [len(splits) - 1, N, R]).all()
        return bool(in_range and (numbers[:, 0] > inner).all() and (prices >= 0).all())

    @np.errstate(all="ignore")
    def bound(self, problem: BestSubsetProblem, listings: list[Listing], run: Run) -> float:
        """Return the least bound of any leaf, or −inf if the run stops first."""
        room = problem.limits.tied_room
        if not self._well_formed(problem.N, len(room)):
            return -math.inf
        lists = in_threads(lambda one: _completed(problem, one, run), listings)
        menu = Menu.of([one.choices for one in listings], lists, room)
        least, waiting = math.inf, [(0, list[tuple[int, int, float, bool]]())]
        while waiting and not run.stopped:
            node, path = waiting.pop()
            (child, target, limit), level = self.splits[node, :3].astype(int), self.splits[node, 3]
            if self.splits[node, 0] >= 0:
                waiting += [
                    (child + up, [*path, (target, limit, level, up)]) for up in (False, True)
                ]
            else:
                values, rebate = (leaf := menu.within(path)).priced(self.prices[node])
                least = float(np.minimum(least, _least_sum(leaf, values) - rebate))
        return -math.inf if run.stopped or math.isnan(least) else least + problem.graph.constant


def _least_sum(menu: Menu, values: Floats) -> float:
    """Return the least sum of `values` over all orderings, a block of sets at a time."""
    N, low = menu.N, min(menu.N, 16)
    g, sets = np.full((1 << N - low, 1 << low), np.inf), np.arange(1 << low)
    layers = [sets[np.bitwise_count(sets) == size] for size in range(low)]
    steps = [(j, layer[layer >> j & 1 == 0]) for layer in layers for j in range(low)]

    def local_scores(j: int, high: int) -> Floats:
        usable = (menu.targets == j) & (menu.parents >> low & ~high == 0)
        table = np.full(1 << low, np.inf)
        np.minimum.at(table, menu.parents[usable] & (1 << low) - 1, values[usable])
        for _ in range(low):
            # The top bit is closed under subsets, and then rotated to the bottom.
            without, within = table.reshape(2, -1)
            table = np.stack([without, np.minimum(without, within)], axis=1).ravel()
        return table

    g[0, 0] = 0.0
    for high, block in enumerate(g):
        for j in range(low, N):
            if high >> j - low & 1:
                np.minimum(block, g[high ^ 1 << j - low] + local_scores(j, high), out=block)
        tables = [local_scores(j, high) for j in range(low)]
        for j, before in steps:
            after = before | 1 << j
            block[after] = np.minimum(block[after], block[before] + tables[j][before])
    return float(g[-1, -1])


class _Rivals:
    """The least value among the entries, in rising order, that have a subset of a key."""

    def __init__(self, entries: Entries) -> None:
        keys, self.values = np.append(entries.keys, 0), np.append(entries.values, np.inf)
        self.shifts = range(0, max(int(keys.max()).bit_length(), 1), 8)
        # For each byte of a key and each value of it, the entries that it admits, as packed bits.
        self.admitted = [
            np.array([np.packbits(keys >> shift & 255 & ~byte == 0) for byte in range(256)])
            for shift in self.shifts
        ]

    def __call__(self, keys: Ints) -> Floats:
        distinct, back = np.unique(keys, return_inverse=True)
        tables = zip(self.admitted, self.shifts, strict=True)
        admitted = np.bitwise_and.reduce(
            [table[distinct >> shift & 255] for table, shift in tables]
        )
        byte = (admitted != 0).argmax(axis=1)
        bit = np.unpackbits(admitted[np.arange(len(byte)), byte][:, None], axis=1).argmax(axis=1)
        return self.values[8 * byte + bit][back]


def _blocks(lasso: LassoProblem, members: Mask) -> Floats:
    """Return the correlations (n, D, D) among each row's members, and the identity elsewhere."""
    scaled = lasso.gram / np.outer(lasso.spread, lasso.spread)
    return np.where(members[:, :, None] & members[:, None], scaled, np.eye(lasso.D))


def _bounds(lasso: LassoProblem, j: int, allowed: Mask) -> tuple[Floats, Floats]:
    """Bound target j on each row of `allowed` (n, D). Return the weights' squared sizes too."""
    n, D = allowed.shape
    (points, memos), out = np.zeros((2, n, D)), np.empty((n, 2))
    solve_targets(lasso.arrays, j, 0, np.ascontiguousarray(allowed), points, memos, out)
    known = Conditioning(lasso.spread, lasso.rounding, lasso.proof_arrays.mu)
    if not well_conditioned(lasso):
        # A few regressors can have a curvature that all of them together lack.
        members = allowed | ((np.arange(D) == j) & lasso.likelihood)
        least = np.linalg.eigvalsh(_blocks(lasso, members))[:, :1] - 4 * D * lasso.rounding
        known = replace(known, mu=np.clip(least, 0.0, 1e-7))  # type: ignore[arg-type]
    bounds = lasso_bounds(lasso.arrays, np.full(n, j), allowed, points, out[:, 1], known)
    return np.maximum(bounds, -1e300), (points * lasso.spread / out[:, 1:]) ** 2


def well_conditioned(lasso: LassoProblem) -> bool:
    """Tell whether the Gram matrix is so far from singular that any bound on it is tight."""
    return lasso.proof_arrays.mu >= 1e-7


def _children(status: np.ndarray, priority: Floats) -> tuple[Ints, np.ndarray]:
    """Return each child's parent and status. Child t keeps t open regressors and drops the next."""
    is_open = status == OPEN
    rank = np.argsort(np.argsort(np.where(is_open, -priority, np.inf), axis=1), axis=1)
    parent, t = np.nonzero(np.arange(status.shape[1] + 1) <= is_open.sum(axis=1)[:, None])
    decided = is_open[parent] & (rank[parent] <= t[:, None])
    choice = np.where(rank[parent] < t[:, None], KEPT, DROPPED).astype(np.int8)
    return parent, np.where(decided, choice, status[parent])


def _keeping_what_is_free(choices: Choices, status: np.ndarray) -> np.ndarray:
    """Keep each open regressor that adds no price, no use and no bit."""
    D, matters = status.shape[1], choices.charged.any(axis=1) | (choices.bits != 0)
    new_link = matters[D:] & ~choices.features(status == KEPT)[:, D:]
    free = ~(matters[:D] | np.tile(new_link, D // new_link.shape[1]))
    return np.where(free & (status == OPEN), np.int8(KEPT), status)


@np.errstate(all="ignore")
def _completed(problem: BestSubsetProblem, listing: Listing, run: Run) -> Entries:
    """Return a target's proposed list, with an entry for every support that it does not cover."""
    choices, entries, j = listing.choices, listing.entries(), listing.choices.j
    lasso, shares = problem.lasso, problem.shares
    # Without this, rounding would make every proposed entry come up a second time.
    slack = 1e-10 * (lasso.weight[j] if lasso.likelihood else np.abs(entries.values))
    entries = replace(entries, values=entries.values - slack)
    rivals, found = _Rivals(entries), [(entries.keys, entries.values, entries.supports)]
    waiting = [(choices.status[None], np.full(1, shares @ listing.target.floors))]
    while waiting and not run.stopped:
        status, inherited = waiting.pop()
        status = _keeping_what_is_free(choices, choices.affordable(status))
        present = choices.features(status == KEPT)
        keys, paid = present @ choices.bits, present @ choices.charged[:, 0]
        each = [_bounds(one, j, status != DROPPED) for one in problem.lassos]
        bounds, sizes = (np.tensordot(shares, part, 1) for part in zip(*each, strict=True))
        bounds, rival = np.maximum(bounds, inherited), rivals(keys)
        alive, branches = ~(bounds + paid >= rival), (status == OPEN).any(axis=1)
        leaves, inner = alive & ~branches, np.flatnonzero(alive & branches)
        found.append((keys[leaves], (bounds + paid)[leaves], status[leaves] == KEPT))
        # The order of the branches changes only the time. It follows `cvxdag.kernels.supports`.
        blocks = _blocks(lasso, status[inner] != DROPPED) + 1e-12 * np.eye(lasso.D)
        inflation = np.abs(np.diagonal(np.linalg.inv(blocks), axis1=1, axis2=2))
        rise = np.nan_to_num(lasso.weight[j] / 2 * sizes[inner] / inflation, posinf=0.0)
        keyed = (listing.target.keys & ~keys[inner, None] != 0) & (
            rise > choices.charged[: lasso.D, 0]
        )
        parent, status = _children(status[inner], rise + keyed * rise.max(initial=0.0))
        parent, charges = inner[parent], choices.features(status == KEPT) @ choices.charged
        kept = (charges <= choices.room).all(axis=1)
        kept &= ~(bounds[parent] + charges[:, 0] >= rival[parent])
        status, inherited = status[kept], bounds[parent[kept]]
        for start in range(0, len(status), _BATCH):
            waiting.append((status[start : start + _BATCH], inherited[start : start + _BATCH]))
    keys, values, supports = map(np.concatenate, zip(*found, strict=True))
    return Entries(keys, values, supports)
