"""Streaming a long table whose rows are in order, without loading it into memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.text import label
from cvxdag.data.blocks import NEW_RECORDING, Block
from cvxdag.data.dataset import Dataset
from cvxdag.data.tables.clock import Clock, Stamps, intervals
from cvxdag.data.tables.columns import TableSchema, id_codes, id_values
from cvxdag.data.tables.corrections import remove_dst
from cvxdag.data.tables.notation import Notation
from cvxdag.data.tables.roles import Roles, may_be_long
from cvxdag.data.tables.rows import RowKeys, lacks_key
from cvxdag.data.tables.structure import constant_within
from cvxdag.data.tables.table import Cells, Stream

# A longer table keeps only its last dates, so that its memory does not grow with its rows.
_MOST_DATED_ROWS = 1_000_000


@dataclass(frozen=True)
class Series:
    """A column that is fitted."""

    position: int
    name: str
    notation: Notation


@dataclass(frozen=True)
class Breaks:
    """The rows of a long table that do not follow the one before, and their steps."""

    rows: Ints
    steps: Floats

    def block(self, cells: Cells, series: tuple[Series, ...], offset: int) -> Block:
        """Convert the cells that start at row `offset`."""
        values = np.empty((len(series), len(cells)))
        for row, one in zip(values, series, strict=True):
            row[:] = one.notation.read(cells, one.position, one.name)
        steps = np.ones(len(cells))
        inside = slice(*np.searchsorted(self.rows, [offset, offset + len(cells)]))
        steps[self.rows[inside] - offset] = self.steps[inside]
        return Block(values.T, steps, cells.notes)


@dataclass(frozen=True)
class StreamedBlocks:
    """The blocks of a long table whose rows are in order.

    `sizes` holds the length of each chunk, if the table was scanned for breaks.
    """

    stream: Stream
    series: tuple[Series, ...]
    breaks: Breaks
    sizes: tuple[int, ...] = ()

    def __iter__(self) -> Iterator[Block]:
        offset = 0
        for cells in self.stream.chunks([one.position for one in self.series]):
            yield self.breaks.block(cells, self.series, offset)
            offset += len(cells)


def stream_dataset(stream: Stream, columns: TableSchema, roles: Roles) -> Dataset | None:
    """Scan the time and the ids once for breaks. Return None if the rows must be held."""
    for j in roles.series:
        columns.checked_numbers(j)
    series = tuple(Series(j, columns.names[j], columns.notation(j)) for j in roles.series)
    names = tuple(one.name for one in series)
    if not roles.keys:
        start = Breaks(np.zeros(1, dtype=np.int64), np.full(1, NEW_RECORDING))
        return Dataset(names, StreamedBlocks(stream, series, start))
    scan = _BreakScanner(columns, roles)
    wanted = {*roles.keys, *scan.traits, *(j for line, _ in roles.own_times for j in line.columns)}
    if not all(scan.take(cells) for cells in stream.chunks(sorted(wanted))):
        return None
    breaks = Breaks(np.concatenate(scan.rows), np.concatenate(scan.steps))
    # The first rows of a table in long form may all belong to its first series.
    several = np.isinf(breaks.steps).sum() > 1
    if not scan.is_valid(breaks) or (several and may_be_long(columns, roles)):
        return None
    if {j for j, values in scan.traits.items() if len(set(values)) > 1} != set(roles.traits):
        return None
    keys, options = scan.keys, columns.options
    source = keys.source(scan.clock, *map(np.concatenate, zip(*scan.times, strict=True)))
    return Dataset(
        names,
        StreamedBlocks(stream, series, breaks, tuple(scan.sizes)),
        tuple(keys.notes(options, scan.clock, breaks.steps, False)),
        warnings=tuple(keys.warnings(options, breaks.steps, False)),
        source=source.identified(keys.recording, list(scan.seen)).described(
            {columns.names[j]: scan.traits[j] for j in roles.traits}
        ),
    )


class _BreakScanner:
    """Follows the time and the ids through the chunks of a long table."""

    def __init__(self, columns: TableSchema, roles: Roles) -> None:
        self.roles, self.keys = roles, RowKeys.of(columns, roles)
        self.bridge = np.inf if columns.options.gaps is False else columns.options.bridge or 0
        self.times: list[tuple[Stamps, Floats]] = []
        self.rows: list[Ints] = []
        self.steps: list[Floats] = []
        self.sizes: list[int] = []
        self.clock, self.total, self.short = Clock(), 0, 0
        self.seen: dict[tuple[object, ...], None] = {}
        self.current: tuple[object, ...] | None = None
        self.last: Stamps | None = None
        self.first: Stamps | None = None
        # For each column that has so far been constant in each recording, its values.
        groups = id_codes(columns.cells, roles.recording)
        steady = (
            constant_within(columns, roles.series, groups, apart=False) if roles.recording else []
        )
        self.traits: dict[int, list[str]] = {j: [] for j in (*roles.traits, *steady)}
        if roles.time:
            stamps = roles.time.read(columns.cells)
            same = np.diff(groups) == 0
            self.clock = Clock.fit(stamps, same & (intervals(stamps) > 0))

    def take(self, cells: Cells) -> bool:
        """Note the breaks in one more chunk, and say whether its rows are in order."""
        self.sizes.append(len(cells))
        if not len(cells):
            return True
        time, rows = self.roles.time, np.arange(self.total, self.total + len(cells))
        stamps = time.read(cells) if time else rows.astype(float)
        if lacks_key(cells, self.roles, stamps).any():
            return False
        if not all(np.array_equal(line.read(cells), stamps) for line, _ in self.roles.own_times):
            return False
        fresh = self._new_ids(cells)
        if fresh is None:
            return False
        if self.last is None:
            self.first = self.last = stamps[:1]
        joined = np.concatenate([self.last, stamps])
        if not self.keys.zone and (steady := remove_dst(stamps, np.cumsum(fresh))) is not None:
            joined = np.concatenate([self.last + (steady[0] - stamps[0]), steady])
            self.keys = self.keys.with_dst()
        moves = intervals(joined)
        # Only a return to the very first time is known to be a restart without seeing all rows.
        fresh |= (moves < 0) & (stamps == self.first)
        if (moves[~fresh] <= 0).any():
            return False
        self._follow_traits(cells, fresh)
        ratios = self.clock.ratios(joined)[~fresh]
        if self.clock.workdays and (ratios == 0).any():
            return False
        self.short += int((ratios < 0.6).sum())
        steps = self.clock.steps(joined, ~fresh, bridge=self.bridge)
        if self.total > _MOST_DATED_ROWS or self.clock.origin is None:
            del self.times[:-1]
        self.times.append((stamps, steps))
        self.rows.append(rows[steps != 1])
        self.steps.append(steps[steps != 1])
        self.last, self.total = stamps[-1:], self.total + len(cells)
        return True

    def _follow_traits(self, cells: Cells, fresh: Mask) -> None:
        for j, known in list(self.traits.items()):
            values = id_values(cells, j)
            runs_on = fresh[0] or known[-1:] == [label(values.iloc[0])]
            if runs_on and not np.diff(id_codes(cells, [j]))[~fresh[1:]].any():
                known += map(label, values[fresh])
            else:
                del self.traits[j]

    def _new_ids(self, cells: Cells) -> Mask | None:
        """Mark the rows that bring a new id. Return None if an earlier id comes back."""
        fresh = np.diff(id_codes(cells, self.roles.recording), prepend=-1) != 0
        ids: list[pd.Series] = [id_values(cells, j) for j in self.roles.recording]
        for row in np.flatnonzero(fresh):
            key = tuple(values.iloc[row] for values in ids)
            if key == self.current:
                fresh[row] = False
            elif key in self.seen:
                return None
            self.seen[key] = None
            self.current = key
        return fresh

    def is_valid(self, breaks: Breaks) -> bool:
        """Say whether what was learned from the first rows is true of them all."""
        lengths = np.diff(breaks.rows[np.isinf(breaks.steps)], append=self.total)
        restarts_are_runs = bool(self.roles.recording) or lengths.min() >= 3
        return restarts_are_runs and not (self.clock.even and self.short > 0.1 * self.total)
