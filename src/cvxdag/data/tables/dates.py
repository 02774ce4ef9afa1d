"""Dates and times of day, in their common spellings."""

import calendar
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import starmap

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cvxdag.core.arrays import Floats
from cvxdag.data.options import ReadOptions
from cvxdag.data.tables.notation import MISSING
from cvxdag.data.tables.table import is_text, sample_cells
from cvxdag.data.vocabulary import MONTH_NUMBERS
from cvxdag.errors import InputError

Dates = NDArray[np.datetime64]

_ISO, FISCAL = "ISO8601", "fiscal years"
_NUMERIC = [f"{{}}{mark}{{}}{mark}{year}" for mark in "/-." for year in ("%Y", "%y")]
DAY_FIRST = [form.format("%d", "%m") for form in _NUMERIC]
MONTH_FIRST = [form.format("%m", "%d") for form in _NUMERIC]
_WORDED = ["%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%d %b %y", "%d%b%Y", "%d/%b/%Y", "%b %d %Y"]
_WORDED += ["%b %Y", "%b-%Y", "%b-%y", "%Y %b", "%Y-%b", "%Y-%b-%d", "%a %d %b %Y", "%a %b %d %Y"]
_OTHER = ["%Y/%m/%d", "%Y-%m-%d", "%Y.%m.%d", "%Y/%m", "%Y-%m", "%m/%Y", "%m-%Y", "%YM%m"]
_OTHER += ["%Y年%m月%d日", "%Y年%m月", "%Y:%m"]
_OTHER += _WORDED + [form.replace("%b", "%B") for form in _WORDED]
_TIME_FORMATS = ["", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"]
_TIME_FORMATS += [" %H:%M:%S%z", " %H:%M:%S %z", " %H.%M.%S", " %H.%M"]
_QUARTER = (
    r"(?i)^(?:(?P<year>\d{4})(?:[-/ :]?Q|:)(?P<quarter>[1-4])"
    r"|Q(?P<first>[1-4])[-/ ]?(?P<then>\d{4}))$"
)
_MONTHLY = re.compile(r"\d{4}:([5-9]|\d\d)")
_WEEK = r"(?i)^(?P<year>\d{4})[- ]?W(?P<week>\d\d?)$"
_TIME_OF_DAY = r"(?i)^(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?([.,]\d+)? ?([ap]m)?$"
_HALF = r"(?i)^(\d{4})[-/ ]?[HS]([12])$"
# A year that straddles two of the calendar: 1990/91, 1990-1991, FY1990.
_FISCAL = r"(?i)^(?:FY ?(\d{4})|(?:FY ?)?(\d{4})[-/–](?:\d\d)?(\d\d))$"
_END_OF_DAY = r"[ T]24[:.]00(?:[:.]00)?(?:$|[^:.\d])"
_ENGLISH = {name.lower() for name in (*calendar.month_name, *calendar.month_abbr)}
_SAMPLE_CELLS = 30


@dataclass(frozen=True)
class DateFormat:
    """One way to read a column as dates. `parse` gives NaT for a cell that it cannot read."""

    form: str
    parse: Callable[[pa.Array], Dates]


def trimmed_text(column: pa.Array) -> pd.Series:
    """Return the trimmed cells of a text column, with "" for a missing one."""
    trimmed = pc.utf8_trim_whitespace(column.fill_null(""))
    absent = pc.is_in(pc.utf8_lower(trimmed), pa.array(sorted(MISSING), trimmed.type))
    return pc.if_else(absent, "", trimmed).to_pandas()


def _to_datetime64(column: pa.Array) -> Dates:
    stamps = column.to_numpy(zero_copy_only=False)
    return stamps if stamps.dtype == "M8[ns]" else stamps.astype("M8[us]")


def _by_format(texts: pd.Series, form: str) -> Dates:
    # Offsets may differ from row to row, so all times are taken to UTC.
    parsed = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    stamps = np.array(parsed.dt.tz_localize(None), dtype="M8[us]")
    unread = np.flatnonzero(np.isnat(stamps))
    ends = unread[texts.iloc[unread].str.contains(_END_OF_DAY).to_numpy(bool)]
    if len(ends):
        midnight = texts.iloc[ends].str.replace(r"([ T])24([:.]00)", r"\g<1>00\2", regex=True)
        stamps[ends] = _by_format(midnight, form) + np.timedelta64(1, "D")
    return stamps


def _interval_start(texts: pd.Series) -> pd.Series:
    """Keep the first of two dates that span an interval."""
    return texts.str.replace(r"(\d{4}.*?) (?:-|–|to) .*\d{4}.*", r"\1", regex=True)


def _in_english(texts: pd.Series) -> pd.Series:
    """Spell the names of months as strptime knows them."""

    def english(match: re.Match[str]) -> str:
        number = MONTH_NUMBERS.get(match[1].lower())
        return f" {calendar.month_abbr[number]} " if number else match[0]

    some = set(re.findall(r"[^\W\d]{3,}", " ".join(texts.iloc[:: 1 + len(texts) // 500]).lower()))
    if not some & (MONTH_NUMBERS.keys() - _ENGLISH):
        return texts
    pattern = re.compile(r"[-. ]*(?:\bde )?([^\W\d]{3,})(?: de\b)?[-. ]*")
    return texts.map(lambda text: pattern.sub(english, text).strip())


def _parse_iso(column: pa.Array) -> Dates:
    with suppress(pa.ArrowInvalid):
        return _to_datetime64(column.cast(pa.timestamp("us")))
    # A zone's abbreviation fixes no offset, so those times stay as the clock showed them.
    texts = _interval_start(trimmed_text(column))
    texts = texts.str.replace(r" ?(UTC|[A-Z]{1,3}[SDME]T)$", "Z", regex=True)
    return _by_format(texts.where(texts.str.match(r"\d{4}-\d\d-\d\d|\d{8}T\d"), ""), _ISO)


def _normalize_dates(texts: pd.Series) -> pd.Series:
    """Drop what varies without changing the date: commas, double spaces, 1st, a zone's name."""
    texts = _in_english(_interval_start(texts))
    for old, new in (r"(\d)(st|nd|rd|th)\b", r"\1"), (r"[,\s\xa0]+", " "), (" (UTC|GMT)$", ""):
        texts = texts.str.replace(old, new, regex=True)
    return texts


def _parse_date_and_time(column: pa.Array, form: str) -> Dates:
    """Read one order of day and month. Other marks are accepted if the dates then stay in order.

    A spreadsheet respells the dates that it understands, and leaves the others as they were.
    """
    texts = _normalize_dates(trimmed_text(column))
    stamps = _parse_spelling(texts, form)
    unread = np.isnat(stamps) & np.asarray(texts != "")
    if form not in DAY_FIRST + MONTH_FIRST or not unread.any():
        return stamps
    marked = rf"\1{form[2]}\2{form[2]}"
    others, mixed = (
        texts[unread].str.replace(r"^(\d+)[-/.](\d+)[-/.]", marked, regex=True),
        stamps.copy(),
    )
    mixed[unread] = np.fmax(*(_parse_spelling(others, form[:-1] + year) for year in "Yy"))
    return mixed if _count_reversals(mixed) <= _count_reversals(stamps) else stamps


def _count_reversals(stamps: Dates) -> int:
    moves = np.diff(stamps[~np.isnat(stamps)]).astype(np.int64)
    return int(min((moves > 0).sum(), (moves < 0).sum()))


def _parse_spelling(texts: pd.Series, form: str) -> Dates:
    """Read one spelling of the day. Midnight is often written without its time."""
    stamps = np.full(len(texts), "NaT", dtype="M8[us]")
    for clock in _TIME_FORMATS:
        open_rows = np.isnat(stamps) & np.asarray(texts != "")
        if open_rows.any():
            stamps[open_rows] = _by_format(texts[open_rows], form + clock)
    if "%y" in form:
        # strptime reads 50 to 68 as years still to come, which would put old rows last.
        old = stamps >= np.datetime64("2040")
        month = stamps[old].astype("M8[M]")
        stamps[old] = month - np.timedelta64(1200, "M") + (stamps[old] - month)
    return stamps


def months(year: Floats, month: Floats) -> Dates:
    """Return the first day of each month, NaT where either part is NaN."""
    return ((year - 1970) * 12 + month - 1).astype("m8[M]") + np.datetime64("1970-01")


def seconds(count: Floats) -> NDArray[np.timedelta64]:
    """Turn seconds into spans of time."""
    return np.round(count * 1e6).astype("m8[us]")


def weeks(year: Floats, week: Floats) -> Dates:
    """Return the first day of each week: ISO's Monday, or Sunday if only that gives each week 53.

    Weeks start on Sunday in American health statistics.
    """

    def first_day(year: Floats, day: str) -> Dates:
        fourth = months(year, np.ones(len(year))).astype("M8[D]") + np.timedelta64(3, "D")
        return np.busday_offset(fourth, 0, roll="backward", weekmask=day)

    def fits(day: str) -> bool:
        long = year[week == 53]
        return not (
            first_day(long + 1, day) - first_day(long, day) == np.timedelta64(364, "D")
        ).any()

    return first_day(year, "Mon" if fits("Mon") or not fits("Sun") else "Sun") + seconds(
        (week - 1) * 7 * 86400
    )


def _captured(column: pa.Array, pattern: str) -> Floats:
    """Return the numbers (groups, n) that a pattern's groups capture, NaN where there is none."""
    groups = trimmed_text(column).str.extract(pattern).replace("", np.nan)
    return groups.to_numpy(float, na_value=np.nan).T


def _parse_quarters(column: pa.Array) -> Dates:
    year, quarter, lead_quarter, late_year = _captured(column, _QUARTER)
    return months(np.fmax(year, late_year), 3 * np.fmax(quarter, lead_quarter) - 2).astype("M8[us]")


def _parse_halves(column: pa.Array) -> Dates:
    year, half = _captured(column, _HALF)
    return months(year, 6 * half - 5).astype("M8[us]")


def _parse_fiscal(column: pa.Array) -> Dates:
    alone, first, second = _captured(column, _FISCAL)
    year = np.where((first + 1) % 100 == second, first, alone)
    return months(year, np.ones(len(year))).astype("M8[us]")


def _parse_weeks(column: pa.Array) -> Dates:
    return weeks(*_captured(column, _WEEK))


def _matches(text: str, form: str) -> bool:
    for clock in _TIME_FORMATS if re.search(r":| \d+\.\d\d", text) else _TIME_FORMATS[:1]:
        with suppress(ValueError):
            return bool(datetime.strptime(text, form + clock))
    return False


def given_format(form: str) -> DateFormat:
    """Read dates by the user's strptime codes."""

    def parse(column: pa.Array) -> Dates:
        try:
            return _by_format(trimmed_text(column.cast(pa.string())), form)
        except (ValueError, re.error) as error:
            raise InputError(f"date_format {form!r} cannot be used: {error}.") from error

    return DateFormat(form, parse)


def matching_formats(column: pa.Array, options: ReadOptions) -> list[DateFormat]:
    """Return the date formats that parse the most cells of a column, if that is over half."""
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        return [DateFormat("", _to_datetime64)]
    if not is_text(column):
        return []
    sample = sample_cells(column.drop_null(), _SAMPLE_CELLS)
    texts = [text for text in _normalize_dates(trimmed_text(sample)) if text]
    if 2 * sum(bool(re.search(r"\d", text)) for text in texts) <= len(texts):
        return []

    def reads(way: DateFormat) -> bool:
        return bool(2 * (~np.isnat(way.parse(sample))).sum() > len(texts))

    if options.date_format:
        return list(filter(reads, [given_format(options.date_format)]))
    parsers = {_ISO: _parse_iso, "quarters": _parse_quarters, "weeks": _parse_weeks}
    parsers |= {"halves": _parse_halves, FISCAL: _parse_fiscal}
    for way in starmap(DateFormat, parsers.items()):
        # 1990:4 is a quarter only if no 1990:5 follows.
        if reads(way) and not (way.form == "quarters" and any(map(_MONTHLY.fullmatch, texts))):
            return [way]
    forms = _OTHER + DAY_FIRST * (options.dayfirst is not False)
    forms += MONTH_FIRST * (options.dayfirst is not True)
    some = texts[:: max(1, len(texts) // 3)]
    fitting = [form for form in dict.fromkeys(forms) if any(_matches(text, form) for text in some)]
    ways = [DateFormat(form, partial(_parse_date_and_time, form=form)) for form in fitting]
    ways = list(filter(reads, ways))
    if len(ways) < 2:
        return ways
    unread = [int(np.isnat(way.parse(column)).sum()) for way in ways]
    best: dict[str, DateFormat] = {}
    for way, count in zip(ways, unread, strict=True):
        if count == min(unread):
            # Numeric forms with the same order of day and month give the same dates.
            best.setdefault(way.form[:2] if way.form in DAY_FIRST + MONTH_FIRST else way.form, way)
    return list(best.values())


def zone_of(column: pa.Array) -> str | None:
    """Return the time zone of a column of dates. For text, use the offset of the latest date."""
    if not is_text(column):
        return getattr(column.type, "tz", None)
    filled = column.drop_null()
    last = max(str(filled[0]), str(filled[-1])).strip() if len(filled) else ""
    if match := re.search(r":\d\d(?:\.\d+)? ?(?:([-+]\d\d):?(\d\d)|Z|UTC|GMT)$", last):
        return f"{match[1]}:{match[2]}" if match[1] else "UTC"
    return None


def time_of_day(column: pa.Array) -> Floats:
    """Return the seconds since midnight, or the length of a duration; NaN for other cells."""
    if pa.types.is_duration(column.type):
        return column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
    texts = trimmed_text(column.cast(pa.string())).str.replace(r"(\d),(\d)", r"\1.\2", regex=True)
    parts = texts.str.extract(_TIME_OF_DAY).astype("string")
    numbers = parts.iloc[:, :5].replace("", pd.NA).astype("Float64")
    day, hour, minute, second, fraction = numbers.to_numpy(float, na_value=np.nan).T
    half = parts[5].str.lower().fillna("").to_numpy(str)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    return 3600 * hour + 60 * minute + np.nansum([86400 * day, second, fraction], axis=0)


def is_time_of_day(column: pa.Array) -> bool:
    """Say whether a column holds times such as 14:30, or durations."""
    if pa.types.is_time(column.type) or pa.types.is_duration(column.type):
        return True
    if not is_text(column):
        return False
    texts = [text for text in trimmed_text(sample_cells(column.drop_null(), _SAMPLE_CELLS)) if text]
    return 2 * sum(bool(re.match(_TIME_OF_DAY, text)) for text in texts) > len(texts)


def packed_periods(numbers: Floats, scale: float, length: int) -> Dates:
    """Read year and period from one number, such as 1990.4 or 19904; NaT where it is not one.

    `numbers * scale` ends in one digit for quarters (`length` 3), or in two for months (1).
    """
    digits = numbers * scale
    year, period = np.divmod(digits.round(), 10 if length == 3 else 100)
    valid = (np.abs(digits - digits.round()) < 1e-6) & (period >= 1) & (period * length <= 12)
    valid &= (year >= 1600) & (year < 2200)
    return months(np.where(valid, year, np.nan), (period - 1) * length + 1).astype("M8[us]")


def packed_weeks(numbers: Floats) -> Dates:
    """Read numbers such as 202453 as ISO weeks; NaT where they are none."""
    year, week = np.divmod(numbers, 100)
    valid = (numbers % 1 == 0) & (year >= 1600) & (year < 2200) & (week >= 1) & (week <= 53)
    return weeks(np.where(valid, year, np.nan), week)


def packed_dates(numbers: Floats) -> Dates:
    """Read numbers such as 202401, 20240131 or 202401311430; NaT where they are not dates."""
    forms = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
    known = np.isfinite(numbers) & (np.abs(numbers) < 1e15)
    texts = pd.Series(np.where(known, numbers, 0).astype(np.int64).astype(str))
    digits = len(texts[int(known.argmax())])
    usable = texts.str.fullmatch(rf"(1[6-9]|2[01])\d{{{max(0, digits - 2)}}}") & (numbers % 1 == 0)
    return _by_format(texts.where(usable & (digits in forms), ""), forms.get(digits, "%Y"))
