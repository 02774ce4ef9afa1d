"""From a table of cells to a dataset, held in memory or streamed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.findings import Finding, Option
from cvxdag.core.memory import require_memory
from cvxdag.core.text import counted, listed
from cvxdag.data.blocks import NEW_RECORDING, Block
from cvxdag.data.dataset import Dataset, default_names
from cvxdag.data.limits import check_width
from cvxdag.data.options import ReadOptions
from cvxdag.data.tables.clock import Clock, Stamps, arrange, intervals
from cvxdag.data.tables.columns import Columns
from cvxdag.data.tables.notation import MISSING, Notation, tidy
from cvxdag.data.tables.roles import Roles, assign_roles, id_codes, id_values
from cvxdag.data.tables.table import Cells, Stream, Table
from cvxdag.errors import InputError

_USUAL_CODES = (-99999.0, -9999.0, -999.99, -999.9, -999.0)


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


def assemble(table: Table, options: ReadOptions) -> Dataset:
    """Interpret the columns of a table and put its rows in order."""
    if not len(table.sample) or not table.names:
        raise InputError("There is no data: the table is empty.")
    columns = Columns(table, options)
    roles = assign_roles(columns, partial=table.stream is not None)
    check_width(len(roles.series), 0 if table.stream else len(table.sample))
    if table.stream:
        dataset = _streamed(table.stream, columns, roles)
    else:
        dataset = _held(columns, roles, page=table.page)
    if dataset is None:
        return assemble(_loaded(table), options)
    names = dataset.names
    by_name = columns.chosen or columns.excluded or columns.time or columns.recording
    if not (by_name or roles.keys or roles.notes or any(table.names[j] for j in roles.series)):
        # An empty margin left of an unnamed table does not count.
        names = default_names(len(names))
    commas = any(columns.notation(j).decimal == "," for j in roles.series)
    how = ", ".join(filter(None, [table.description, "decimal commas" * commas]))
    notes = (f"Read as {how}.",) * bool(how) + dataset.notes + roles.notes
    if len(names) > 4 and all(re.match(r"(19|20)\d\d($|[-/QM])", name) for name in names):
        notes += ("The columns are named like dates, so the table may be transposed.",)
    codes = _code_notes(columns, roles)
    return replace(dataset, names=names, notes=notes + codes, warnings=codes)


def _loaded(table: Table) -> Table:
    """Hold a long table after all, because its rows must be sorted."""
    assert table.stream is not None
    chunks, size = [], 0
    for cells in table.stream.chunks(range(len(table.names))):
        chunks.append(cells)
        size += sum(column.nbytes for column in cells.columns.values())
        require_memory(3 * size, "Sorting the rows", "Save them by recording, in time order.")
    return replace(table, sample=Cells.joined(chunks), stream=None)


def _code_notes(columns: Columns, roles: Roles) -> tuple[Finding, ...]:
    """Point out a value such as -999 that lies far below the rest of its column."""
    suspects: dict[float, list[str]] = {}
    for j in roles.series:
        values = columns.numbers(j)
        low = float(np.fmin.reduce(values))
        if low in _USUAL_CODES and not ((values > low) & (values < low / 2)).any():
            suspects.setdefault(low, []).append(columns.names[j])
    return tuple(
        Finding.of(
            "missing code",
            names,
            f"{code:g} in {listed(names)} was kept as a value; if it is a code, pass ",
            *(Option(missing=int(code) if code.is_integer() else code), "."),
        )
        for code, names in suspects.items()
    )


def _is_total(values: Floats) -> bool:
    """Say whether the last row is the sum of the others."""
    if len(values) < 6 or values.shape[1] < 2 or np.count_nonzero(values[:-1, 0]) < 5:
        return False
    with np.errstate(all="ignore"):
        close = np.isclose(np.nansum(values[:-1], axis=0), values[-1], rtol=1e-6, atol=0)
    return bool(close.all() and values[-1].any())


def _held(columns: Columns, roles: Roles, *, page: bool) -> Dataset:
    cells, notes = columns.cells, columns.cells.notes
    require_memory(16 * len(cells) * len(roles.series), "The data", "Pass it as a Parquet file.")
    values = np.array([columns.checked_numbers(j) for j in roles.series]).T
    keep = np.ones(len(cells), dtype=bool)
    if page and _is_total(values):
        keep[-1] = False
        notes += (f"Left out {cells.where(-1)}, which is the sum of the rows above.",)
    stamps = roles.time.read(cells) if roles.time else np.arange(len(cells), dtype=float)
    unplaced = _unplaced(cells, roles, stamps) & keep
    if unplaced.any():
        _refuse_unplaced(columns, roles, stamps, unplaced & ~np.isnan(values).all(axis=1))
    rows = np.flatnonzero(keep & ~unplaced)
    if not len(rows):
        raise InputError("There is no data: no row has both a time and a value.")
    ids = id_codes(cells, roles.recording)[rows]
    plan = arrange(stamps[rows], ids, _time_name(columns, roles), lambda i: cells.where(rows[i]))
    rows = rows[plan.order]
    clock = Clock.fit(stamps[rows], plan.within)
    gaps = roles.time is not None and columns.options.gaps is not False
    steps = np.append(NEW_RECORDING, clock.steps(stamps[rows], plan.within, gaps=gaps))
    moved = bool((np.diff(rows) < 0).any())
    notes += _order_notes(columns, roles, clock, steps, moved=moved)
    block = Block(values[rows] if moved or len(rows) < len(values) else values, steps)
    return Dataset(tuple(columns.names[j] for j in roles.series), (block,), notes)


def _unplaced(cells: Cells, roles: Roles, stamps: Stamps) -> Mask:
    absent = [np.asarray(id_values(cells, j).isna()) for j in roles.recording]
    return np.asarray(np.any([np.isnan(stamps), *absent], axis=0))


def _refuse_unplaced(columns: Columns, roles: Roles, stamps: Stamps, faulty: Mask) -> None:
    if not faulty.any():
        return
    row, cells = int(faulty.argmax()), columns.cells
    if roles.time and np.isnan(stamps[row]):
        texts = [str(columns.raw(j)[row].as_py()) for j in roles.time.columns]
        fault = f"{' '.join(texts)!r} is not a time like the others"
        fault = "the time is missing" if any(tidy(text) in MISSING for text in texts) else fault
        raise InputError(
            f"Column {_time_name(columns, roles)}, {cells.where(row)}: {fault}. "
            "Correct it, or see date_format=, dayfirst= and time=False."
        )
    raise InputError(
        f"Column {listed(columns.names[j] for j in roles.recording)}, {cells.where(row)}: "
        "the recording is missing. Fill it in, or pass recording=False."
    )


def _time_name(columns: Columns, roles: Roles) -> str:
    return " + ".join(repr(columns.names[j]) for j in (roles.time.columns if roles.time else ()))


def _order_notes(
    columns: Columns, roles: Roles, clock: Clock, steps: Floats, *, moved: bool
) -> tuple[str, ...]:
    notes = []
    recordings = int(np.isinf(steps).sum())
    gaps = int((steps != 1).sum()) - recordings
    if roles.time:
        facts = [roles.time.remark, clock.describe(), "rows put in order" * moved]
        facts.append(f"{counted(gaps, 'gap')} that no window crosses" * bool(gaps))
        facts.append("gaps ignored" * (columns.options.gaps is False))
        notes.append(f"Time is {_time_name(columns, roles)}: {', '.join(filter(None, facts))}.")
    if roles.recording:
        ids = listed(columns.names[j] for j in roles.recording)
        notes.append(f"{counted(recordings, 'recording')}, told apart by {ids}.")
    elif recordings > 1:
        notes.append(f"{recordings:,} recordings, because the time restarts.")
    return tuple(notes)


def _streamed(stream: Stream, columns: Columns, roles: Roles) -> Dataset | None:
    """Scan the time and the ids once for breaks. Return None if the rows are not in order."""
    for j in roles.series:
        columns.checked_numbers(j)
    series = tuple(Series(j, columns.names[j], columns.notation(j)) for j in roles.series)
    names = tuple(one.name for one in series)
    if not roles.keys:
        start = Breaks(np.zeros(1, dtype=np.int64), np.full(1, NEW_RECORDING))
        return Dataset(names, StreamedBlocks(stream, series, start))
    scan = _Scan(columns, roles)
    if not all(scan.take(cells) for cells in stream.chunks(sorted(set(roles.keys)))):
        return None
    breaks = Breaks(np.concatenate(scan.rows), np.concatenate(scan.steps))
    if not scan.holds(breaks):
        return None
    notes = _order_notes(columns, roles, scan.clock, breaks.steps, moved=False)
    return Dataset(names, StreamedBlocks(stream, series, breaks, tuple(scan.sizes)), notes)


class _Scan:
    """Follows the time and the ids through the chunks of a long table."""

    def __init__(self, columns: Columns, roles: Roles) -> None:
        self.roles, self.gaps = roles, columns.options.gaps is not False
        self.rows: list[Ints] = []
        self.steps: list[Floats] = []
        self.sizes: list[int] = []
        self.clock, self.total, self.short = Clock(), 0, 0
        self.seen: set[tuple[object, ...]] = set()
        self.current: tuple[object, ...] | None = None
        self.last: Stamps | None = None
        self.first: Stamps | None = None
        if roles.time:
            stamps = roles.time.read(columns.cells)
            same = np.diff(id_codes(columns.cells, roles.recording)) == 0
            self.clock = Clock.fit(stamps, same & (intervals(stamps) > 0))

    def take(self, cells: Cells) -> bool:
        """Note the breaks in one more chunk, and say whether its rows are in order."""
        self.sizes.append(len(cells))
        if not len(cells):
            return True
        time, rows = self.roles.time, np.arange(self.total, self.total + len(cells))
        stamps = time.read(cells) if time else rows.astype(float)
        if _unplaced(cells, self.roles, stamps).any():
            return False
        fresh = self._new_ids(cells)
        if fresh is None:
            return False
        if self.last is None:
            self.first = self.last = stamps[:1]
        joined = np.concatenate([self.last, stamps])
        moves = intervals(joined)
        # Only a return to the very first time is known to be a restart without seeing all rows.
        fresh |= (moves < 0) & (stamps == self.first)
        if (moves[~fresh] <= 0).any():
            return False
        ratios = self.clock.ratios(joined)[~fresh]
        if self.clock.workdays and (ratios == 0).any():
            return False
        self.short += int((ratios < 0.6).sum())
        steps = self.clock.steps(joined, ~fresh, gaps=self.gaps)
        self.rows.append(rows[steps != 1])
        self.steps.append(steps[steps != 1])
        self.last, self.total = stamps[-1:], self.total + len(cells)
        return True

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
            self.seen.add(key)
            self.current = key
        return fresh

    def holds(self, breaks: Breaks) -> bool:
        """Say whether what was learned from the first rows is true of them all."""
        lengths = np.diff(breaks.rows[np.isinf(breaks.steps)], append=self.total)
        restarts_are_runs = bool(self.roles.recording) or lengths.min() >= 3
        return restarts_are_runs and not (self.clock.even and self.short > 0.1 * self.total)
