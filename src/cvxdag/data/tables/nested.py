"""Time in several columns, each of which cycles within the one before, as hours do within days."""

import calendar
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxdag.core.arrays import Floats, Ints
from cvxdag.data import vocabulary
from cvxdag.data.source import DAY
from cvxdag.data.tables import dates, predictability
from cvxdag.data.tables.clock import Clock, Stamps, Timeline, intervals, is_dated, regularity
from cvxdag.data.tables.columns import TableSchema
from cvxdag.data.tables.notation import tidy
from cvxdag.data.tables.table import Cells, is_text

# 18:30, 18.30.00, 18h30, 6 pm, and the start of 18:00-19:00 or 18-19.
_CLOCK = re.compile(
    r"(\d\d?)(?:[:.h](\d\d)(?:[:.](\d\d(?:\.\d+)?))?|h|(?= ?[ap]m| ?[-–] ?\d\d?h?$))"
    r"(?: ?([ap]m))?(?: ?[-–] ?\d.*)?"
)
_NUMBERED = re.compile(r"([^\W\d]+)[ _]?(\d+)")
_WORDS = {
    name.lower(): number
    for names in (
        *(calendar.day_name, calendar.day_abbr),
        *(["winter", "spring", "summer", "autumn"], ["winter", "spring", "summer", "fall"]),
        # Seasons of three months, each under its middle one.
        ["djfmamjjasondj"[k : k + 3] for k in range(12)],
        *(["am", "pm"], ["morning", "afternoon", "evening", "night"], ["i", "ii", "iii", "iv"]),
    )
    for number, name in enumerate(names, 1)
} | vocabulary.MONTH_NUMBERS
# The usual numbers of parts in a year, a month and an hour. A day may have any number.
PARTS = {"year": {4, 12, 24, 36, 52, 53, 365, 366}, "month": {30, 31}, "hour": {4, 6, 12, 60}}


@dataclass(frozen=True)
class _TimePart:
    """A column read as numbers: seconds since midnight if it is a `clock`."""

    column: int
    word: str
    read: Callable[[Cells], Floats]
    clock: bool = False
    spelled: bool = False


def _seconds_of(cell: str) -> float:
    if not (match := _CLOCK.fullmatch(cell)):
        return np.nan
    hour, minute, second = (float(number or 0) for number in match.groups()[:3])
    if hour > 24 and not match[2]:
        return np.nan
    hour = hour % 12 + 12 * (match[4] == "pm") if match[4] else hour
    return 3600 * hour + 60 * minute + second


def _number_of(cell: str, any_prefix: bool) -> float:
    """Read M01, Q3 or March as a number. S1 may be a subject, so it needs `any_prefix`."""
    if not (match := _NUMBERED.fullmatch(cell)):
        return _WORDS.get(cell.rstrip("."), np.nan)
    timely = any_prefix or match[1] in "mqhw" or vocabulary.is_part_of_time(match[1])
    return float(match[2]) if timely else np.nan


def read_part(table: TableSchema, j: int) -> _TimePart | None:
    word, column = table.word(j), table.raw(j)
    if table.is_numeric(j):
        return _TimePart(j, word, lambda cells: table.numbers(j, cells))
    if pa.types.is_time(column.type) or pa.types.is_duration(column.type):
        return _TimePart(j, word, lambda cells: dates.time_of_day(cells.columns[j]), clock=True)
    if not is_text(column):
        return None

    def by(parse: Callable[[str], float], cells: pa.Array) -> Floats:
        coded = cells.cast(pa.string()).fill_null("").dictionary_encode()
        numbers = [parse(tidy(cell)) for cell in coded.dictionary.to_pylist()]
        return np.array(numbers, dtype=float)[np.asarray(coded.indices)]

    def label(cell: str) -> float:
        return _number_of(cell, vocabulary.is_part_of_time(word) or j in table.time)

    if np.isnan(by(_seconds_of, column[:500])).mean() < 0.2:
        return _TimePart(j, word, lambda cells: by(_seconds_of, cells.columns[j]), clock=True)
    if np.isnan(by(label, column[:500])).mean() < 0.2:
        return _TimePart(j, word, lambda cells: by(label, cells.columns[j]), spelled=True)
    if vocabulary.is_part_of_time(word) and len(seen := column.drop_null().unique()) <= 60:
        # Unknown words are numbered in the order in which they first appear.
        order = {tidy(cell): float(number) for number, cell in enumerate(seen.to_pylist(), 1)}
        return _TimePart(j, word, lambda c: by(lambda cell: order.get(cell, np.nan), c.columns[j]))
    return None


def _stamp_unit(line: Timeline, known: Stamps) -> str:
    """Name the unit of which the distinct stamps are whole numbers."""
    if not is_dated(known):
        return "year" if np.isin(known, np.arange(1000, 3000)).all() else ""
    for unit, code in ("year", "Y"), ("month", "M"), ("day", "D"), ("hour", "h"):
        # One date alone is a day, even if it is the first of January.
        lone = (len(known) == 1 and unit == "year") or len(known) == len(line.columns) == 1
        if (known == known.astype(f"M8[{code}]")).all() and not (lone and code in "YM"):
            return unit
    return ""


def _as_seconds(part: _TimePart, levels: Floats) -> Callable[[Floats], Floats] | None:
    """Find how numbers spell the time of day: 1830, 183000, 18.30, 18, or a period from 1 to 48."""
    low, high, step = levels[0], levels[-1], np.diff(levels).min(initial=np.inf)
    whole = bool((levels % 1 == 0).all())

    def packed(numbers: Floats) -> Floats:
        numbers = numbers.round()
        return numbers // 10000 * 3600 + numbers // 100 % 100 * 60 + numbers % 100

    if part.clock:
        return lambda values: values
    if low < 0:
        return None
    dotted = not whole and high <= 24 and regularity(packed(10000 * levels)) > regularity(levels)
    if dotted or (whole and 100 <= high <= 240000):
        # This factor turns 18.30, 1830 and 183000 alike into hours, minutes and seconds.
        scale = 10000 if dotted else 100 if high <= 2400 else 1
        digits = (levels * scale).round()
        if (digits % 100 < 60).all() and (digits // 100 % 100 < 60).all():
            return lambda values: packed(values * scale)
    if high <= 25 and (vocabulary.HOUR.fullmatch(part.word) or high + step - low == 24):
        # Hours from 1 to 24 are named by their end.
        return lambda values: 3600 * (values - (low >= 1 and high >= 24) * min(low, step))
    if (count := (high - low) / step + 1) in (24, 48, 96, 144, 288, 1440) and low <= step:
        return lambda values: (values - low) / step * DAY / count
    return None


def _year_rule(
    part: _TimePart, levels: Floats, years: int
) -> Callable[[Floats, Floats], Stamps] | None:
    high, monthly = levels[-1], vocabulary.MONTH.fullmatch(part.word)
    if levels[0] < 1 or (levels % 1 != 0).any():
        return None
    if high in (2, 4) and not monthly:
        return lambda year, n: dates.months(year, (n - 1) * 12 / high + 1).astype("M8[us]")
    if high == 12 or (high < 12 and (monthly or years == 1)) or (high == 13 and part.spelled):
        return lambda year, n: dates.months(year, np.where(n > 12, np.nan, n)).astype("M8[us]")
    if high in (365, 366):
        return lambda year, n: dates.months(year, np.ones(len(n))) + dates.seconds((n - 1) * DAY)
    return dates.weeks if high == 53 else None


def _calendar_rule(
    part: _TimePart, unit: str, known: Stamps, levels: Floats
) -> Callable[[Stamps, Floats], Stamps] | None:
    """Return a function that combines stamps with this part, if it is a calendar or clock unit."""
    low, high, step = levels[0], levels[-1], np.diff(levels).min(initial=np.inf)
    if unit == "year" and not part.clock and (rule := _year_rule(part, levels, len(known))):
        if not is_dated(known):
            return rule
        start = np.datetime64("1970")
        return lambda day, n: rule(1970 + (day.astype("M8[Y]") - start) / np.timedelta64(1, "Y"), n)
    daily = high >= 28 or vocabulary.DAY.fullmatch(part.word)
    if unit == "month" and 1 <= low <= high <= 31 and daily:
        return lambda month, day: month + dates.seconds((day - 1) * DAY)
    if unit and is_dated(known) and unit != "hour" and (seconds := _as_seconds(part, levels)):
        return lambda day, values: day + dates.seconds(seconds(values))
    minutes = vocabulary.MINUTE.fullmatch(part.word) or high + step - low == 60
    if unit == "hour" and high <= 60 and minutes:
        return lambda hour, minute: hour + dates.seconds(60 * minute)
    return None


def _slot_rule(
    part: _TimePart, unit: str, known: Stamps, levels: Floats, *, days: bool
) -> Callable[[Stamps, Floats], Stamps]:
    """Count slots, so that the last of one unit is followed by the first of the next.

    `days` says that the stamps are numbers that count days.
    """
    clock = Clock.fit(known, np.ones(len(known) - 1, dtype=bool))
    step = clock.step if clock.even else intervals(known).min()
    width = levels[-1] - levels[0] + (np.median(np.diff(levels)) if len(levels) > 1 else 1)

    def units(stamps: Stamps) -> Floats:
        if not is_dated(stamps):
            return (stamps - known[0]) / step
        if unit in ("year", "month"):
            months = (stamps.astype("M8[M]") - known[0].astype("M8[M]")) / np.timedelta64(1, "M")
            return months / max(1, round(step / (30.44 * DAY)))
        if clock.workdays:
            days = np.where(np.isnat(stamps), known[0], stamps).astype("M8[D]")
            count = np.busday_count(known[0].astype("M8[D]"), days, weekmask=clock.workdays)
            return np.where(np.isnat(stamps), np.nan, count)
        return (stamps - known[0]) / np.timedelta64(1, "s") / step

    if (days or part.clock) and not is_dated(known) and (seconds := _as_seconds(part, levels)):
        return lambda stamps, values: units(stamps) * DAY + seconds(values)
    return lambda stamps, values: units(stamps) * width + values


def _add_part(table: TableSchema, line: Timeline, part: _TimePart) -> Timeline | None:
    stamps, values = line.read(table.cells), part.read(table.cells)
    known, levels = np.unique(stamps[~np.isnan(stamps)]), np.unique(values[np.isfinite(values)])
    if not len(known) or not len(levels):
        return None
    unit = _stamp_unit(line, known)
    rule = _calendar_rule(part, unit, known, levels) or _slot_rule(
        part, unit, known, levels, days=bool(vocabulary.DAY.search(table.word(line.columns[-1])))
    )
    # Statistical offices give the mean of a year as its thirteenth month.
    means = unit == "year" and part.spelled and levels[-1] == 13
    return replace(
        line,
        columns=(*line.columns, part.column),
        read=lambda cells: rule(line.read(cells), part.read(cells)),
        summaries=(lambda cells: part.read(cells) == 13) if means else line.summaries,
    )


def add_finer_column(table: TableSchema, line: Timeline, j: int) -> Timeline | None:
    """Read column `j` as a place inside the units of a timeline, if it can be one."""
    part = read_part(table, j)
    return None if part is None else _add_part(table, line, part)


def _is_next_unit(part: _TimePart, unit: str) -> bool:
    """Say whether a column is, by its name or spelling, the unit below this one."""
    if unit == "year":
        return bool(vocabulary.MONTH.fullmatch(part.word)) or "period" in part.word
    if unit == "month" and vocabulary.DAY.fullmatch(part.word):
        return True
    kinds = (vocabulary.HOUR, vocabulary.TIME, vocabulary.PART)
    return unit == "day" and (part.clock or any(kind.fullmatch(part.word) for kind in kinds))


def _fills_day(part: _TimePart, levels: Floats) -> bool:
    """Say whether numbers are evenly spaced times of day that span at least four hours."""
    if not (seconds := _as_seconds(part, levels)):
        return False
    return bool(np.ptp(times := seconds(levels)) >= DAY / 6 and regularity(times) >= 0.8)


def _cycles_within_groups(values: Floats, groups: Ints, falling: bool) -> bool:
    """Say whether values run one way inside each run of a group, and start again with the next."""
    same, moves = np.diff(groups) == 0, np.diff(values)
    steps = moves[same & (np.abs(moves) > 0)]
    if same.mean() < 0.4 or not len(steps):
        return False
    way = -1 if falling and np.median(steps) < 0 else 1
    again = same.all() or np.mean(way * moves[~same] < 0) >= 0.6
    return bool(np.mean(way * steps > 0) >= 0.99 and again)


def _keeps_order(values: Floats, groups: Ints) -> bool:
    """Say whether each value nearly always has the same successor, as Monday has Tuesday."""
    successors = pd.DataFrame({"now": values[:-1], "next": values[1:]}).value_counts()
    usual = successors.groupby(level=0).max().sum()
    return bool(usual >= 0.95 * len(values[1:]) and np.mean(np.diff(groups) == 0) >= 0.4)


def _is_usual_subdivision(table: TableSchema, line: Timeline, unit: str, count: int) -> bool:
    """Say whether a timeline is one whose steps are commonly cut into this many parts."""
    if unit:
        return unit == "day" or count in PARTS[unit]
    return bool(vocabulary.UNIT.fullmatch(table.word(line.columns[-1])))


def _refine_once(
    table: TableSchema, line: Timeline, ids: Ints, among: Sequence[int]
) -> Timeline | None:
    stamps = line.read(table.cells)
    moves = intervals(stamps)
    if (moves > 0).all():
        return None
    times, known = pd.factorize(stamps, use_na_sentinel=False)
    groups, distinct = pd.factorize(ids * len(known) + times)
    if 1.5 * len(distinct) > len(groups) or np.isnan(known).all():
        return None
    unit = _stamp_unit(line, known[~np.isnan(known)])
    crowd, falling = np.bincount(groups).max(), (moves < 0).sum() > (moves > 0).sum()
    ranked = []
    for j in among:
        if j in line.columns or not (part := read_part(table, j)):
            continue
        values, named = part.read(table.cells), part.clock or vocabulary.is_part_of_time(part.word)
        cycling = _cycles_within_groups(values, groups, bool(falling))
        cycling = cycling or ((named or part.spelled) and _keeps_order(values, groups))
        if not cycling and not _is_next_unit(part, unit):
            continue
        codes, levels = pd.factorize(values, use_na_sentinel=False)
        if len(pd.unique(groups * len(levels) + codes)) < 1.5 * len(distinct):
            continue
        levels = np.sort(levels[np.isfinite(levels)])
        # A running total also starts again each day, but never takes the same few values.
        grid = 1 < len(levels) <= 2 * crowd
        if grid and not named:
            counting = levels[0] <= max(1, np.diff(levels).min()) and regularity(levels) >= 0.8
            grid = counting or (unit == "day" and _fills_day(part, levels))
            if grid and not part.spelled:
                grid = _is_usual_subdivision(table, line, unit, len(levels))
                series = predictability.scores(table, [*line.columns, j])
                grid = grid and not predictability.tells_series_apart(series, codes)
        if grid or (named and cycling):
            ranked.append((not (named and cycling), not named, j, part))
    if not ranked:
        return None
    _, unnamed, j, part = min(ranked, key=lambda entry: entry[:3])
    finer = _add_part(table, line, part)
    return finer and replace(finer, doubted=(*finer.doubted, *[j] * unnamed))


def refine_timeline(table: TableSchema, line: Timeline, ids: Ints) -> Timeline:
    """Add the columns that order the rows which share a stamp within a recording.

    A column that cycles within each stamp is time, unless its name is that of an id.
    """
    taken = {*table.recording, *table.pivot, *filter(table.is_numeric, table.chosen)}
    free = [j for j in table.in_search_order() if j not in taken]
    among = [j for j in free if not vocabulary.is_label(table.word(j))]
    while finer := _refine_once(table, line, ids, among):
        line = finer
    return line
