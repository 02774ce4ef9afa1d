"""Finding the columns that tell the time."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.findings import Option, refusal
from cvxdag.data.tables import dates
from cvxdag.data.tables.clock import Stamps, Timeline, are_years, intervals, is_dated, regularity
from cvxdag.data.tables.columns import TableSchema, id_codes
from cvxdag.data.tables.nested import add_finer_column, refine_timeline
from cvxdag.data.tables.notation import tidy
from cvxdag.data.tables.table import Cells, is_text
from cvxdag.data.vocabulary import COUNTER, MONTH, MONTH_NUMBERS, TIME, is_label
from cvxdag.errors import InputError

_RANGES = {"year": (1000, 2999), "quarter": (1, 4), "month": (1, 12), "week": (1, 53)}
_RANGES |= {"day": (1, 31), "doy": (1, 366), "hour": (0, 24), "minute": (0, 59), "second": (0, 60)}
_RANGES |= {"weekday": (0, 7)}
_SYNONYMS = {"yr": "year", "yyyy": "year", "jahr": "year", "qtr": "quarter", "quartal": "quarter"}
_SYNONYMS |= {"mon": "month", "mo": "month", "monat": "month", "tag": "day", "dayofyear": "doy"}
_SYNONYMS |= {"day of year": "doy", "dayofweek": "weekday", "day of week": "weekday"}
_SECONDS = {"day": 86400, "doy": 86400, "hour": 3600, "minute": 60, "second": 1}
_PART_WORDS = {f"q{n}": n for n in range(1, 5)} | MONTH_NUMBERS
_YEAR_INSIDE = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
# The orders in which unnamed columns spell a time, the longest first.
_LAYOUTS = [
    (*day, *("hour", "minute", "second")[:count])
    for count in (3, 2, 1, 0)
    for day in (("year", "month", "day"), ("day", "month", "year"), ("month", "day", "year"))
] + [("year", "month"), ("month", "year")]


def find_timelines(table: TableSchema, ids: Ints, without: Sequence[int] = ()) -> list[Timeline]:
    """Return all that looks like time, the best evidence first. `ids` numbers known recordings."""
    free = [
        j for j in table.in_search_order() if j not in (*table.recording, *table.pivot, *without)
    ]
    dated = [line for j in free if (line := dates_in(table, j))]
    clocks = [j for j in free if not table.is_numeric(j) and dates.is_time_of_day(table.raw(j))]
    free = [j for j in free if j not in table.chosen]
    counted = [line for j in free if (line := _numeric_time(table, j))]
    parts = calendar_parts(table, free)
    dated += [line for line in counted if is_dated(line.read(table.cells))]
    found = list(dated)
    for line in dated[:1]:
        found += [_add_am_pm(table, _add_time_of_day(line, j)) for j in clocks[:1]]
        if "hour" in parts:
            found.append(_from_calendar_parts(table, parts, line))
    hourly = {"day", "hour"} <= parts.keys()
    daily = hourly and _monotonic_share(_part_values(table, parts["day"], table.cells)) > 0.8
    if ("year" in parts and len(parts) > 1) or daily:
        found.append(_from_calendar_parts(table, parts))
        found += [_add_time_of_day(found[-1], j) for j in clocks[:1]]
    elif not dated and (bare := _unnamed_calendar(table, free)):
        found.append(bare)
    for j in clocks:
        line = _from_time_of_day(j)
        if _monotonic_share(line.read(table.cells)) >= 0.8:
            found.append(line)
    found += [line for line in counted if line not in dated]
    # Repeated years or packed dates are a time only if another column cycles within each of them.
    known = {j for line in found for j in line.columns}
    coarse = [line for j in free[:2] if j not in known and (line := _repeating_dates(table, j))]
    finer = [(line, refine_timeline(table, line, ids)) for line in found + coarse]
    return found + [fine for line, fine in finer if fine is not line]


def _repeating_dates(table: TableSchema, j: int) -> Timeline | None:
    if not table.is_numeric(j) or len(pd.unique((values := table.numbers(j))[:4])) > 2:
        return None
    line = _from_numbers(table, j, clear=False)
    return line if are_years(values) or is_dated(line.read(table.cells)) else None


def _unnamed_calendar(table: TableSchema, among: Sequence[int]) -> Timeline | None:
    """Find adjacent columns whose values, read as year, month and so on, give a regular time."""
    first = [j for j in sorted(among)[:8] if table.is_numeric(j)]
    whole = {j: values for j in first if ((values := table.numbers(j)) == values.round()).all()}

    def fits(j: int, unit: str, daily: bool) -> bool:
        if j not in whole:
            return False
        # Two digits may number subjects, so they are a year only beside days or by name.
        short = unit == "year" and (daily or table.word(j) in ("yy", "yr", "year"))
        ranges = [_RANGES[unit], *[(0, 99)] * short]
        return any(low <= whole[j].min() and whole[j].max() <= high for low, high in ranges)

    for units, start in product(_LAYOUTS, whole):
        parts = {unit: j for j, unit in enumerate(units, start)}
        if not all(fits(j, unit, "day" in parts) for unit, j in parts.items()):
            continue
        stamps = (line := _from_calendar_parts(table, parts)).read(table.cells)
        moves, finest = np.abs(intervals(stamps)), parts[max(units, key=list(_RANGES).index)]
        if len(moves) < 12 or not moves.all() or np.mean(np.diff(whole[finest]) != 0) < 0.8:
            continue
        # Twelve numbers a year may be firms, unless their column is unnamed or named month.
        plain = not table.given[finest] or bool(MONTH.fullmatch(table.word(finest)))
        even = np.mean(np.abs(moves / np.median(moves) - 1) < 0.15) >= 0.7
        if "day" in parts:
            # Days start again at the end of a month, unlike the prompts of a diary.
            days = whole[parts["day"]]
            plain = days.max() >= 28 or len(np.unique(whole[parts["month"]])) == 1
        if plain and even and _monotonic_share(stamps) >= 0.95:
            return line
    return None


def named_timeline(table: TableSchema, columns: Sequence[int]) -> Timeline:
    """Read the columns that the user named as the time."""
    first, rest = columns[0], columns[1:]
    line = dates_in(table, first)
    if not line and len(rest) == 1 and dates_in(table, rest[0]):
        return named_timeline(table, columns[::-1])
    if not rest:
        if not line and dates.is_time_of_day(table.raw(first)):
            return _from_time_of_day(first)
        if not line and not table.is_numeric(first):
            raise refusal(
                f"Column {table.names[first]!r} cannot be read as time: it starts with "
                f"{str(table.raw(first)[0])!r}. Give its spelling with ",
                *(Option(date_format=...), "."),
            )
        return line or _from_numbers(table, first, clear=True)
    if dates.is_time_of_day(table.raw(rest[-1])):
        before = named_timeline(table, columns[:-1])
        if is_dated(before.read(table.cells)):
            return _add_time_of_day(before, rest[-1])
    parts = calendar_parts(table, rest if line else columns)
    if len(parts) == len(rest if line else columns):
        composed = _from_calendar_parts(table, parts, line)
        if set(composed.columns) == set(columns):
            return composed
    # Other names are taken from the largest unit down.
    nested = add_finer_column(table, named_timeline(table, columns[:-1]), columns[-1])
    if nested is None:
        raise InputError(
            f"Column {table.names[columns[-1]]!r} cannot be read as a part of the time: it starts "
            f"with {str(table.raw(columns[-1])[0])!r}. Name the time columns from the "
            "largest unit down."
        )
    return nested


def unparsed_time_columns(table: TableSchema) -> list[int]:
    """List the columns of words that hold the time, by their names or by the years in them."""

    def has_years(j: int) -> bool:
        cells = [str(cell) for cell in table.raw(j)[:50].to_pylist()]
        return len(set(cells)) == len(cells) > 5 and all(map(_YEAR_INSIDE.search, cells))

    worded = [
        j for j in range(len(table.names)) if j not in table.excluded and not table.is_numeric(j)
    ]
    return [j for j in worded if TIME.fullmatch(table.word(j)) or has_years(j)]


def calendar_parts(table: TableSchema, among: Sequence[int]) -> dict[str, int]:
    """Find columns such as year, month and hour, by their names and their ranges."""
    parts: dict[str, int] = {}
    for j in among:
        unit = _SYNONYMS.get(table.word(j), table.word(j))
        if unit in _RANGES and unit not in parts:
            values, (low, high) = _part_values(table, j, table.cells), _RANGES[unit]
            known = values[~np.isnan(values)]
            if 2 * len(known) > len(values) and np.isin(known, np.arange(low, high + 1)).all():
                parts[unit] = j
    return parts


def _part_values(table: TableSchema, j: int, cells: Cells) -> Floats:
    values = table.numbers(j, cells)
    if is_text(cells.columns[j]) and np.isnan(values).any():
        spelled = [_PART_WORDS.get(tidy(cell or "")) for cell in cells.columns[j].to_pylist()]
        return np.fmax(values, np.array(spelled, dtype=float))
    return values


def _from_calendar_parts(
    table: TableSchema, parts: Mapping[str, int], day: Timeline | None = None
) -> Timeline:
    """Build stamps from a date or a year, and the finer parts that go with it."""
    ways = [["month", "day"], ["doy"], ["month"], ["week"], ["quarter"], ["day"], []]
    units = [] if day else next(way for way in ways if all(unit in parts for unit in way))
    if day or {"day", "doy"} & set(units):
        units = units + [unit for unit in ("hour", "minute", "second") if unit in parts]
    used = {unit: parts[unit] for unit in ["year"] * ("year" in parts and not day) + units}

    def read(cells: Cells) -> Stamps:
        value = {unit: _part_values(table, j, cells) for unit, j in used.items()}
        ones = np.ones(len(cells))
        year = value.get("year", 2000 * ones)
        year = np.where(year < 100, 1940 + (year - 40) % 100, year)
        if day:
            start = day.read(cells)
        elif "week" in value:
            start = dates.weeks(year, value["week"])
        else:
            start = dates.months(year, value.get("month", 3 * value.get("quarter", ones) - 2))
        finer = [(value[u] - (s == 86400)) * s for u, s in _SECONDS.items() if u in value]
        return start + dates.seconds(np.sum([0 * ones, *finer], axis=0))

    if day:
        return replace(day, columns=(*day.columns, *used.values()), read=read)
    return Timeline(tuple(used.values()), read, real="year" in used)


def _add_time_of_day(day: Timeline, j: int) -> Timeline:
    def read(cells: Cells) -> Stamps:
        return day.read(cells) + dates.seconds(dates.time_of_day(cells.columns[j]))

    return replace(day, columns=(*day.columns, j), read=read)


def _add_am_pm(table: TableSchema, line: Timeline) -> Timeline:
    """Add the AM or PM that follows a clock in a column of its own, if one does."""
    j = line.columns[-1] + 1
    if j == len(table.names) or not is_text(table.raw(j)):
        return line
    if not set(dates.trimmed_text(table.raw(j)[:100]).str.lower()) <= {"am", "pm"}:
        return line

    def read(cells: Cells) -> Stamps:
        noon = dates.time_of_day(cells.columns[j - 1]) >= 43200
        late = (dates.trimmed_text(cells.columns[j]).str.lower() == "pm").to_numpy(float)
        return line.read(cells) + dates.seconds(43200 * (late - noon))

    return replace(line, columns=(*line.columns, j), read=read)


def _from_time_of_day(j: int) -> Timeline:
    """Read times without dates, which run on past midnight."""

    def read(cells: Cells) -> Stamps:
        count = dates.time_of_day(cells.columns[j])
        moves = np.diff(count, prepend=count[:1])
        if pa.types.is_duration(cells.columns[j].type) or not (moves > 0).any():
            return count
        midnight = (moves < 0) & (np.abs(moves + 86400) <= 1.5 * np.median(moves[moves > 0]))
        return count + 86400 * np.cumsum(midnight)

    return Timeline((j,), read, "in seconds")


def dates_in(table: TableSchema, j: int) -> Timeline | None:
    """Read a column of dates, deciding between day first and month first."""
    if j not in table.dates:
        table.dates[j] = _from_dates(table, j)
    return table.dates[j]


def _from_dates(table: TableSchema, j: int) -> Timeline | None:
    column, form = table.raw(j), table.options.date_format
    if table.is_numeric(j):
        clear = form and (TIME.fullmatch(table.word(j)) or j in table.time)
        ways = [dates.given_format(form)] if form and clear else []
        ways = [way for way in ways if np.isnat(way.parse(column)).mean() < 0.5]
    else:
        ways = dates.matching_formats(column, table.options)
    if not ways:
        return None
    way, remark, doubt = ways[0], "", False
    if len(ways) > 1 and way.form in dates.DAY_FIRST and "." not in way.form:
        even = [other for other in ways if regularity(other.parse(column)) == 1]
        doubt = not even and bool(
            (abs(way.parse(column) - ways[1].parse(column)) > np.timedelta64(0, "s")).any()
        )
        way, remark = (even or ways)[0], "ambiguous, taken as "
    if way.form in dates.DAY_FIRST + dates.MONTH_FIRST:
        remark += "day first" if way.form in dates.DAY_FIRST else "month first"

    sample = cache(partial(way.parse, column))

    def read(cells: Cells) -> Stamps:
        return sample() if cells.columns[j] is column else way.parse(cells.columns[j])

    remark = "ambiguous" if doubt else remark
    return Timeline((j,), read, remark, dates.zone_of(column), real=way.form != dates.FISCAL)


def _from_numbers(table: TableSchema, j: int, *, clear: bool) -> Timeline:
    """Read numbers as packed dates, epoch times or spreadsheet days if they can be, else as is."""
    known = table.numbers(j)[np.isfinite(table.numbers(j))]
    low, high = (known.min(), known.max()) if len(known) else (0, 0)

    def numbers(cells: Cells) -> Floats:
        values = table.numbers(j, cells)
        return np.where(np.isfinite(values), values, np.nan)

    def since(origin: str, unit: float, remark: str) -> Timeline:
        start = np.datetime64(origin)
        return Timeline((j,), lambda cells: start + dates.seconds(numbers(cells) * unit), remark)

    def packed(parse: Callable[[Floats], Stamps], remark: str) -> Timeline:
        return Timeline((j,), lambda cells: parse(numbers(cells)), remark)

    if low >= 160001 and not np.isnat(dates.packed_dates(known)).any():
        return packed(dates.packed_dates, "digits of a date")
    for scale, length in [(1, 3), (10, 3), (100, 1)] if low >= 1600 else []:
        parse = partial(dates.packed_periods, scale=scale, length=length)
        first = parse(known)
        if not np.isnat(first).any() and len(np.unique(first.astype("M8[Y]"))) > 1:
            return packed(parse, "year and period")
    weekly = low // 100 < high // 100 and re.search("week|wk|ww|woche", table.word(j))
    if weekly and not np.isnat(dates.packed_weeks(known)).any():
        return packed(dates.packed_weeks, "year and week")
    for unit in (1, 1e-3, 1e-6, 1e-9):
        if low * unit > 1e8 and high * unit < 4.2e9:
            return since("1970-01-01", unit, "epoch numbers")
    if clear and re.search("date|datum|fecha", table.word(j)) and 3000 < low <= high < 80000:
        return since("1899-12-30", 86400, "spreadsheet days")
    return Timeline((j,), numbers)


def _monotonic_share(stamps: Stamps) -> float:
    """Return the share of moves that go the commoner way."""
    known = stamps[np.isfinite(stamps)]
    up, down = int(np.sum(known[1:] > known[:-1])), int(np.sum(known[1:] < known[:-1]))
    return max(up, down) / max(1, up + down)


def _equal_step_share(values: Floats) -> float:
    """Return the share of moves that equal the median move, up to rounding."""
    moves = np.diff(values)
    moves = moves[moves != 0]
    if len(moves) < 2:
        return 0.0
    usual = np.sort(moves)[len(moves) // 2]
    return float(np.mean(np.abs(moves - usual) <= 1e-4 * abs(usual)))


def _is_grid(values: Floats) -> bool:
    """Say whether values in any order fill an even grid, each about equally often."""
    distinct, counts = np.unique(values, return_counts=True)
    level = np.mean(counts == np.median(counts)) >= 0.8
    return len(distinct) >= 5 and bool(level) and _equal_step_share(distinct) >= 0.8


def _is_panel_clock(table: TableSchema, j: int) -> bool:
    """Say whether values in any order lie on an even grid, and come once under each label."""
    values = table.numbers(j)
    if _equal_step_share(np.unique(values[np.isfinite(values)])) < 0.8:
        return False
    labels = [k for k in range(len(table.names)) if is_label(table.word(k))]
    codes = id_codes(table.cells, [*labels, *table.recording, *table.pivot])
    crowded = 5 * (codes.max() + 1) <= len(values)
    return crowded and not pd.DataFrame({"id": codes, "time": values}).duplicated().any()


def _numeric_time(table: TableSchema, j: int) -> Timeline | None:
    """Return a numeric column as time on strong evidence only, because a trend also rises."""
    if not table.is_numeric(j):
        return None
    word, label = table.word(j), j in table.labels
    clear = bool(TIME.fullmatch(word))
    # A name of one capital letter is a quantity, such as T for temperature, and not a counter.
    symbol = len(word) == 1 and not table.given[j].islower()
    possible = clear or (bool(COUNTER.fullmatch(word)) and not symbol) or (label and bool(word))
    values = table.numbers(j)
    if not possible and not label and _monotonic_share(values[:40]) < 0.7:
        return None
    values = values[np.isfinite(values)]
    if len(values) < (3 if possible or label else 8) or values.min() == values.max():
        return None
    line = _from_numbers(table, j, clear=clear)
    steady, one_way = _equal_step_share(values), _monotonic_share(values)
    if label and not word and not is_dated(line.read(table.cells)):
        # Row labels show where rows were dropped or tables stacked, but never overrule their order.
        moves = np.diff(values)
        rising = bool(((moves > 0) | (values[1:] <= values[0])).all() and (moves != 0).all())
        stacked = bool((moves > 0).all()) or len(np.unique(values)) < len(values)
        return line if rising and stacked and steady >= 0.6 and np.median(moves) > 0 else None
    if possible:
        # "Reaction time" names a series, while "time (s)" names a clock.
        sure = label or (clear and not re.match(r"(?!unix|epoch|start|end|elapsed)\w+ time", word))
        sure |= bool(re.fullmatch(r"(t|elapsed|step|frame)( .*)?", word)) and one_way == 1
        regular = steady >= 0.6 and one_way >= 0.65 and len(np.unique(values)) >= 3
        rounded = one_way >= 0.9 and regularity(values) == 1
        found = regular or rounded or (sure and one_way >= 0.9) or _is_grid(values)
        found |= sure and is_dated(line.read(table.cells)) and "time" not in word.split()
        return line if found or (sure and _is_panel_clock(table, j)) else None
    moves = np.diff(values)
    if len(values) < 8 or (moves == 0).any():
        return None
    resets = values[1:][moves < 0]
    # A counter that starts again is believed in the first column. `structure` finds the others.
    restarting = j == 0 and values[0] in (0, 1) and len(resets) and (resets == values[0]).all()
    exact = steady == 1 or (restarting and _equal_step_share(np.cumsum(moves[moves > 0])) == 1)
    dated = is_dated(line.read(table.cells))
    calendar_like = line.remark == "digits of a date" and one_way == 1 and (j == 0 or steady >= 0.6)
    nearly = one_way == 1 and steady >= 0.75 and (j == 0 or dated)
    years = are_years(values) and not (values % 1 == 0).all()
    if not (exact or nearly or calendar_like or _is_rounded_clock(values, years, first=j == 0)):
        return None
    if np.median(moves) > 0 or dated or are_years(values):
        return line
    # Falling numbers may be a countdown, so the rows keep their order unless `time` is given.
    return Timeline((j,), lambda cells: -line.read(cells), "counting down", doubted=(j,))


def _is_rounded_clock(values: Floats, years: bool, *, first: bool) -> bool:
    """Say whether values are equal steps that were rounded, as 1990.083 and 1990.167 are."""
    if _monotonic_share(values) < 1 or not (first or years):
        return False
    moves = np.abs(np.diff(values))
    usual = moves[moves < 1.5 * np.median(moves)].mean()
    # The middles of months are not equally far apart.
    calendar_step = any(abs(usual * count - 1) < 0.02 for count in (4, 12, 24, 52.18, 365.25))
    if years and calendar_step and np.mean(np.abs(moves / usual - 1) < 0.1) >= 0.9:
        return True
    digits = next((d for d in range(10) if np.abs(values.round(d) - values).max() < 1e-10), 0)
    unit, ticks = 10.0**-digits, np.append(0, np.cumsum((moves / usual).round()))
    if not digits or usual < 2.5 * unit or len(values) < 20 or ticks[-1] > 1.3 * len(values):
        return False
    line = np.polynomial.Polynomial.fit(ticks, values, 1)
    return bool(np.abs(values - line(ticks)).max() <= 0.75 * unit)


def cyclic_parts(table: TableSchema, parts: Mapping[str, int]) -> Iterator[int]:
    """Yield the columns of calendar parts that wrap around, as months do from 12 to 1."""
    for unit, j in parts.items():
        values, (low, high) = _part_values(table, j, table.cells), _RANGES[unit]
        wraps = np.diff(values) < 0
        end = high - {"day": 3, "week": 1, "doy": 1, "hour": 1, "second": 1}.get(unit, 0)
        before, after = values[:-1][wraps], values[1:][wraps]
        if wraps.any() and (before >= end).all() and (after <= low + 1).all():
            yield j
