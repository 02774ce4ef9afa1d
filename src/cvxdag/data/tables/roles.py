"""Deciding which columns are the time, which name the recording, and which are series."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxdag.core.arrays import Ints
from cvxdag.core.text import listed
from cvxdag.data.tables.clock import Stamps
from cvxdag.data.tables.columns import Columns
from cvxdag.data.tables.dates import words
from cvxdag.data.tables.table import Cells, is_text
from cvxdag.data.tables.timeline import (
    Timeline,
    calendar_parts,
    cycles,
    find_timelines,
    named_timeline,
    unread_time,
)
from cvxdag.errors import InputError

_ID = re.compile(
    r"(.* )?id|(recording|subject|subj|participant|patient|session|trial|run|episode|entity"
    r"|replicate|experiment|individual|person|segment|trajectory)( ?(id|no|nr|number))?"
)


@dataclass(frozen=True)
class Roles:
    """The use of each column, by position."""

    series: tuple[int, ...]
    time: Timeline | None
    recording: tuple[int, ...]
    notes: tuple[str, ...]

    @property
    def keys(self) -> tuple[int, ...]:
        """The columns that place a row."""
        return (*(self.time.columns if self.time else ()), *self.recording)


def id_values(cells: Cells, j: int) -> pd.Series:
    """Return a column of ids, with NaN for an empty cell."""
    column = cells.columns[j]
    if is_text(column):
        return words(column).replace("", np.nan)
    return column.to_pandas()


def id_codes(cells: Cells, columns: Sequence[int]) -> Ints:
    """Give each combination of ids a number, in the order in which they first appear."""
    codes = np.zeros(len(cells), dtype=np.int64)
    for j in columns:
        own, distinct = pd.factorize(id_values(cells, j), use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def assign_roles(table: Columns, *, partial: bool) -> Roles:
    """Give each column its role. `partial` says that the sample is only the start of the table."""
    everything = range(len(table.names))
    found = find_timelines(table) if table.find_time else []
    parts = calendar_parts(table, everything) if table.find_time else {}
    turning = set(cycles(table, parts))
    time = named_timeline(table, table.time) if table.time else _best(table, found)
    recording = table.recording
    if table.find_recording:
        recording = _find_recording(table, time)
    if time and not table.time and not recording and set(time.columns) <= turning:
        time = _best(table, [line for line in found if not set(line.columns) <= turning])
    if time and time.remark == "ambiguous":
        j = time.columns[0]
        example = str(table.raw(j).drop_null()[0])
        raise InputError(
            f"The dates in column {table.names[j]!r}, such as {example!r}, "
            "are ambiguous: the day or the month may come first. Pass dayfirst=True or False."
        )

    keys = {*(time.columns if time else ()), *recording}
    also_time = {j for line in found for j in line.columns} | turning
    also_time |= set(parts.values()) if time else set()
    left: dict[str, list[str]] = {}
    series = []
    for j in table.chosen or everything:
        reason = None
        if j in keys or j in table.excluded:
            continue
        if table.chosen:
            pass
        elif j in table.labels:
            reason = "row labels" if table.given[j] else ""
        elif j in also_time:
            reason = "also time"
        elif not table.is_numeric(j):
            reason = "text" if is_text(table.raw(j)) else "not numbers"
        elif table.is_empty(j) and not (partial and table.given[j]):
            reason = "empty" if table.given[j] else ""
        if reason is None:
            series.append(j)
        elif reason:
            left.setdefault(reason, []).append(table.names[j])
    summary = "; ".join(f"{listed(names)} ({reason})" for reason, names in left.items())
    if not series:
        used = f" Taken as time or id: {listed(table.names[j] for j in sorted(keys))}." * bool(keys)
        raise InputError(
            f"No numeric series is left.{used}" + f" Left out: {summary}." * bool(left)
        )
    if len(series) == 1 and not table.chosen and not table.recording:
        _refuse_long_form(table, recording, series[0])
    notes = [f"Left out: {summary}."] * bool(left)
    if table.find_time and not time and (unread := unread_time(table)):
        notes.append(
            f"{listed(table.names[j] for j in unread)} gave no time (see date_format=), "
            "so the rows were taken as consecutive steps."
        )
    return Roles(tuple(series), time, tuple(recording), tuple(notes))


def _best(table: Columns, found: list[Timeline]) -> Timeline | None:
    """Prefer the first timeline that tells rows apart; a row counter does not beat real dates."""
    counts = [len(pd.unique(line.read(table.cells))) for line in found]
    usable = [(line, count) for line, count in zip(found, counts, strict=True) if count > 1]
    if not usable:
        return None
    best, most = usable[0]
    for line, count in usable[1:]:
        finer = set(best.columns) < set(line.columns) and count > most
        coarse = 2 * most <= count and not _find_recording(table, best, strict=True)
        if finer or coarse:
            best, most = line, count
    return best


def _repeats(stamps: Stamps, codes: Ints) -> int:
    """Count the rows whose time has already occurred in their recording."""
    known = ~np.isnan(stamps)
    return int(pd.DataFrame({"id": codes[known], "time": stamps[known]}).duplicated().sum())


def _could_be_id(table: Columns, j: int) -> bool:
    if not table.is_numeric(j):
        return is_text(table.raw(j)) or pa.types.is_temporal(table.raw(j).type)
    with np.errstate(invalid="ignore"):
        return not table.is_empty(j) and not (table.numbers(j) % 1 > 0).any()


def _find_recording(table: Columns, time: Timeline | None, *, strict: bool = False) -> list[int]:
    """Find id columns: by name, or because they tell apart the rows that share a time.

    With `strict`, return only columns that do tell them apart.
    """
    cells, n = table.cells, len(table.cells)
    taken = {*(time.columns if time else ()), *filter(table.is_numeric, table.chosen)}
    free = [j for j in table.by_rank() if j not in taken]
    levels = table.labels if len(table.labels) > 1 else set()
    named = [
        j for j in free if (j in levels or _ID.fullmatch(table.word(j))) and _could_be_id(table, j)
    ]
    codes = {j: id_codes(cells, [j]) for j in named}
    named = [j for j in named if 2 * (codes[j].max() + 1) <= n]
    stamps = time.read(cells) if time else np.arange(n, dtype=float)
    repeats = _repeats(stamps, np.zeros(n, dtype=np.int64)) if time else 0
    # Without repeated times, ids count only if they come in long runs.
    in_runs = [j for j in named if 3 * (1 + np.count_nonzero(np.diff(codes[j]))) <= n]
    if not repeats:
        return [] if strict else in_runs
    for columns in (in_runs, *([j] for j in named), named):
        if columns and not _repeats(stamps, id_codes(cells, columns)):
            return columns
    if 4 * repeats >= n:
        crowd = pd.Series(stamps).value_counts().max()
        for j in sorted(free, key=table.is_numeric):
            if _could_be_id(table, j):
                own = id_codes(cells, [j])
                few = own.max() < (crowd if table.is_numeric(j) else 2 * crowd)
                if few and not _repeats(stamps, own):
                    return [j]
    return [] if strict else in_runs


def _refuse_long_form(table: Columns, recording: Sequence[int], value: int) -> None:
    """One value a row, beside a column of names, is more often many series than many recordings."""
    for j in recording:
        if not _ID.fullmatch(table.word(j)) and j not in table.labels:
            raise InputError(
                f"Each time has a {table.names[value]!r} for every {table.names[j]!r}. If these "
                "are different series, pivot the table so that each has its own column. If they "
                f"are recordings of one series, pass recording={table.names[j]!r}."
            )
