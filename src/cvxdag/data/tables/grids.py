"""One series folded into a grid: a row for each year or day, a column for each month or hour."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxdag.core.findings import Finding, Option
from cvxdag.data.tables import dates
from cvxdag.data.tables.clock import intervals, is_dated
from cvxdag.data.tables.notation import tidy
from cvxdag.data.tables.rows import Rows
from cvxdag.data.vocabulary import MONTH_NUMBERS

# Running seasons of two or three months, such as DJ or DJF, by the month that dates each.
_SEASONS = [["djfmamjjasondj"[k : k + length] for k in range(12)] for length in (2, 3)]
_HOUR = re.compile(r"(?:h|he|hr|hour|hora|uur)?[ _]?(\d\d?)(?:h|:00|:00:00)?")
# By the number of columns: the unit of a row, and how often there is a column and a row.
_WORDS = {
    4: ("year", "four", "quarterly", "yearly"),
    12: ("year", "twelve", "monthly", "yearly"),
    24: ("day", "24", "hourly", "daily"),
}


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
        return Finding.of(
            "pivot",
            (),
            f"the columns {first!r} to {last!r} were laid end to end as one {fine} series"
            if self.named
            else f"each {unit} has {count} columns, which were kept as series",
            *(f". For one {fine} series pass ", Option(pivot=True)),
            *(f", and for {count} {coarse} ones ", Option(pivot=False)),
        )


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
