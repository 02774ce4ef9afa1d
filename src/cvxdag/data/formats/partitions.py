"""Dask DataFrames: each partition is summed where it lives, and the sums are merged in pairs."""

from collections.abc import Collection, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from cvxdag.data.blocks import Block
from cvxdag.data.dataset import Dataset
from cvxdag.data.formats.dataframes import frame_cells, frame_names
from cvxdag.data.moments import Moments
from cvxdag.data.tables.streamed import Breaks, Series, StreamedBlocks
from cvxdag.data.tables.table import Cells, Table

SAMPLE_ROWS = 1000
_PARTITIONS_PER_BATCH = 4


@dataclass(frozen=True)
class PartitionStream:
    """The partitions of a Dask DataFrame, brought to this process a few at a time.

    `counter` is the position of an index that may count the rows of each partition anew.
    """

    frame: Any
    counter: int | None = None

    def chunks(self, wanted: Collection[int]) -> Iterator[Cells]:
        """Yield one chunk for each partition."""
        parts, done = self.frame.to_delayed(), 0
        last, anew = None, False
        for start in range(0, len(parts), _PARTITIONS_PER_BATCH):
            batch = parts[start : start + _PARTITIONS_PER_BATCH]
            for cells in dask.compute(*(dask.delayed(frame_cells)(p, list(wanted)) for p in batch)):
                if self.counter is not None and self.counter in cells.columns and len(cells):
                    labels = cells.columns[self.counter].to_numpy(zero_copy_only=False)
                    # If the index restarts in each partition, continue it from the last one. Its
                    # jumps then show where rows were filtered out, as in pandas.
                    anew = anew or (last is not None and labels[0] <= last)
                    labels = labels + (last + 1 if anew and last is not None else 0)
                    cells.columns[self.counter], last = pa.array(labels), labels[-1]
                yield replace(cells, rows=cells.rows + done)
                done += len(cells)


@dataclass(frozen=True)
class _Summary:
    """The windows inside some adjacent partitions, and their first P rows."""

    moments: Moments
    head: Block


class _Summariser:
    """Sums one partition. Not a dataclass, which Dask would take apart and build again."""

    def __init__(self, series: tuple[Series, ...], breaks: Breaks, P: int) -> None:
        self.series, self.breaks, self.P = series, breaks, P

    def __call__(self, part: pd.DataFrame, number: int, offset: int) -> _Summary:
        place = f"row {{}} of partition {number} (counting from 0)"
        cells = frame_cells(part, [one.position for one in self.series], place)
        block = self.breaks.block(cells, self.series, offset)
        moments = Moments(len(self.series), self.P).add([block])
        return _Summary(moments, block[: self.P].last(self.P))


def _merge(left: _Summary, right: _Summary) -> _Summary:
    # Dask may run a task again after losing a worker, so its inputs must stay as they are.
    moments, P = deepcopy(left.moments).merge(right.moments), left.moments.P
    # Neither side has more than P rows here, so each window has rows of both partitions.
    moments.add_windows(Block.joined([left.moments.end, right.head]))
    moments.end = Block.joined([left.moments.end, right.moments.end]).last(P)
    return _Summary(moments, Block.joined([left.head, right.head])[:P])


@dataclass(frozen=True)
class PartitionedBlocks(StreamedBlocks):
    """Blocks whose sums are computed on the active Dask scheduler."""

    stream: PartitionStream

    def moments(self, N: int, P: int) -> Moments:
        """Return the sums over all windows with P lags."""
        parts = self.stream.frame.to_delayed()
        # Without a scan there are no breaks to place, so any offset past the first row will do.
        offsets = accumulate(self.sizes, initial=0) if self.sizes else np.ones(len(parts), int)
        summarise = dask.delayed(_Summariser(self.series, self.breaks, P), pure=False)
        level = [
            summarise(part, number, int(offset))
            for number, (part, offset) in enumerate(zip(parts, offsets, strict=False))
        ]
        while len(level) > 1:
            pairs = zip(level[::2], level[1::2], strict=False)
            level = [dask.delayed(_merge)(*pair) for pair in pairs] + level[len(level) // 2 * 2 :]
        # Arrays that arrive from a worker may be read-only.
        return deepcopy(level[0].compute().moments)


def dask_table(data: Any) -> Table:
    """Wrap a Dask DataFrame or Series, with its first rows as the sample."""
    frame = data.to_frame() if data.ndim == 1 else data
    empty = pd.DataFrame(columns=frame.columns).rename_axis(frame.index.name)
    names = frame_names(empty, index=True)
    counts = (
        not frame.known_divisions and frame.index.name is None and frame.index.dtype.kind == "i"
    )
    stream, sample = PartitionStream(frame, len(frame.columns) if counts else None), []
    for cells in stream.chunks(range(len(names))):
        sample.append(cells)
        if sum(map(len, sample)) >= SAMPLE_ROWS:
            break
    labels = frozenset(range(len(frame.columns), len(names)))
    return Table(names, Cells.joined(sample), stream, labels)


def sum_on_workers(dataset: Dataset) -> Dataset:
    """Make the Dask workers compute a dataset's sums, unless its rows are already in memory."""
    if not isinstance(blocks := dataset.blocks, StreamedBlocks):
        note = "The partitions were gathered in one process, to put their rows in order."
        return replace(dataset, notes=(*dataset.notes, note))
    return replace(dataset, blocks=PartitionedBlocks(**vars(blocks)))
