"""Running the dynamic programme of `cvxdag.kernels.subset_step`, layer by layer, on all cores."""

import math
import queue
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cvxdag.backends.logdet.bound import Relaxation
from cvxdag.backends.run import Run
from cvxdag.backends.subsets.bidirectional import NO_ENDS, Direction, Ends, directions, openings
from cvxdag.core.arrays import Ints
from cvxdag.kernels.compiler import in_threads, thread_count
from cvxdag.kernels.subset_step import Layer, Rest, ScoreCache, evaluate
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.separable import SeparableProblem

FIRST_LEAD = 0.45
# The sets of a pass grow with about this power of its excess, once there are more than a few.
_USUAL_POWER, _FEW = 7, 200
_PIECE = 4096
_CACHE_BITS = 23
_KEPT_BYTES, _END_BYTES, _WORKING_BYTES, _SUCCESSOR_BYTES = 9, 16, 60, 18


@dataclass(eq=False)
class Pass:
    """What one run under a cutoff found.

    Attributes
    ----------
    bound : float
        No ordering costs less.
    order : (N,) array or None
        The best ordering, if its cost is under the cutoff. `bound` is then that cost.
    sets, ends, bytes : int
        The number of sets that were kept, how many of them end an ordering, and the most memory
        that they took.
    stopped : str or None
    """

    bound: float
    order: Ints | None = None
    sets: int = 0
    ends: int = 0
    bytes: int = 0
    stopped: str | None = None

    def balanced(self, lead: float) -> float:
        """Return the lead that evens out the sets of the two passes, given the one of this run."""
        ratio = (self.ends + _FEW) / (self.sets - self.ends + _FEW)
        odds = lead / (1 - lead) * ratio ** (1 / _USUAL_POWER)
        return float(np.clip(odds / (1 + odds), 0.1, 0.9))


def cache_bytes(N: int) -> int:
    """Return the memory that the caches of local scores take."""
    return thread_count() * 24 << min(_CACHE_BITS, N + 2)


def worst_case_bytes(N: int) -> int:
    """Return the memory needed if no set is ever dropped."""
    widest = math.comb(N, N // 2)
    return _END_BYTES * 2**N + widest * (_WORKING_BYTES + _SUCCESSOR_BYTES * (N + 1) // 2)


def empty_cache(problem: SeparableProblem, bits: int, *, rigorous: bool = True) -> ScoreCache:
    """Return a cache of local scores with 2^`bits` slots."""
    entries, fit = (
        np.zeros((1 << bits, 2), dtype=np.int64),
        problem.fit(np.zeros((problem.N,) * 2, dtype=bool)),
    )
    loosest = np.zeros(problem.N)
    return ScoreCache(entries, np.empty(1 << bits), fit.coefficients, fit.memos, loosest, rigorous)


class Layers:
    """The programme for one problem. Its cache of local scores outlasts each run.

    Unless it is `rigorous`, it adds up costs in place of bounds, and only proposes an ordering.
    """

    def __init__(
        self,
        problem: SeparableProblem,
        relaxation: Relaxation,
        memory: float,
        *,
        rigorous: bool = True,
    ) -> None:
        self.problem, self.relaxation, self.memory = problem, relaxation, memory
        self.arrays = problem.proof_arrays if rigorous else problem.arrays
        bits = min(_CACHE_BITS, problem.N + 2)
        self._caches = [
            empty_cache(problem, bits, rigorous=rigorous) for _ in range(thread_count())
        ]
        self._idle: queue.SimpleQueue[ScoreCache] = queue.SimpleQueue()
        for cache in self._caches:
            self._idle.put(cache)

    @property
    def looseness(self) -> float:
        """The most by which the bounds of an ordering's targets fell short of their costs."""
        return float(np.max([cache.loosest for cache in self._caches], axis=0).sum())

    def in_pieces(self, task: Callable[[int, int, ScoreCache], None], n: int, run: Run) -> None:
        """Call ``task(start, stop, cache)`` on pieces of ``range(n)``, until the run stops."""

        def piece(start: int) -> None:
            if not run.stopped:
                cache = self._idle.get()
                try:
                    task(start, min(start + size, n), cache)
                finally:
                    self._idle.put(cache)

        # The clock is read between pieces, and other kinds may read every row in each solve.
        on_gram = isinstance(self.problem, LassoProblem)
        size = min(_PIECE, max(256, n // 8)) if on_gram else max(1, 20_000 // self.problem.T)
        in_threads(piece, range(0, n, size))

    def _grow(self, old: Layer, rest: Rest, cutoff: float, run: Run) -> Layer:
        """Return the next layer."""
        bits = np.int64(1) << np.arange(self.problem.N)
        sets = np.concatenate([rest.met, *(old.sets[old.successors & b != 0] | b for b in bits)])
        sets.sort()
        sets = sets[np.diff(sets, prepend=-1) != 0]
        n = len(sets)
        new = Layer(sets, np.full(n, np.inf), np.empty(n), np.empty(n, np.int64), np.empty(n, "i1"))

        def fill(start: int, stop: int, cache: ScoreCache) -> None:
            evaluate(self.arrays, rest, old, new, start, stop, cutoff, cache)

        self.in_pieces(fill, n, run)
        alive = np.isfinite(new.cost)
        return Layer._make(array[alive] for array in new)

    def _layers(
        self, direction: Direction, ends: Ends, cutoff: float, each: int, found: Pass, run: Run
    ) -> Iterator[Layer]:
        """Yield the layers from the empty set on, until one is empty or `found` is stopped.

        The caller keeps `each` bytes of every set. The `ends` are used up as they are met.
        """
        N, relaxation, count = self.problem.N, direction.relaxation, 0
        empty, successors = np.zeros(1, np.int64), np.full(1, (1 << N) - 1, np.int64)
        layer = Layer(empty, np.zeros(1), np.full(1, found.bound), successors, np.zeros(1, "i1"))
        fixed = (
            np.ascontiguousarray(relaxation.lower_bounds),
            np.ascontiguousarray(relaxation.core),
            relaxation.log_weight,
            *map(float, [relaxation.log_det, relaxation.log_factor]),
            relaxation.sign,
            *map(float, [*direction.tangent, direction.left]),
        )
        yield layer
        for size in range(1, N + 1):
            opened = int(np.bitwise_count(layer.successors).sum())
            need = each * count + _WORKING_BYTES * len(layer.sets) + _SUCCESSOR_BYTES * opened
            need += _END_BYTES * sum(len(sets) for sets, _ in ends.values())
            met = ends.pop(size, NO_ENDS)
            found.bytes = max(found.bytes, need + _WORKING_BYTES * len(met[0]))
            if found.bytes <= self.memory:
                layer = self._grow(layer, Rest._make([*fixed, *met]), cutoff, run)
            found.stopped = run.stopped if found.bytes <= self.memory else "memory limit"
            if found.stopped or not len(layer.sets):
                return
            count += len(layer.sets)
            found.sets += len(layer.sets)
            yield layer

    def run(
        self,
        cutoff: float,
        upper: float,
        proved: float,
        run: Run,
        *,
        lead: float = 0.0,
        kept: list[Layer] | None = None,
    ) -> Pass:
        """Search all orderings that cost at most `cutoff`. The bar shows `upper` and `proved`.

        With a `lead`, as for `directions`, it starts from both ends. The layers from the empty set
        on, which hold every set of those orderings, are added to `kept` if that is given.
        """
        N, found = self.problem.N, Pass(self.relaxation.bound)
        *first, second = directions(self.relaxation, cutoff, lead)
        ends: Ends = {}
        for direction in first:
            for size, layer in enumerate(
                self._layers(direction, {}, cutoff, _END_BYTES, found, run)
            ):
                ends[N - size] = openings(layer.sets, layer.cost, N)
                run.report("subsets", size / N / 2, objective=upper, lower_bound=proved)
        found.ends, trail = found.sets, []
        each = _KEPT_BYTES if kept is None else _WORKING_BYTES + _KEPT_BYTES
        for size, layer in enumerate(self._layers(second, ends, cutoff, each, found, run)):
            if found.stopped:
                break
            trail.append((layer.sets, layer.last))
            if kept is not None:
                kept.append(layer)
            found.bound = max(found.bound, float(layer.estimate.min()))
            done = (len(first) + size / N) / (len(first) + 1)
            run.report("subsets", done, objective=upper, lower_bound=max(found.bound, proved))
        if len(trail) > N:
            found.order = _ordering(trail[1:])
        elif not found.stopped:
            found.bound = max(found.bound, cutoff)
        return found


def _ordering(trail: list[tuple[Ints, np.ndarray]]) -> Ints:
    """Read the best ordering off the sets of each size, and the node that ends each."""
    order, remaining = [], (1 << len(trail)) - 1
    for sets, last in reversed(trail):
        order.append(int(last[np.searchsorted(sets, remaining)]))
        remaining ^= 1 << order[-1]
    return np.array(order[::-1], dtype=np.int64)
