"""Each target's list of supports, from `cvxdag.kernels.supports`."""

import math
from dataclasses import dataclass

import numpy as np

from cvxdag.backends.logdet.bound import highest_precisions
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.memory import require_memory
from cvxdag.kernels.subset_fits import DROPPED, KEPT, OPEN, Fits
from cvxdag.kernels.supports import AFRESH, Target, Tree, list_supports
from cvxdag.model.best_subset.problem import BestSubsetProblem

_KEY_BITS = 62
# The programme over all sets of series holds a number for each.
MOST_SERIES = 32
# The clock is read after this much work, which is about 20 ms.
_SLICE = 4e7


def refusal(problem: BestSubsetProblem) -> str | None:
    """Say why the lists, or the choice among them, cannot be had for a problem of this size."""
    N = problem.N
    if N > MOST_SERIES:
        return f"with terms about the graph, the most is {MOST_SERIES} series, and there are {N}"
    tied = problem.limits.tied_uses.sum(axis=0).reshape(N, -1)[:, N:]
    if (bits := N + np.count_nonzero(tied, axis=1).max()) > _KEY_BITS:
        return (
            f"limits that tie series together count {bits} edges and links of one series, and the "
            f"most is {_KEY_BITS}"
        )
    return None


@dataclass(frozen=True, eq=False)
class Choices:
    """What one target chooses among. Its features are those of `GraphForm`.

    Attributes
    ----------
    j : int
    status : (D,) array
        `KEPT` for a required regressor, `DROPPED` for a forbidden one, and otherwise `OPEN`.
    charged, room : (F, 1 + K) and (1 + K,) arrays
        Each feature's price and its uses of the K limits that this target could break by itself.
    bits : (F,) array
        Each feature's bit in a key, or 0. The lowest N are the instantaneous causes, and the others
        are features in limits that tie targets.
    bit_uses : (B, R) array
        What each bit uses of those R limits.
    """

    j: int
    status: np.ndarray
    charged: Floats
    room: Floats
    bits: Ints
    bit_uses: Floats

    @classmethod
    def of(cls, problem: BestSubsetProblem, j: int) -> "Choices":
        """Read them off a problem that has no `refusal`."""
        N, D, limits, prices = problem.N, problem.D, problem.limits, problem.graph.prices
        lower, upper = (bound[j % len(bound)] for bound in (problem.lower, problem.upper))
        status = np.where(problem.required[j], KEPT, OPEN).astype(np.int8)
        status[((lower == 0) & (upper == 0)) | (np.arange(D) == j)] = DROPPED
        tied = limits.tied_uses[:, j * (D + N) : (j + 1) * (D + N)].toarray()
        alone = tied.sum(axis=1) > limits.tied_room
        charged = np.vstack([prices[j % len(prices)], limits.uses[j], tied[alone]]).T.copy()
        charged[D + j] = 0.0
        room = np.concatenate([[np.inf], limits.room[j], limits.tied_room[alone]])
        keyed = tied.any(axis=0) | (np.arange(D + N) < N)
        bits = np.where(keyed, np.int64(1) << np.cumsum(keyed) - 1, 0)
        return cls(j, status, charged, room, bits, tied.T[keyed])

    def features(self, supports: Mask) -> Mask:
        """Return the features (n, F) of some supports (n, D)."""
        N = len(self.bits) - len(self.status)
        links = supports.reshape(len(supports), len(self.status) // N, N).any(axis=1)
        return np.hstack([supports, links])

    def affordable(self, status: np.ndarray) -> np.ndarray:
        """Drop the open regressors of some nodes (n, D) that no longer fit within the limits."""
        D, present = len(self.status), self.features(status == KEPT)
        N = len(self.bits) - D
        for uses, room in zip(self.charged.T[1:], self.room[1:], strict=True):
            extra = uses[:D] + np.tile(uses[D:] * ~present[:, D:], D // N)
            over = (present @ uses)[:, None] + extra > room
            status = np.where(over & (status == OPEN), np.int8(DROPPED), status)
        return status


@dataclass(frozen=True, eq=False)
class Entries:
    """One target's list: `keys` and `values` (n,), and `supports` (n, D).

    `after` holds, as bits, the series that must come before the target whatever its causes are.
    """

    keys: Ints
    values: Floats
    supports: Mask
    after: int = 0


class Listing:
    """The branch and bound of target j, which can be stopped and taken up again.

    `without` names one more regressor that it may not use.
    """

    def __init__(self, problem: BestSubsetProblem, j: int, without: int | None = None) -> None:
        lasso, N, D = problem.lasso, problem.N, problem.D
        self.choices, self.arrays, self.work = Choices.of(problem, j), lasso.arrays, 0
        self.fits: Fits | None = None
        choices, depth = self.choices, D + 3
        choices.status[j if without is None else without] = DROPPED
        l1, lower, upper = (x[j % len(x)] for x in (lasso.l1, lasso.lower, lasso.upper))
        keys = choices.bits[:D] | np.tile(choices.bits[D:], D // N)
        plain = (l1 == 0) & (lower == -np.inf) & (upper == np.inf)
        allowed, zero = choices.status[None] != DROPPED, np.zeros((1, D))
        recordings, scaled = problem.lassos, lasso.likelihood and l1.any()
        floors = [
            one.lower_bounds(np.array([j]), allowed, zero, np.ones(1))[0] for one in recordings
        ]
        self.target = Target(
            j,
            choices.charged,
            choices.room,
            keys,
            plain,
            shares=problem.shares,
            grams=problem.grams,
            spreads=np.array([one.spread for one in recordings]),
            mu=np.array([one.proof_arrays.mu for one in recordings]),
            noise=np.array(
                [1 / highest_precisions(one)[j] if scaled else 1.0 for one in recordings]
            ),
            floors=np.maximum(floors, -1e300),
        )
        present = choices.features(choices.status[None] == KEPT)[0]
        root = [0, AFRESH, present @ choices.bits, present[D:] @ (1 << np.arange(N))]
        self.tree = Tree(
            sizes=np.array([1, 0]),
            nodes=np.tile(root, (depth, 1)),
            status=np.tile(choices.affordable(choices.status[None]), (depth, 1)),
            paid=np.tile(present @ choices.charged, (depth, 1)),
            rival=np.full(depth, np.inf),
            keys=np.zeros(256, np.int64),
            values=np.zeros(256),
            supports=np.zeros((256, D), dtype=bool),
        )

    def _empty_fits(self) -> Fits:
        D = len(self.target.keys)
        # Each decision on a regressor takes one step down at most.
        levels = (D + 2) * len(self.target.shares) + 1
        require_memory(8.0 * levels * D * (D + 6), "A proof", 'Use backend="multipliers".')
        return Fits(
            np.zeros(levels, np.int64),
            np.zeros((levels, D), np.int64),
            np.zeros((levels, D + 1, D)),
            np.zeros((levels, 4, D)),
            np.full(levels, -np.inf),
        )

    @property
    def done(self) -> bool:
        """Whether the list is complete."""
        return not self.tree.sizes[0]

    def advance(self, run: Run, memory: float, work: float = math.inf) -> None:
        """Go on until the list is done or would pass `memory` bytes, or the `work` is reached."""
        while not (self.done or run.stopped) and self.work < work:
            tree, self.fits = self.tree, self.fits or self._empty_fits()
            if tree.sizes[1] == len(tree.values):
                lists = {name: getattr(tree, name) for name in ("keys", "values", "supports")}
                if 3 * sum(part.nbytes for part in lists.values()) > memory:
                    return
                doubled = {name: np.concatenate([part, part]) for name, part in lists.items()}
                tree = self.tree = tree._replace(**doubled)
            self.work += list_supports(self.arrays, self.target, tree, self.fits, int(_SLICE))
        self.fits = None if self.done else self.fits

    def entries(self) -> Entries:
        """Return the list, in rising order of value."""
        tree = self.tree
        ranked = np.argsort(tree.values[: tree.sizes[1]], kind="stable")
        return Entries(tree.keys[ranked], tree.values[ranked], tree.supports[ranked])
