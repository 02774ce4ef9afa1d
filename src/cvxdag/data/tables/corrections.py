"""Correcting stamps that fall back although the rows are in order.

Local times repeat or skip an hour when the clocks change. Fiscal years, gas days and days that
end with 00:00 start late.
"""

import numpy as np
import pandas as pd

from cvxdag.core.arrays import Ints
from cvxdag.data.source import DAY
from cvxdag.data.tables.clock import Stamps, by_recording, intervals, is_dated

# One time zone for each widely used rule of daylight saving.
_ZONES = ["Europe/Berlin", "America/New_York", "Europe/London", "Europe/Athens", "Europe/Moscow"]
_ZONES += ["Australia/Sydney", "Pacific/Auckland", "America/Santiago", "America/Sao_Paulo"]
_ZONES += ["America/Mexico_City", "Asia/Jerusalem", "Africa/Cairo", "Asia/Tehran"]
_HOUR = 3600


def _to_utc(stamps: Stamps, summer: np.ndarray, zone: str) -> Stamps:
    local = pd.DatetimeIndex(stamps).tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    return local.tz_convert(None).to_numpy()


def remove_dst(stamps: Stamps, ids: Ints) -> Stamps | None:
    """Return the stamps on a clock that never changes, or None if they show no change.

    The evidence is a real zone's rule under which fewer intervals are irregular, and no time is
    repeated or impossible. The latest stamp keeps its value.
    """
    if not is_dated(stamps) or len(stamps) < 3:
        return None
    order, within = by_recording(ids)
    moves = intervals(stamps[order])
    step = float(np.median(moves[within & (moves != 0)])) if moves[within].any() else 0.0
    if not 0 < abs(step) <= _HOUR:
        return None
    odd = np.flatnonzero(within & ((np.abs(np.abs(moves - step) - _HOUR) < 1) | (moves == 0)))
    if not len(odd):
        return None

    def count_faults(times: Stamps) -> tuple[int, int]:
        spans = intervals(times[np.lexsort((times, ids))])[within]
        return int((spans == 0).sum()), int((np.abs(spans / abs(step) - 1) >= 0.5).sum())

    # Of two equal stamps the earlier row is in summer time, unless the newest rows come first.
    twins = pd.DataFrame({"id": ids, "time": stamps})
    summer = ~twins.duplicated(keep="first" if step > 0 else "last").to_numpy()
    pairs = order[np.column_stack([odd, odd + 1]).ravel()]
    best, least = None, count_faults(stamps)[1]
    for zone in _ZONES:
        if not (intervals(_to_utc(stamps[pairs], summer[pairs], zone))[::2] != moves[odd]).any():
            continue
        times = _to_utc(stamps, summer, zone)
        if not np.isnat(times).any():
            repeats, irregular = count_faults(times)
            if not repeats and irregular < least:
                best, least = times, irregular
    return None if best is None else best + (stamps - best)[best.argmax()]


def fix_rollover(stamps: Stamps, ids: Ints, *, parts: bool) -> tuple[Stamps, str] | None:
    """Return stamps corrected to increase with the rows, and the name of the unit that was added.

    Such stamps fall back by one unit, less a step, wherever the finer part starts again, and leap
    ahead when the unit changes. Sorting them would spoil rows that are in order. The unit is a
    day or a year, or may be any if the time is in several `parts`.
    """
    order, within = by_recording(ids)
    moves = intervals(stamps[order])
    if not within.any():
        return None
    if np.median(moves[within]) < 0:
        order, within, moves = order[::-1], within[::-1], -moves[::-1]
    step, back = np.median(moves[within]), within & (moves < 0)
    if step <= 0 or back.sum() < 2:
        return None
    unit = step - np.median(moves[back])
    name = "unit"
    if is_dated(stamps):
        name = "day" if abs(unit - DAY) < 1 else "year" if abs(unit / DAY - 365) < 5 else name
    if (name == "unit" and not parts) or (np.abs(moves[back] + unit - step) > step / 2).any():
        return None
    # A time that restarts in a new recording also falls, but never jumps forward by a unit.
    if 2 * (leaps := within & (moves > unit)).sum() < back.sum():
        return None

    # A row needs one unit added if it follows a fall, or precedes its recording's first jump.
    turns = np.flatnonzero(back | leaps | ~within)
    fell = np.append(False, back[turns])
    opens = np.append(True, ~within[turns]) & np.append(within[turns] & ~back[turns], False)
    late = (fell | opens)[np.searchsorted(turns, np.arange(len(stamps)))]
    mended = stamps.copy()
    mended[order[late]] = _add_one_unit(stamps[order[late]], unit, name)
    return (mended, name) if (intervals(mended[order])[within] > 0).all() else None


def _add_one_unit(stamps: Stamps, unit: float, name: str) -> Stamps:
    if name == "year":
        month = stamps.astype("M8[M]")
        return month + np.timedelta64(12, "M") + (stamps - month)
    return stamps + (np.timedelta64(round(unit), "s") if is_dated(stamps) else unit)
