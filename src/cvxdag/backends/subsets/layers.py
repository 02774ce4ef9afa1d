"""Running the dynamic programme of `cvxdag.kernels.subset_step`, layer by layer, on all cores."""

import math
import queue
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxdag.backends.logdet.bound import Relaxation
from cvxdag.backends.logdet.tangents import Conditioning
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Ints
from cvxdag.kernels.compiler import in_threads, thread_count
from cvxdag.kernels.subset_step import Layer, Memory, Rest, evaluate
from cvxdag.model.separable import Columns

_PIECE = 4096
_CACHE_BITS = 23
_KEPT_BYTES, _WORKING_BYTES, _SUCCESSOR_BYTES = 9, 60, 18


@dataclass(frozen=True, eq=False)
class Pass:
    """What one run under a cutoff found.

    Attributes
    ----------
    bound : float
        No ordering costs less.
    order : (N,) array or None
        The best ordering, if its cost is under the cutoff. `bound` is then that cost.
    sets, bytes : int
        The number of sets that were kept, and the most memory that they took.
    stopped : str or None
    """

    bound: float
    order: Ints | None
    sets: int
    bytes: int
    stopped: str | None = None


def cache_bytes(N: int) -> int:
    """Return the memory that the caches of column solutions take."""
    return thread_count() * 24 << min(_CACHE_BITS, N + 2)


def worst_case_bytes(N: int) -> int:
    """Return the memory needed if no set is ever dropped."""
    widest = math.comb(N, N // 2)
    return _KEPT_BYTES * 2**N + widest * (_WORKING_BYTES + _SUCCESSOR_BYTES * (N + 1) // 2)


def fresh_memory(columns: Columns, mu: float, bits: int) -> Memory:
    """Return an empty cache with 2^`bits` slots."""
    N, links = columns.N, np.full((1 << bits, 2), -1, dtype=np.int64)
    start, slopes = np.zeros((N, columns.D)), -columns.gram[:N]
    return Memory(links, np.empty(1 << bits), start, slopes, np.zeros(N), mu, columns.rounding)


class Layers:
    """The programme for one problem. Its cache of column solutions outlasts each run.

    Unless it is `rigorous`, it adds up costs in place of bounds, and only proposes an ordering.
    """

    def __init__(
        self, columns: Columns, relaxation: Relaxation, memory: float, *, rigorous: bool = True
    ) -> None:
        self.columns, self.relaxation, self.memory = columns, relaxation, memory
        self.rest = Rest(
            np.ascontiguousarray(relaxation.lower_bounds),
            np.ascontiguousarray(relaxation.core),
            relaxation.log_weight,
            float(relaxation.log_det),
            float(relaxation.log_factor),
        )
        self.mu = Conditioning.of(columns).mu if rigorous else -1.0
        bits = min(_CACHE_BITS, columns.N + 2)
        self._caches = [fresh_memory(columns, self.mu, bits) for _ in range(thread_count())]
        self._idle: queue.SimpleQueue[Memory] = queue.SimpleQueue()
        for cache in self._caches:
            self._idle.put(cache)

    @property
    def looseness(self) -> float:
        """The most by which the bounds of an ordering's columns fell short of their costs."""
        return float(np.max([cache.loosest for cache in self._caches], axis=0).sum())

    def in_pieces(self, task: Callable[[int, int, Memory], None], n: int, run: Run) -> None:
        """Call ``task(start, stop, cache)`` on pieces of ``range(n)``, until the run stops."""

        def piece(start: int) -> None:
            if not run.stopped:
                cache = self._idle.get()
                try:
                    task(start, min(start + size, n), cache)
                finally:
                    self._idle.put(cache)

        size = min(_PIECE, max(256, n // 8))
        in_threads(piece, range(0, n, size))

    def _grow(self, old: Layer, cutoff: float, run: Run) -> Layer:
        """Return the next layer."""
        bits = np.int64(1) << np.arange(self.columns.N)
        sets = np.concatenate([old.sets[old.successors & bit != 0] | bit for bit in bits])
        sets.sort()
        sets = sets[np.diff(sets, prepend=-1) != 0]
        n = len(sets)
        new = Layer(sets, np.full(n, np.inf), np.empty(n), np.empty(n, np.int64), np.empty(n, "i1"))

        def fill(start: int, stop: int, cache: Memory) -> None:
            evaluate(self.columns.arrays, self.rest, old, new, start, stop, cutoff, cache)

        self.in_pieces(fill, n, run)
        alive = np.isfinite(new.cost)
        return Layer._make(array[alive] for array in new)

    def run(
        self, cutoff: float, upper: float, proved: float, run: Run, kept: list[Layer] | None = None
    ) -> Pass:
        """Search all orderings that cost at most `cutoff`. `upper` and `proved` are for show.

        Every layer, from the empty set on, is added to `kept` if that is given.
        """
        N, bound = self.columns.N, self.relaxation.bound
        empty, successors = np.zeros(1, np.int64), np.full(1, (1 << N) - 1, np.int64)
        layer = Layer(empty, np.zeros(1), np.full(1, bound), successors, np.zeros(1, "i1"))
        trail: list[tuple[Ints, np.ndarray]] = []
        count = peak = 0
        each = _KEPT_BYTES if kept is None else _WORKING_BYTES + _KEPT_BYTES
        whole = [] if kept is None else kept
        whole.append(layer)
        for size in range(1, N + 1):
            opened = int(np.bitwise_count(layer.successors).sum())
            need = each * count + _WORKING_BYTES * len(layer.sets) + _SUCCESSOR_BYTES * opened
            peak = max(peak, need)
            if need > self.memory:
                return Pass(bound, None, count, peak, "memory limit")
            layer = self._grow(layer, cutoff, run)
            if run.stopped:
                return Pass(bound, None, count, peak, run.stopped)
            if not len(layer.sets):
                return Pass(max(cutoff, bound), None, count, peak)
            trail.append((layer.sets, layer.last))
            whole += [] if kept is None else [layer]
            count += len(layer.sets)
            bound = max(bound, float(layer.estimate.min()))
            run.report("subsets", size / N, objective=upper, lower_bound=max(bound, proved))
        order, remaining = [], (1 << N) - 1
        for sets, last in reversed(trail):
            order.append(int(last[np.searchsorted(sets, remaining)]))
            remaining ^= 1 << order[-1]
        return Pass(
            max(bound, float(layer.cost[0])), np.array(order[::-1], dtype=np.int64), count, peak
        )
