"""Choosing one entry of each target's list, so that the graph is acyclic and keeps the limits.

Without limits that tie targets, one dynamic programme over the sets of series does that. Such
limits are moved into the values at prices λ ≥ 0, and the programme's optimum less ``λ·room`` is
then a lower bound. Subgradient steps raise it, and branching on one target's use of one limit
closes the rest of the gap.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxdag.backends.run import Run
from cvxdag.backends.supports.listing import Choices, Entries
from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.kernels.best_openings import fill_blocks
from cvxdag.kernels.compiler import in_threads

# The tables of one block of 2^13 sets stay in a core's own cache.
_LOW_BITS = 13
_ROOT_STEPS, _STEPS = 150, 25
# A target without a finite bound has a value far below this, which keeps sums from becoming NaN.
_NO_BOUND = -1e250


@dataclass(frozen=True, eq=False)
class Menu:
    """The entries of all targets, one target after another.

    Attributes
    ----------
    targets, parents, values, places : (n,) arrays
        Each entry's target, its instantaneous causes as bits, its value, and its place in its list.
    uses, room : (n, R) and (R,) arrays
        Of the limits that tie targets.
    N : int
    """

    targets: Ints
    parents: Ints
    values: Floats
    places: Ints
    uses: Floats
    room: Floats
    N: int

    @classmethod
    def of(cls, choices: Sequence[Choices], lists: Sequence[Entries], room: Floats) -> "Menu":
        """Join the lists. Of entries with the same causes and uses, only the cheapest stays."""
        N, parts = len(lists), []
        for own, entries in zip(choices, lists, strict=True):
            parents = entries.keys & (1 << N) - 1 | entries.after
            uses = np.zeros((len(parents), len(room)))
            for bit in np.flatnonzero(own.bit_uses.any(axis=1)):
                uses += np.outer(entries.keys >> bit & 1, own.bit_uses[bit])
            ranked = np.lexsort([entries.values, parents, *uses.T])
            repeats = (np.diff(parents[ranked]) == 0) & ~np.diff(uses[ranked], axis=0).any(axis=1)
            kept = np.delete(ranked, np.flatnonzero(repeats) + 1)
            targets = np.full(len(kept), own.j)
            parts.append((targets, parents[kept], entries.values[kept], kept, uses[kept]))
        targets, parents, values, places, uses = map(np.concatenate, zip(*parts, strict=True))
        return cls(targets, parents, values, places, uses, room, N)

    @property
    def starts(self) -> Ints:
        """Where each target's entries begin, and where the last ones end."""
        return np.searchsorted(self.targets, np.arange(self.N + 1))

    def _only(self, kept: Mask) -> "Menu":
        names = ("targets", "parents", "values", "places", "uses")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def within(self, splits: Sequence[tuple[int, int, float, bool]]) -> "Menu":
        """Keep the entries that follow some splits, and that leave room for the other targets.

        A split is a target, a limit, a level, and whether that target's use is above the level.
        """
        kept = np.ones(len(self.values), dtype=bool)
        for target, limit, level, above in splits:
            kept &= (self.targets != target) | ((self.uses[:, limit] > level) == above)
        menu = self._only(kept)
        if not (len(self.room) and np.diff(menu.starts).all()):
            return menu
        least = np.minimum.reduceat(menu.uses, menu.starts[:-1])
        spare = self.room - least.sum(axis=0) + least
        return menu._only((menu.uses <= spare[menu.targets]).all(axis=1))

    def priced(self, prices: Floats) -> tuple[Floats, float]:
        """Return the values with the limits at some prices (R,), and what to take off their sum."""
        rebate = float(prices @ self.room)
        return self.values + self.uses @ prices, rebate * (1 + 1e-13)


def best_dag(menu: Menu, values: Floats, run: Run) -> tuple[float, Ints] | None:
    """Return the least sum of `values` (n,) of a DAG, and its entries in the order of its targets.

    The sum is inf if there is no DAG. None means that the run stopped first.
    """
    N, starts, low = menu.N, menu.starts, min(menu.N, _LOW_BITS)
    g, firsts = np.empty(1 << N), np.arange(1 << N - low) << low

    def fill(part: Ints) -> None:
        if not run.stopped:
            fill_blocks(starts, menu.parents, values, part, low, g)

    for size in range(N - low + 1):
        layer = firsts[np.bitwise_count(firsts) == size]
        in_threads(fill, [layer[a : a + 16] for a in range(0, len(layer), 16)])
        if run.stopped:
            return None
    chosen, left = [], (1 << N) - 1
    while left and g[-1] < math.inf:
        last = np.flatnonzero((left >> menu.targets & 1 == 1) & (menu.parents & ~left == 0))
        chosen.append(last[np.argmin(g[left ^ 1 << menu.targets[last]] + values[last])])
        left ^= 1 << int(menu.targets[chosen[-1]])
    return float(g[-1]), np.array(chosen[::-1], dtype=np.int64)


class Selection:
    """The branch and bound. Only a graph whose values add up to less than `upper` is looked for.

    Attributes
    ----------
    best : (order, places), or None
        The best graph that was found: its ordering, and the place of each one's entry in its list.
    splits, prices : lists
        For each node, its first child or −1, with the target, limit and level that it splits on;
        and the prices (R,) that give its bound.
    """

    def __init__(self, menu: Menu, upper: float, tolerance: float) -> None:
        self.menu, self.upper, self.tolerance = menu, upper, tolerance
        self.best: tuple[Ints, Ints] | None = None
        self.splits: list[tuple[int, int, int, float]] = [(-1, 0, 0, 0.0)]
        self.prices, self._closed = [np.zeros(len(menu.room))], math.inf
        self._open: list[tuple[float, int, list[tuple[int, int, float, bool]]]]
        self._open = [(-math.inf, 0, [])]

    @property
    def lower_bound(self) -> float:
        """The least bound of any leaf."""
        least = min(self._closed, self._open[0][0] if self._open else math.inf)
        return least if least > _NO_BOUND else -math.inf

    def search(self, run: Run, most_nodes: float = math.inf) -> bool:
        """Visit the nodes, lowest bound first. Tell whether all are closed."""
        while self._open and not run.stopped and len(self.splits) < most_nodes:
            bound, node, path = heapq.heappop(self._open)
            menu, seen = self.menu.within(path), list[Ints]()
            if bound < self.upper - self.tolerance:
                bound, seen = self._ascend(menu, node, bound, run)
            if run.stopped:
                heapq.heappush(self._open, (bound, node, path))
            elif bound >= self.upper - self.tolerance or not (split := _split(menu, seen)):
                self._closed = min(self._closed, bound)
            else:
                self.splits[node] = (len(self.splits), *split)
                for above in (False, True):
                    heapq.heappush(self._open, (bound, len(self.splits), [*path, (*split, above)]))
                    self.splits.append((-1, 0, 0, 0.0))
                    self.prices.append(self.prices[node])
        return not self._open

    def _ascend(self, menu: Menu, node: int, bound: float, run: Run) -> tuple[float, list[Ints]]:
        """Raise a node's bound by Polyak's steps. Return it, and the graphs that were met."""
        if not np.diff(menu.starts).all():
            return math.inf, []
        # A price on a limit that no graph here can break would only lower the bound.
        binding = np.maximum.reduceat(menu.uses, menu.starts[:-1]).sum(axis=0) > menu.room
        prices, direction = self.prices[node] * binding, np.zeros(len(binding))
        seen: list[Ints] = []
        length = 1.0
        for _ in range(_STEPS if node else _ROOT_STEPS):
            values, rebate = menu.priced(prices)
            if (found := best_dag(menu, values, run)) is None:
                break
            value, chosen = found[0] - rebate, found[1]
            if value > bound:
                bound, self.prices[node] = value, prices
            else:
                length *= 0.9
            if not value < math.inf:
                break
            excess, total = menu.uses[chosen].sum(axis=0) - menu.room, menu.values[chosen].sum()
            if (excess <= 0).all() and total < self.upper:
                self.upper, self.best = float(total), (menu.targets[chosen], menu.places[chosen])
            if value < _NO_BOUND:
                break
            seen.append(chosen[np.argsort(menu.targets[chosen])])
            direction = excess + 0.5 * direction
            direction[(prices == 0) & (direction < 0)] = 0.0
            if bound >= self.upper - self.tolerance or not direction.any():
                break
            # With no graph in hand yet, any step of the values' own size will do.
            gap = self.upper - value if self.upper < math.inf else np.ptp(menu.values) / menu.N
            prices = np.maximum(prices + length * gap / (direction @ direction) * direction, 0.0)
        return bound, seen


def _split(menu: Menu, seen: list[Ints]) -> tuple[int, int, float] | None:
    """Return the target and the limit on which the latest graphs differ most, and a level.

    Where they agree, any use that is still open will do. None means that no split can help.
    """
    least, most = (f.reduceat(menu.uses, menu.starts[:-1]) for f in (np.minimum, np.maximum))
    if not (is_open := most > least).any() or not seen:
        return None
    uses = menu.uses[np.array(seen[len(seen) // 3 :])]
    doubt = uses.std(axis=0) + 1e-3 * (uses.mean(axis=0) - least)
    doubt = np.where(is_open, doubt / np.where(is_open, menu.uses.max(axis=0), 1.0), -1.0)
    target, limit = np.unravel_index(doubt.argmax(), doubt.shape)
    levels = np.unique(menu.uses[menu.targets == target, limit])
    below = np.searchsorted(levels, uses[:, target, limit].mean(), "right") - 1
    below = np.clip(below, 0, len(levels) - 2)
    return int(target), int(limit), float(levels[below : below + 2].mean())
