"""Tables of another shape than a row for each time and a column for each series."""

import calendar
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxdag.core.findings import Option, refusal
from cvxdag.core.memory import require_memory
from cvxdag.core.text import listed
from cvxdag.data.dataset import require_unique
from cvxdag.data.limits import check_width
from cvxdag.data.options import ReadOptions
from cvxdag.data.tables import dates
from cvxdag.data.tables.clock import intervals, is_dated, shown
from cvxdag.data.tables.columns import Columns, codes_of, id_values
from cvxdag.data.tables.notation import tidy
from cvxdag.data.tables.rows import Rows
from cvxdag.data.tables.summer import unwound
from cvxdag.data.tables.table import Cells, Table, concatenate, is_text
from cvxdag.errors import InputError

_FEWEST_DATES = 5
_DATE_LIKE = re.compile(r"\d{4}|\d\W\d+\W\d|[A-Za-z]{3}\W\d\d")
# As the World Bank and R head a year: "2020 [YR2020]", "X2020".
_YEAR = re.compile(r"(?:[xy]|yr|fy)?((?:1[6-9]|2[01])\d\d)(?:\.0| \[yr\d+\])?")


def _text(label: object) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def side_by_side(parts: Sequence[Rows], titles: Sequence[str]) -> Rows:
    """Match different series on their recordings and times. `titles` name the parts in messages."""
    first, names = parts[0], tuple(name for part in parts for name in part.names)
    for part, title in zip(parts, titles, strict=True):
        if is_dated(part.stamps) != is_dated(first.stamps) or len(part.ids) != len(first.ids):
            raise InputError(
                f"The rows of {title} cannot be matched with those of {titles[0]}: only one of "
                "them has dates, or has recordings."
            )
    require_unique(names)
    check_width(len(names), 0)
    stamps, keys = np.concatenate([part.stamps for part in parts]), first.keys
    ids = [pd.concat(same) for same in zip(*(part.ids for part in parts), strict=True)]
    codes, edges = codes_of(ids, len(stamps)), np.cumsum([0, *(len(p.stamps) for p in parts)])
    owner = np.repeat(np.arange(len(parts)), np.diff(edges))
    if not keys.zone and (steady := unwound(stamps, codes * len(parts) + owner)) is not None:
        stamps, keys = steady, keys.changing_clocks()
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
                f"Duplicate time stamps for {title}: {shown(part.stamps[row])} is on "
                f"{part.where(int((own == own[row]).argmax()))} and {part.where(row)}. Remove the "
                "repeats, or name the column that tells recordings apart with ",
                *(Option(recording=...), "."),
            )
        values[own, column : column + len(part.names)] = part.values
        column += len(part.names)
    shared = np.flatnonzero(np.bincount(places) == len(parts))
    if not len(shared):
        spans = [
            f"{t} runs from {shown(p.stamps.min())} to {shown(p.stamps.max())}"
            for p, t in zip(parts[:3], titles, strict=False)
        ]
        raise refusal(
            f"No time is shared by all the series: {'; '.join(spans)}. Give them the same stamps, "
            "or keep only series that overlap."
        )
    rows = Rows(
        names,
        values,
        stamps[origin],
        keys,
        lambda row: f"time {shown(stamps[origin[row]])}",
        tuple(column.iloc[origin] for column in ids),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )
    return rows


def pivoted(rows: Rows) -> Rows:
    """Give each series of a long table its own column. Without times, rows match in order."""
    n = len(rows.stamps)
    codes = codes_of(rows.labels, n)
    check_width(int(codes.max() + 1) * len(rows.names), 0)
    if not rows.keys.time:
        groups = codes_of([*rows.labels, *rows.ids], n)
        rows = replace(rows, stamps=pd.Series(groups).groupby(groups).cumcount().to_numpy(float))
        if np.ptp(np.bincount(codes)):
            raise refusal(
                "The series have different numbers of rows, and no time to match them by. ",
                *("Name it with ", Option(time=...), "."),
            )
    parts, titles = [], []
    for own in np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]):
        label = "_".join(_text(column.iloc[own[0]]) for column in rows.labels)
        names = [f"{name}_{label}" for name in rows.names] if len(rows.names) > 1 else [label]
        parts.append(replace(rows.take(own), names=tuple(names)))
        titles.append(repr(label))
    wide = side_by_side(parts, titles)
    if len(rows.names) == 1:
        return wide
    # As pandas orders them: by the value, then by the label.
    order = np.arange(len(wide.names)).reshape(len(parts), -1).T.ravel()
    return replace(wide, names=tuple(wide.names[j] for j in order), values=wide.values[:, order])


def month_columns(rows: Rows) -> list[int]:
    """Find January to December among the series of a table with a row for each year."""
    words = [tidy(name).rstrip(".") for name in rows.names]
    for months in calendar.month_abbr, calendar.month_name:
        wanted = [month.lower() for month in months[1:]]
        yearly = not is_dated(rows.stamps) and np.isin(rows.stamps, np.arange(1000, 3000)).all()
        if set(wanted) <= set(words) and yearly and not rows.ids:
            return [words.index(month) for month in wanted]
    return []


def unfolded(rows: Rows, months: list[int]) -> Rows:
    """Lay the months of a table of years end to end, as the one series that they are."""
    stamps = dates.months(np.repeat(rows.stamps, 12), np.tile(np.arange(1.0, 13), len(rows.stamps)))
    values = rows.values[:, months].reshape(-1, 1)
    long = replace(rows, names=("value",), values=values, stamps=stamps.astype("M8[us]"))
    long = replace(long, where=lambda row: rows.where(row // 12))
    known = np.flatnonzero(~np.isnan(values))
    # The months still to come in the last year are no missing values.
    span = np.flatnonzero((stamps >= stamps[known].min()) & (stamps <= stamps[known].max()))
    return long.take(span[np.argsort(stamps[span], kind="stable")])


def dated_names(names: Sequence[str]) -> list[int]:
    """Find the columns that are named by dates, if most are and their dates run one way."""
    found = [j for j, name in enumerate(names) if _DATE_LIKE.search(name)]
    if len(found) < max(_FEWEST_DATES, len(names) / 2):
        return []
    words = pa.array([_stamp_text(names[j]) for j in found])
    if all(_YEAR.fullmatch(word) for word in words.to_pylist()):
        ways = [np.array(words.to_pylist(), dtype=float)]
        # Regions of an atlas are numbered 2001, 2002, 2101, and years in equal steps.
        ways = [years for years in ways if np.mean(np.diff(years, 2) == 0) >= 0.7]
    elif all(word.isdecimal() for word in words.to_pylist()):
        ways = [dates.packed_dates(np.array(words.to_pylist(), dtype=float))]
    else:
        ways = [way.parse(words) for way in dates.spellings(words, ReadOptions())]
    one_way = (abs(np.sign(intervals(stamps)).sum()) == len(found) - 1 for stamps in ways)
    return found if any(one_way) else []


def _stamp_text(name: str) -> str:
    return match[1] if (match := _YEAR.fullmatch(tidy(name))) else name.strip()


def transposed(table: Table, columns: Columns) -> Table:
    """Turn a table whose rows are series. A column of labels names them, and the header is time."""
    cells, everything = table.sample, range(len(table.names))
    steps = dated_names(table.names) or [
        j for j in everything if j not in columns.labels and columns.is_numeric(j)
    ]
    if not steps:
        raise InputError("There is no data: no column holds numbers.")
    check_width(len(cells), 0)
    labels = [id_values(cells, j) for j in columns.by_rank() if j not in set(steps)]
    labels = [column for column in labels if column.notna().all()]
    labels.sort(key=lambda column: column.dtype.kind in "fiu")
    varying = [c for c in labels if c.nunique() > 1 and c.dtype.kind not in "fiu"]
    naming = [column for column in labels if column.is_unique][:1] or varying
    names = ["_".join(map(_text, row)) for row in zip(*naming, strict=True)] or [""] * len(cells)
    if len(set(names)) < len(names) and naming:
        raise InputError(f"The rows are series, but no label tells them apart: {listed(names)}.")
    flat = concatenate([cells.columns[j] for j in steps])
    flat = flat if is_text(flat) else flat.cast(pa.float64(), safe=False)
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
