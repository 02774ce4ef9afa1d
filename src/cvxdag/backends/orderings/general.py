"""The search over orderings when each one costs a CVXPY solve.

Single series are moved. A separable stand-in for the problem, which the kernels solve in a moment,
ranks the moves, so that the few solves go to the likely ones.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.dag import precedes
from cvxdag.model.separable import Columns

_RANKED = 400


def _neighbours(order: Ints, wanted: Mask) -> Iterator[Ints]:
    """Yield the orderings in which one series has just passed another that it has an edge with."""
    linked = (wanted | wanted.T)[np.ix_(order, order)]
    for source, goal in zip(*np.nonzero(linked), strict=True):
        yield np.insert(np.delete(order, source), goal, order[source])


def ranked_moves(
    order: Ints, wanted: Mask, guide: Columns, generator: np.random.Generator, run: Run
) -> list[Ints]:
    """Return neighbours of an ordering, best first by the `guide`."""
    moves = list(_neighbours(order, wanted))
    start: Floats = guide.fit(precedes(order)).coefficients
    required, costs = guide.required[: guide.N], []
    for k in generator.permutation(len(moves))[: min(_RANKED, 20_000 // guide.N)]:
        allowed = precedes(moves[k])
        if not (run.stopped or (required & ~allowed).any()):
            costs.append((guide.fit(allowed, start).objective, k))
    return [moves[k] for _, k in sorted(costs)]


def descend(
    order: Ints,
    wanted: Mask,
    guide: Columns,
    improves: Callable[[Ints], bool],
    budget: int,
    run: Run,
) -> None:
    """Offer at most `budget` orderings to `improves`, and move on from each that it accepts.

    `wanted` (N, N) marks the edges that matter: orderings which agree on them count as one.
    """
    generator, seen = np.random.default_rng(run.seed), {(precedes(order) & wanted).tobytes()}
    moved = True
    while moved and len(seen) <= budget and not run.stopped:
        moved = False
        for move in ranked_moves(order, wanted, guide, generator, run):
            if len(seen) > budget or run.stopped:
                return
            if (key := (precedes(move) & wanted).tobytes()) not in seen:
                seen.add(key)
                run.report("ordering", len(seen) / (budget + 1))
                if moved := improves(move):
                    order = move
                    break
