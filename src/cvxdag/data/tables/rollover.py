"""Stamps whose year or day starts late: fiscal years, gas days, and days that end with 00:00."""

import numpy as np

from cvxdag.core.arrays import Ints
from cvxdag.data.source import DAY
from cvxdag.data.tables.clock import Stamps, intervals, is_dated


def fix_rollover(stamps: Stamps, ids: Ints, *, parts: bool) -> tuple[Stamps, str] | None:
    """Return stamps corrected to increase with the rows, and the name of the unit that was added.

    Such stamps fall back by one unit, less a step, wherever the finer part starts again, and leap
    ahead when the unit changes. Sorting them would spoil rows that are in order. The unit is a
    day or a year, or may be any if the time is in several `parts`.
    """
    order = np.argsort(ids, kind="stable")
    within, moves = np.diff(ids[order]) == 0, intervals(stamps[order])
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
