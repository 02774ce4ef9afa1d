"""Reshaping tables to a row for each time and a column for each series."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cvxdag.core.findings import Finding, Option, refusal
from cvxdag.core.memory import require_memory
from cvxdag.core.text import listed
from cvxdag.data.dataset import require_unique
from cvxdag.data.limits import check_width
from cvxdag.data.options import ReadOptions
from cvxdag.data.tables import dates
from cvxdag.data.tables.clock import Stamps, format_stamp, intervals, is_dated
from cvxdag.data.tables.columns import TableSchema, factorize_ids, id_codes, id_values
from cvxdag.data.tables.corrections import remove_dst
from cvxdag.data.tables.notation import tidy
from cvxdag.data.tables.rows import Rows
from cvxdag.data.tables.table import Cells, Table, concatenate, is_text
from cvxdag.data.vocabulary import MONTH_NUMBERS, is_label, is_part_of_time
from cvxdag.errors import InputError

_FEWEST_DATES = 3
_DATE_LIKE = re.compile(r"\d{4}|\d\W\d+\W\d|[A-Za-z]{3}\W\d\d")
# The World Bank heads a year "2020 [YR2020]", and R "X2020".
_YEAR = re.compile(r"(?:[xy]|yr|fy)?((?:1[6-9]|2[01])\d\d)(?:\.0| \[yr\d+\])?")
# Running seasons of two or three months, such as DJ or DJF, by the month that dates each.
_SEASONS = [["djfmamjjasondj"[k : k + length] for k in range(12)] for length in (2, 3)]
_HOUR = re.compile(r"(?:h|he|hr|hour|hora|uur)?[ _]?(\d\d?)(?:h|:00|:00:00)?")
# By the number of columns: the unit of a row, and how often there is a column and a row.
_WORDS = {
    4: ("year", "four", "quarterly", "yearly"),
    12: ("year", "twelve", "monthly", "yearly"),
    24: ("day", "24", "hourly", "daily"),
}


def _label_text(label: object) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def _period_starts(parts: Sequence[Rows], stamps: Stamps) -> Stamps | None:
    """Move monthly, quarterly or yearly stamps to their period's start, if that aligns series."""
    if not is_dated(stamps) or parts[0].keys.zone:
        return None
    steps = [np.median(np.abs(intervals(np.unique(p.stamps)))) for p in parts if len(p.stamps) > 2]
    lengths = {round(float(step) / (30.44 * 86400), 1) for step in steps}
    if len(lengths) != 1 or (length := lengths.pop()) not in (1, 3, 12):
        return None
    months = stamps.astype("M8[M]").astype(np.int64) // int(length) * int(length)
    starts = months.astype("M8[M]").astype("M8[us]")
    return starts if len(np.unique(starts)) < len(np.unique(stamps)) else None


def align_on_time(parts: Sequence[Rows], titles: Sequence[str]) -> Rows:
    """Match different series on their recordings and times. `titles` name the parts in messages."""
    first, names = parts[0], tuple(name for part in parts for name in part.names)
    for part, title in zip(parts, titles, strict=True):
        if is_dated(part.stamps) != is_dated(first.stamps) or len(part.ids) != len(first.ids):
            raise InputError(
                f"The rows of {title} cannot be matched with those of {titles[0]}: only one of "
                "them has dates, or has recordings."
            )
        if bool(part.keys.zone) != bool(first.keys.zone):
            raise InputError(
                f"The times of {title} cannot be matched with those of {titles[0]}: only one of "
                "them has a time zone. Give both a zone, or neither."
            )
    require_unique(names)
    check_width(len(names), 0)
    stamps, keys = np.concatenate([part.stamps for part in parts]), first.keys
    if (starts := _period_starts(parts, stamps)) is not None:
        stamps, keys = starts, replace(keys, remark="matched by period", zone=None)
    ids = [pd.concat(same) for same in zip(*(part.ids for part in parts), strict=True)]
    codes, edges = factorize_ids(ids, len(stamps)), np.cumsum([0, *(len(p.stamps) for p in parts)])
    owner = np.repeat(np.arange(len(parts)), np.diff(edges))
    if not keys.zone and (steady := remove_dst(stamps, codes * len(parts) + owner)) is not None:
        stamps, keys = steady, keys.with_dst()
    times, ranks = np.unique(stamps, return_inverse=True)
    _, origin, places = np.unique(
        codes * len(times) + ranks, return_index=True, return_inverse=True
    )
    require_memory(16 * len(origin) * len(names), "Matching the series", "Use fewer of them.")
    values, column = np.full((len(origin), len(names)), np.nan), 0
    for part, title, (start, stop) in zip(parts, titles, pairwise(edges), strict=True):
        own = places[start:stop]
        if (again := pd.Index(own).duplicated()).any():
            row = int(again.argmax())
            raise refusal(
                f"Duplicate time stamps for {title}: {format_stamp(part.stamps[row])} is on "
                f"{part.where(int((own == own[row]).argmax()))} and {part.where(row)}. Remove the "
                "repeats, or name the column that tells recordings apart with ",
                *(Option(recording=...), "."),
            )
        values[own, column : column + len(part.names)] = part.values
        column += len(part.names)
    shared = np.flatnonzero(np.bincount(places) == len(parts))
    if not len(shared):
        spans = [
            f"{t} runs from {format_stamp(p.stamps.min())} to {format_stamp(p.stamps.max())}"
            for p, t in zip(parts[:3], titles, strict=False)
        ]
        raise refusal(
            f"No time is shared by all the series: {'; '.join(spans)}. Give them the same stamps, "
            "or keep only series that overlap."
        )
    return Rows(
        names,
        values,
        stamps[origin],
        keys,
        lambda row: f"time {format_stamp(stamps[origin[row]])}",
        tuple(column.iloc[origin] for column in ids),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def pivot_rows(rows: Rows) -> Rows:
    """Give each series of a long table its own column. Without times, rows match in order."""
    n = len(rows.stamps)
    codes = factorize_ids(rows.labels, n)
    check_width(int(codes.max() + 1) * len(rows.names), 0)
    if not rows.keys.time:
        groups = factorize_ids([*rows.labels, *rows.ids], n)
        rows = replace(rows, stamps=pd.Series(groups).groupby(groups).cumcount().to_numpy(float))
        if np.ptp(np.bincount(codes)):
            raise refusal(
                "The series have different numbers of rows, and no time to match them by. ",
                *("Name it with ", Option(time=...), "."),
            )
    parts, titles = [], []
    for own in np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]):
        label = "_".join(_label_text(column.iloc[own[0]]) for column in rows.labels)
        names = [f"{name}_{label}" for name in rows.names] if len(rows.names) > 1 else [label]
        parts.append(replace(rows.take(own), names=tuple(names)))
        titles.append(repr(label))
    wide = align_on_time(parts, titles)
    if len(rows.names) == 1:
        return wide
    # The columns are ordered as by a pandas pivot: by value column, then by label.
    order = np.arange(len(wide.names)).reshape(len(parts), -1).T.ravel()
    return replace(wide, names=tuple(wide.names[j] for j in order), values=wide.values[:, order])


def fill_down(table: Table, columns: TableSchema) -> Table | None:
    """Repeat a year, date or id that is written only where the column beside it starts again."""
    cells = table.sample
    for j in range(min(3, len(table.names) - 2)):
        word = columns.word(j)
        if 2 * columns.raw(j).null_count < len(cells) or not columns.raw(j)[0].is_valid:
            continue
        if columns.is_numeric(j) and not (is_part_of_time(word) or is_label(word)):
            continue
        written, beside = np.flatnonzero(columns.raw(j).is_valid()), id_codes(cells, [j + 1])
        starts = np.flatnonzero(beside == beside[written[-1]])
        if len(written) > 1 and np.array_equal(np.union1d(starts, 0), written):
            note = f"Each value of {columns.names[j]!r} was taken to hold until the next."
            full = cells.columns | {j: pc.fill_null_forward(columns.raw(j))}
            return replace(table, sample=replace(cells, columns=full, notes=(*cells.notes, note)))
    return None


def date_named_columns(names: Sequence[str]) -> list[int]:
    """Find the columns that are named by dates, if most are and their dates run one way."""
    found = [j for j, name in enumerate(names) if _DATE_LIKE.search(name)]
    if len(found) < max(_FEWEST_DATES, len(names) / 2):
        return []
    words = pa.array([_stamp_text(names[j]) for j in found])
    if all(_YEAR.fullmatch(word) for word in words.to_pylist()):
        ways = [np.array(words.to_pylist(), dtype=float)]
        # Years come in equal steps, unlike the codes 2001, 2002, 2101 of regions in a brain atlas.
        ways = [years for years in ways if np.mean(np.diff(years, 2) == 0) >= 0.7]
    elif all(word.isdecimal() for word in words.to_pylist()):
        ways = [dates.packed_dates(np.array(words.to_pylist(), dtype=float))]
    else:
        ways = [way.parse(words) for way in dates.matching_formats(words, ReadOptions())]
    one_way = (abs(np.sign(intervals(stamps)).sum()) == len(found) - 1 for stamps in ways)
    return found if any(one_way) else []


def _stamp_text(name: str) -> str:
    return match[1] if (match := _YEAR.fullmatch(tidy(name))) else name.strip()


def transpose(table: Table, columns: TableSchema) -> Table:
    """Turn a table whose rows are series. A column of labels names them, and the header is time."""
    cells, everything = table.sample, range(len(table.names))
    steps = date_named_columns(table.names) or [
        j for j in everything if j not in columns.labels and columns.is_numeric(j)
    ]
    if not steps:
        raise InputError("There is no data: no column holds numbers.")
    check_width(len(cells), 0)
    labels = [id_values(cells, j) for j in columns.in_search_order() if j not in set(steps)]
    labels = [column for column in labels if column.notna().all()]
    labels.sort(key=lambda column: column.dtype.kind in "fiu")
    varying = [c for c in labels if c.nunique() > 1 and c.dtype.kind not in "fiu"]
    naming = [column for column in labels if column.is_unique][:1] or varying
    names = ["_".join(map(_label_text, row)) for row in zip(*naming, strict=True)]
    names = names or [""] * len(cells)
    if len(set(names)) < len(names) and naming:
        raise InputError(f"The rows are series, but no label tells them apart: {listed(names)}.")
    flat = concatenate([cells.columns[j] for j in steps])
    flat = flat if is_text(flat) else flat.cast(pa.float64(), safe=False)
    if is_text(flat) and "\\time" in table.names[0].lower():
        # Eurostat puts flags after its values, such as p for provisional.
        flat = pc.replace_substring_regex(flat, r" [a-z]{1,3} *$", "")
    turned = {i: flat.take(np.arange(i, len(flat), len(cells))) for i in range(len(cells))}
    heads = [_stamp_text(table.names[j]) for j in steps]
    if any(heads):
        turned[len(names)] = pa.array(heads)
        names.append("time" if "time" not in names else "")
    return replace(
        table,
        names=tuple(names),
        sample=Cells(turned, np.array(steps) + 1, "column {}", cells.notes),
        labels=frozenset(range(len(cells), len(names))),
        page=False,
    )


@dataclass(frozen=True)
class Grid:
    """The columns of the months, quarters or hours. `named` says that their names are clear."""

    columns: tuple[int, ...]
    named: bool

    @classmethod
    def of(cls, rows: Rows) -> "Grid | None":
        """Find months or quarters across rows of years, or hours across rows of days."""
        names = [tidy(name).rstrip(".") for name in rows.names]
        if not is_dated(rows.stamps):
            years = np.isin(rows.stamps, np.arange(1000, 3000)).all()
            return _yearly_grid(names) if years else None
        grid = _daily_grid(names)
        return grid if grid and 86400 in intervals(np.unique(rows.stamps))[:400] else None

    def unfold(self, rows: Rows) -> Rows:
        """Lay the columns end to end, as the one series that they are."""
        count, values = len(self.columns), rows.values[:, self.columns].reshape(-1, 1)
        origin, place = np.divmod(np.arange(len(values)), count)
        if is_dated(rows.stamps):
            stamps = rows.stamps[origin] + dates.seconds(3600.0 * place)
        else:
            stamps = dates.months(rows.stamps[origin], place * 12 / count + 1).astype("M8[us]")
        narrow = replace(rows, values=rows.values[:, :0]).take(origin)
        long = replace(narrow, names=("value",), values=values, stamps=stamps)
        known = stamps[~np.isnan(values[:, 0])]
        # The months still to come in the last year are no missing values.
        span = np.flatnonzero((stamps >= known.min()) & (stamps <= known.max()))
        return long.take(span if rows.ids else span[np.argsort(stamps[span], kind="stable")])

    def warning(self, rows: Rows) -> Finding:
        """Say how the columns were read, and name the option for each reading."""
        unit, count, fine, coarse = _WORDS[len(self.columns)]
        first, last = rows.names[self.columns[0]], rows.names[self.columns[-1]]
        text = f"each {unit} has {count} columns, which were kept as series"
        if self.named:
            text = f"the columns {first!r} to {last!r} were laid end to end as one {fine} series"
        unfolded = f". For one {fine} series pass ", Option(pivot=True)
        kept = f", and for {count} {coarse} ones ", Option(pivot=False)
        return Finding.of("pivot", (), text, *unfolded, *kept)


def _positions(found: Sequence[object], wanted: Sequence[object]) -> tuple[int, ...]:
    return tuple(map(found.index, wanted)) if set(wanted) <= set(found) else ()


def _yearly_grid(names: list[str]) -> Grid | None:
    months = _positions([MONTH_NUMBERS.get(name) for name in names], range(1, 13))
    if columns := months or max(_positions(names, seasons) for seasons in _SEASONS):
        return Grid(columns, named=True)
    # One extra column may be the yearly mean. Q1 to Q4 may also be survey questions.
    for count, pattern in (12, r"[mx]?0?(\d+)"), (4, r"(?:q|qtr|quarter) ?(\d)"):
        numbers = [int(m[1]) if (m := re.fullmatch(pattern, name)) else 0 for name in names[:count]]
        if numbers == list(range(1, count + 1)) and len(names) <= count + 1:
            return Grid(tuple(range(count)), named=False)
    return None


def _daily_grid(names: list[str]) -> Grid | None:
    hours = {j: int(m[1]) for j, name in enumerate(names) if (m := _HOUR.fullmatch(name))}
    # Hours that are named by their end run from 1 to 24, or to 00:00.
    if list(hours.values()) not in ([*range(24)], [*range(1, 25)], [*range(1, 24), 0]):
        return None
    return Grid(tuple(hours), named=not any(names[j].isdecimal() for j in hours))
