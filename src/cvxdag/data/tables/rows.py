"""Rows of numbers with their times and ids, and how they become a dataset in order."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.findings import Finding, Option, Part, refusal
from cvxdag.core.memory import require_memory
from cvxdag.core.text import counted, listed
from cvxdag.data.blocks import NEW_RECORDING, Block
from cvxdag.data.dataset import Dataset
from cvxdag.data.limits import MAX_SERIES
from cvxdag.data.options import ReadOptions
from cvxdag.data.source import Calendar, Source
from cvxdag.data.tables.clock import Clock, Stamps, are_years, arrange
from cvxdag.data.tables.columns import TableSchema, factorize_ids, id_values
from cvxdag.data.tables.corrections import fix_rollover, remove_dst
from cvxdag.data.tables.notation import MISSING, tidy
from cvxdag.data.tables.roles import Roles
from cvxdag.data.tables.table import Cells
from cvxdag.errors import InputError

# The longest run of closed days that is taken for a holiday.
_LONGEST_HOLIDAY = 5
_MOST_METADATA_ROWS = 3


def one_or_all(names: Sequence[str]) -> str | list[str]:
    """Write names as the value of an option."""
    return names[0] if len(names) == 1 else list(names)


@dataclass(frozen=True)
class RowKeys:
    """The names of the columns that place the rows, and what is known of their stamps.

    `real` says that dates are those of a calendar, and not made up around the days of a month.
    """

    time: tuple[str, ...]
    recording: tuple[str, ...]
    remark: str = ""
    zone: str | None = None
    real: bool = True

    @classmethod
    def of(cls, columns: TableSchema, roles: Roles) -> "RowKeys":
        """Take the keys from the roles of a table's columns."""
        recording = tuple(columns.names[j] for j in roles.recording)
        if not (line := roles.time):
            return cls((), recording)
        time = tuple(columns.names[j] for j in line.columns)
        return cls(time, recording, line.remark, line.zone, line.real)

    @property
    def shown(self) -> str:
        """The time columns, for a message."""
        return " + ".join(map(repr, self.time))

    def with_dst(self) -> "RowKeys":
        """Note, once, that the stamps were corrected for daylight saving."""
        remark = ", ".join(filter(None, [self.remark, "clocks change"]))
        return self if "clocks change" in self.remark else replace(self, remark=remark)

    def with_rollover(self, unit: str) -> "RowKeys":
        """Note that the rollover was corrected. The calendar dates of a fiscal year are unknown."""
        remark = ", ".join(filter(None, [self.remark, f"each {unit} starts as the rows show"]))
        return replace(self, remark=remark, real=self.real and unit == "day")

    def source(
        self, clock: Clock, stamps: Stamps, steps: Floats, written: Stamps | None = None
    ) -> Source:
        """Remember the dates, as `written` if daylight saving was taken out of the `stamps`."""
        if clock.origin is None and self.time and are_years(stamps):
            start, end = (np.array([stamps.min(), stamps.max()]) - 1970) * 365.25 * 86400
            return Source(span=(float(start), float(end)))
        if clock.origin is None or not self.real:
            return Source()
        ends = np.array([clock.origin, stamps[-1]]) - np.datetime64("1970-01-01")
        first, last = (ends / np.timedelta64(1, "s")).tolist()
        ending = Calendar.ending(stamps, steps, clock.step, workdays=clock.workdays, zone=self.zone)
        dates = ((stamps if written is None else written, steps, self.zone),)
        return Source(calendar=ending if clock.even else None, span=(first, last), dates=dates)

    def notes(self, options: ReadOptions, clock: Clock, steps: Floats, moved: bool) -> list[str]:
        """Say how the rows were placed. `steps` holds at least those that are not 1."""
        notes: list[str] = []
        recordings, gaps = int(np.isinf(steps).sum()), steps[(steps != 1) & np.isfinite(steps)]
        if self.time:
            facts = [self.remark, clock.describe(), "rows put in order" * moved]
            facts.append(f"{counted(len(gaps), 'gap')} that no window crosses" * bool(len(gaps)))
            facts.append("gaps ignored" * (options.gaps is False))
            if options.bridge:
                facts.append(f"gaps of up to {counted(options.bridge, 'step')} bridged")
            parts: list[Part] = [f"Time is {self.shown}: {', '.join(filter(None, facts))}."]
            if self.remark.startswith("ambiguous"):
                other = Option(dayfirst="day first" not in self.remark)
                parts += [" The other reading is ", other, "."]
            if clock.workdays and len(short := gaps[gaps <= _LONGEST_HOLIDAY + 1]):
                bridge = Option(bridge=int(short.max()) - 1)
                parts += [" To read across holidays, pass ", bridge, "."]
            notes.append(Finding.of("time", (), *parts))
        if self.recording:
            ids = listed(self.recording)
            notes.append(f"{counted(recordings, 'recording')}, told apart by {ids}.")
        elif recordings > 1:
            notes.append(f"{recordings:,} recordings, because the time restarts.")
        return notes

    def warnings(
        self, options: ReadOptions, steps: Floats, moved: bool, *, share_times: bool = False
    ) -> list[Finding]:
        """Warn where columns that nobody named have moved the rows or cut them apart.

        `share_times` says that the recordings share a time, and so could be different series.
        """
        found = []
        recordings = int(np.isinf(steps).sum())
        restarts = recordings > 1 and not self.recording
        if self.time and options.time is None and (moved or restarts):
            cut = f"cut into {recordings:,} recordings at each restart of"
            parts: list[Part] = [f"the rows were {cut if restarts else 'sorted by'} {self.shown}, "]
            parts += ["which was taken for the time. Confirm it with "]
            parts += [Option(time=one_or_all(self.time))]
            parts += [", or keep the rows as they stand with ", Option(time=False)]
            found.append(Finding.of("order", (), *parts))
        if self.recording and recordings > 1 and options.recording is None:
            ids = one_or_all(self.recording)
            text = f"the rows were cut into {recordings:,} recordings by {listed(self.recording)}, "
            text += "and one model is fitted to them all. Confirm it with "
            parts = [text, Option(recording=ids)]
            if share_times:
                parts += [", or if they are different series pass ", Option(pivot=ids)]
            found.append(Finding.of("recordings", (), *parts))
        return found


@dataclass(frozen=True)
class Rows:
    """The numbers of a table that is held whole, in any order.

    Attributes
    ----------
    names : tuple of str
    values : (n, N) array
    stamps : (n,) array
        The row numbers, if there is no time.
    ids, labels : tuple of (n,) Series
        What names each row's recording, and in a long table its series.
    traits : dict of (n,) Series
        The columns that describe the recordings.
    where : callable
        Points at a row in a message.
    """

    names: tuple[str, ...]
    values: Floats
    stamps: Stamps
    keys: RowKeys
    where: Callable[[int], str]
    ids: tuple[pd.Series, ...] = ()
    labels: tuple[pd.Series, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[Finding, ...] = ()
    traits: dict[str, pd.Series] = field(default_factory=dict)

    def take(self, rows: Ints) -> "Rows":
        """Return some of the rows."""
        return replace(
            self,
            values=self.values[rows],
            stamps=self.stamps[rows],
            where=lambda row: self.where(rows[row]),
            ids=tuple(column.iloc[rows] for column in self.ids),
            labels=tuple(column.iloc[rows] for column in self.labels),
            traits={name: column.iloc[rows] for name, column in self.traits.items()},
        )


def _is_total(values: Floats) -> bool:
    """Say whether the last row is the sum of the others."""
    if len(values) < 6 or values.shape[1] < 2 or np.count_nonzero(values[:-1, 0]) < 5:
        return False
    with np.errstate(all="ignore"):
        close = np.isclose(np.nansum(values[:-1], axis=0), values[-1], rtol=1e-6, atol=0)
    return bool(close.all() and values[-1].any())


def _time_text(columns: TableSchema, roles: Roles, row: int) -> list[str]:
    return [str(columns.raw(j)[row].as_py()) for j in (roles.time.columns if roles.time else ())]


def _count_metadata_rows(columns: TableSchema, roles: Roles, stamps: Stamps, values: Floats) -> int:
    """Count leading rows of codes: their time is a word, or is empty beside whole numbers only."""
    count = 0
    while count < min(_MOST_METADATA_ROWS, len(stamps) - 1) and np.isnan(stamps[count]):
        label = tidy(_time_text(columns, roles, count)[0])
        whole = np.nan_to_num(values[count : count + 20], posinf=0.5) % 1 == 0
        unlike = whole[0].all() and whole[1:].mean() < 0.5 and not np.isnan(values[count]).all()
        if re.search(r"\d", label) or (label in MISSING and not unlike):
            break
        count += 1
    return count


def extract_rows(columns: TableSchema, roles: Roles, *, page: bool) -> Rows:
    """Convert the cells, and leave out the rows that are not observations."""
    cells, notes = columns.cells, columns.cells.notes
    require_memory(16 * len(cells) * len(roles.series), "The data", "Pass it as a Parquet file.")
    values = np.array([columns.checked_numbers(j) for j in roles.series]).T
    keep = np.ones(len(cells), dtype=bool)
    if page and _is_total(values):
        keep[-1] = False
        notes += (f"Left out {cells.where(-1)}, which is the sum of the rows above.",)
    stamps = roles.time.read(cells) if roles.time else np.arange(len(cells), dtype=float)
    for row in range(_count_metadata_rows(columns, roles, stamps, values)):
        keep[row], label = False, _time_text(columns, roles, row)[0][:40]
        named = f" ({label!r})" * (tidy(label) not in MISSING)
        notes += (f"Left out {cells.where(row)}{named}, which holds codes and has no time.",)
    if roles.time and roles.time.summaries:
        keep &= ~(means := roles.time.summaries(cells))
        notes += (f"Left out {counted(int(means.sum()), 'row')} of yearly means (month 13).",)
    absent = lacks_key(cells, roles, stamps) & keep
    if absent.any() and (faulty := absent & ~np.isnan(values).all(axis=1)).any():
        _refuse_missing_key(columns, roles, stamps, int(faulty.argmax()))
    if not (keep := keep & ~absent).any():
        raise InputError("There is no data: no row has both a time and a value.")
    rows = Rows(
        tuple(columns.names[j] for j in roles.series),
        values,
        stamps,
        RowKeys.of(columns, roles),
        cells.where,
        tuple(id_values(cells, j) for j in roles.recording),
        tuple(id_values(cells, j) for j in roles.pivot),
        notes,
        traits={columns.names[j]: id_values(cells, j) for j in roles.traits},
    )
    return rows if keep.all() else rows.take(np.flatnonzero(keep))


def lacks_key(cells: Cells, roles: Roles, stamps: Stamps) -> Mask:
    """Mark the rows that lack their time, their recording or the name of their series."""
    absent = [np.asarray(id_values(cells, j).isna()) for j in (*roles.recording, *roles.pivot)]
    return np.asarray(np.any([np.isnan(stamps), *absent], axis=0))


def _refuse_missing_key(columns: TableSchema, roles: Roles, stamps: Stamps, row: int) -> None:
    cells, keys = columns.cells, RowKeys.of(columns, roles)
    if np.isnan(stamps[row]):
        texts = _time_text(columns, roles, row)
        fault: list[Part] = [f"{' '.join(texts)!r} is not a time like the others. Correct it"]
        fault += [", give its spelling with ", Option(date_format=...)]
        if any(tidy(text) in MISSING for text in texts):
            fault = ["the time is missing. Fill it in"]
        if not roles.pivot and not columns.options.join:
            fault += [", or take the rows as consecutive steps with ", Option(time=False)]
        raise refusal(f"Column {keys.shown}, {cells.where(row)}: ", *fault, ".")
    j = next(j for j in (*roles.recording, *roles.pivot) if id_values(cells, j).isna().iloc[row])
    what = "recording" if j in roles.recording else "name of the series"
    # Ignoring the recording column is a remedy only if no time is repeated.
    needless = not roles.pivot and not pd.Index(stamps).has_duplicates
    raise refusal(
        f"Column {columns.names[j]!r}, {cells.where(row)}: the {what} is missing. Fill it in",
        *(", or pass ", Option(recording=False)) * needless,
        ".",
    )


def sort_into_dataset(rows: Rows, options: ReadOptions) -> Dataset:
    """Sort the rows by recording and time, and find their gaps."""
    stamps, keys, ids = rows.stamps, rows.keys, factorize_ids(rows.ids, len(rows.stamps))
    if not keys.zone and (steady := remove_dst(stamps, ids)) is not None:
        stamps, keys = steady, keys.with_dst()
    only_dst = keys is not rows.keys
    if keys.time and (found := fix_rollover(stamps, ids, parts=len(keys.time) > 1)):
        stamps, keys, only_dst = found[0], keys.with_rollover(found[1]), False
    order, within = arrange(stamps, ids, keys.shown, rows.where)
    stamps = stamps[order]
    written = rows.stamps[order] if only_dst else None
    clock = Clock.fit(stamps, within)
    bridge = np.inf if options.gaps is False or not keys.time else options.bridge or 0
    steps = np.append(NEW_RECORDING, clock.steps(stamps, within, bridge=bridge))
    back = np.diff(order) < 0
    count = int(ids.max()) + 1
    may_pivot = bool(keys.time and count > 1 and count * len(rows.names) <= MAX_SERIES)
    shared = may_pivot and count == np.isinf(steps).sum() == pd.Series(stamps).value_counts().max()
    guesses = keys.warnings(options, steps, bool(back[within].any()), share_times=bool(shared))
    firsts = order[np.isinf(steps)]
    ids_of_recordings = list(zip(*(column.iloc[firsts] for column in rows.ids), strict=True))
    numbers = np.cumsum(np.isinf(steps))
    traits = {name: own.iloc[order].groupby(numbers).first() for name, own in rows.traits.items()}
    source = keys.source(clock, stamps, steps, written).identified(
        keys.recording, ids_of_recordings
    )
    return Dataset(
        rows.names,
        (Block(rows.values[order] if back.any() else rows.values, steps),),
        (*rows.notes, *keys.notes(options, clock, steps, bool(back.any()))),
        warnings=(*rows.warnings, *guesses),
        source=source.described(traits),
    )
