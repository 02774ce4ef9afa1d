"""Blocks of rows, which readers yield and the Gram matrix is summed from."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.caching import cached_property
from cvxdag.core.memory import require_memory

NEW_RECORDING = np.inf
PIECE_CELLS, _MOST_CELLS = 2**19, 2**26


@dataclass(frozen=True)
class Block:
    """Some rows of a dataset, in time order.

    Attributes
    ----------
    values : (n, N) array
        NaN where a cell is missing.
    steps : (n,) array
        Time steps since the row before: 1, more after a gap, infinity in a new recording.
    notes : tuple of str
        What a reader left out of these rows, which in a long file shows only as it is read.
    """

    values: Floats
    steps: Floats
    notes: tuple[str, ...] = ()

    @classmethod
    def consecutive(cls, values: Floats, *, first: bool = True) -> "Block":
        """Wrap rows without gaps. `first` says that they begin a recording."""
        steps = np.ones(len(values))
        if first:
            steps[:1] = NEW_RECORDING
        return cls(values, steps)

    @classmethod
    def joined(cls, blocks: Iterable["Block"]) -> "Block":
        """Put one or more blocks end to end."""
        parts = list(blocks)
        if len(parts) == 1:
            return parts[0]
        values, steps = [part.values for part in parts], [part.steps for part in parts]
        return cls(np.concatenate(values), np.concatenate(steps))

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, rows: slice | Mask) -> "Block":
        return Block(self.values[rows], self.steps[rows])

    def last(self, count: int) -> "Block":
        """Copy the last `count` rows, or all if there are fewer."""
        start = max(0, len(self) - count)
        return Block(self.values[start:].copy(), self.steps[start:].copy())


class LazyBlocks:
    """The blocks of ``produce(*args)``, made again on each pass. `produce` must pickle."""

    def __init__(self, produce: Callable[..., Iterator[Block]], *args: Any) -> None:
        self.produce, self.args = produce, args

    def __iter__(self) -> Iterator[Block]:
        return self.produce(*self.args)


def piped(
    blocks: Iterable[Block], stage: Callable[..., Iterator[Block]], *args: Any
) -> Iterable[Block]:
    """Return `stage(blocks, *args)`: computed now if the blocks are in memory, else lazily."""
    lazy = LazyBlocks(stage, blocks, *args)
    return tuple(lazy) if isinstance(blocks, tuple) else lazy


def _piece_rows(block: Block, P: int) -> int:
    """Return a number of rows whose product costs more than adding it to the Gram matrix."""
    N = block.values.shape[1]
    return max(PIECE_CELLS // N, min(8 * N, _MOST_CELLS // N), P + 1)


def _merge_small_blocks(blocks: Iterable[Block], P: int) -> Iterator[Block]:
    held: list[Block] = []
    rows = 0
    for block in blocks:
        small = 2 * len(block) < _piece_rows(block, P)
        if held and (not small or 2 * rows >= _piece_rows(block, P)):
            yield Block.joined(held)
            held, rows = [], 0
        if small:
            held.append(block)
            rows += len(block)
        else:
            yield block
    if held:
        yield Block.joined(held)


def overlapping_pieces(blocks: Iterable[Block], P: int) -> Iterator[Block]:
    """Cut rows into pieces of a handy size, each led by the P rows before it.

    Every window of P + 1 rows then lies in exactly one piece.
    """
    carry: list[Block] = []
    for block in _merge_small_blocks(blocks, P):
        size = _piece_rows(block, P)
        for start in range(0, len(block), size):
            stop = start + size
            piece = block[start - P : stop] if start else Block.joined([*carry, block[:stop]])
            carry = [piece.last(P)]
            yield piece


def ends_unmarked_run(marked: Mask, length: int) -> Mask:
    """Say for each row whether it ends a run of `length` rows of which none is marked."""
    rows = np.arange(len(marked))
    return rows - np.maximum.accumulate(np.where(marked, rows, -1)) >= length


def window_ends(piece: Block, P: int, *, complete: bool = True) -> Mask:
    """Mark the rows that end a window with no gap and, if `complete`, no missing cell."""
    ends = ends_unmarked_run(piece.steps != 1, P)
    ends[:P] = False
    if complete and (missing := np.isnan(piece.values)).any():
        ends &= ends_unmarked_run(np.asarray(missing.any(axis=1)), P + 1)
    return ends


@dataclass(frozen=True, eq=False)
class History(Block):
    """A block that starts at a dataset's first row, and so knows each row's recording and time."""

    @classmethod
    def of(cls, blocks: Iterable[Block], most: int | None = None) -> "History":
        """Gather all the rows, or the first `most`."""
        parts, rows = [], 0
        for block in blocks:
            parts.append(block if most is None else block[: most - rows])
            rows += len(parts[-1])
            size = 32 * rows * block.values.shape[1]
            if size > 2**27:
                require_memory(size, "Fitting levels, cycles or shifts", "Use fewer rows.")
            if rows == most:
                break
        whole = Block.joined(parts)
        return cls(whole.values, whole.steps)

    def with_values(self, values: Floats) -> "History":
        """Return other values at the same times."""
        return replace(self, values=values)

    @cached_property
    def recording(self) -> Ints:
        """Each row's recording, from 0."""
        return np.cumsum(np.append(False, np.isinf(self.steps[1:])), dtype=np.int64)

    @cached_property
    def starts(self) -> Ints:
        """The first row of each recording."""
        return np.flatnonzero(np.diff(self.recording, prepend=-1))

    @cached_property
    def step(self) -> Floats:
        """Each row's step from 0, with the recordings laid end to end."""
        return np.cumsum(np.append(0.0, np.where(np.isinf(self.steps), 1.0, self.steps)[1:]))

    @cached_property
    def time(self) -> Floats:
        """Each row's step from the start of its recording."""
        return self.step - self.step[self.starts][self.recording]

    def means(self, values: Floats) -> Floats:
        """Return each recording's mean (R, K) of some columns (n, K), leaving out NaN."""
        known = ~np.isnan(values)
        counts = np.add.reduceat(known, self.starts, dtype=np.int64)
        return np.add.reduceat(np.where(known, values, 0.0), self.starts) / np.maximum(counts, 1)
