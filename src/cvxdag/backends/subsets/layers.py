"""Running the dynamic programme of `cvxdag.kernels.subset_step`, layer by layer, on all cores."""

import math
import queue
from dataclasses import dataclass

import numpy as np

from cvxdag.backends.logdet.bound import Relaxation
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


class Layers:
    """The programme for one problem. Its cache of column solutions outlasts each run."""

    def __init__(self, columns: Columns, relaxation: Relaxation, memory: float) -> None:
        self.columns, self.relaxation, self.memory = columns, relaxation, memory
        weight, N = relaxation.weight, columns.N
        self.rest = Rest(
            np.ascontiguousarray(relaxation.lower_bounds),
            np.ascontiguousarray(relaxation.core),
            np.log(weight),
            float(relaxation.log_det),
            float(weight[0]) if relaxation.likelihood else 0.0,
        )
        self.memories: queue.SimpleQueue[Memory] = queue.SimpleQueue()
        slots = 1 << min(_CACHE_BITS, N + 2)
        for _ in range(thread_count()):
            links = np.full((slots, 2), -1, dtype=np.int64)
            start = np.zeros((N, columns.D))
            self.memories.put(Memory(links, np.empty(slots), start, -columns.gram[:N]))

    def _grow(self, old: Layer, cutoff: float, run: Run) -> tuple[Layer, int]:
        """Return the next layer, and the number of column solves that did not converge."""
        bits = np.int64(1) << np.arange(self.columns.N)
        sets = np.concatenate([old.sets[old.successors & bit != 0] | bit for bit in bits])
        sets.sort()
        sets = sets[np.diff(sets, prepend=-1) != 0]
        n = len(sets)
        new = Layer(sets, np.full(n, np.inf), np.empty(n), np.empty(n, np.int64), np.empty(n, "i1"))

        def piece(start: int) -> int:
            if run.stopped:
                return 0
            memory, stop = self.memories.get(), min(start + size, n)
            try:
                return evaluate(arrays, self.rest, old, new, start, stop, cutoff, memory)
            finally:
                self.memories.put(memory)

        arrays, size = self.columns.arrays, min(_PIECE, max(256, n // 8))
        failed = sum(in_threads(piece, range(0, n, size)))
        alive = np.isfinite(new.cost)
        return Layer._make(array[alive] for array in new), failed

    def run(self, cutoff: float, upper: float, proved: float, run: Run) -> Pass:
        """Search all orderings that cost at most `cutoff`. `upper` and `proved` are for show."""
        N, bound = self.columns.N, self.relaxation.bound
        empty, successors = np.zeros(1, np.int64), np.full(1, (1 << N) - 1, np.int64)
        layer = Layer(empty, np.zeros(1), np.full(1, bound), successors, np.zeros(1, "i1"))
        trail: list[tuple[Ints, np.ndarray]] = []
        count = peak = 0
        for size in range(1, N + 1):
            opened = int(np.bitwise_count(layer.successors).sum())
            need = (
                _KEPT_BYTES * count + _WORKING_BYTES * len(layer.sets) + _SUCCESSOR_BYTES * opened
            )
            peak = max(peak, need)
            if need > self.memory:
                return Pass(bound, None, count, peak, "memory limit")
            layer, failed = self._grow(layer, cutoff, run)
            if run.stopped or failed:
                return Pass(bound, None, count, peak, run.stopped or "iteration limit")
            if not len(layer.sets):
                return Pass(max(cutoff, bound), None, count, peak)
            trail.append((layer.sets, layer.last))
            count += len(layer.sets)
            bound = max(bound, float(layer.estimate.min()))
            run.report("subsets", size / N, objective=upper, lower_bound=max(bound, proved))
        order, remaining = [], (1 << N) - 1
        for sets, last in reversed(trail):
            order.append(int(last[np.searchsorted(sets, remaining)]))
            remaining ^= 1 << order[-1]
        return Pass(float(layer.cost[0]), np.array(order[::-1], dtype=np.int64), count, peak)
