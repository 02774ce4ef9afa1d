"""Years that begin in October, and days that begin at six or end with 00:00."""

import numpy as np

from cvxdag.core.arrays import Ints
from cvxdag.data.tables.clock import Stamps, intervals, is_dated

_DAY = 86400.0


def fix_rollover(stamps: Stamps, ids: Ints, *, parts: bool) -> tuple[Stamps, str] | None:
    """Return the stamps as the order of the rows means them, and the name of their unit.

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
        name = "day" if abs(unit - _DAY) < 1 else "year" if abs(unit / _DAY - 365) < 5 else name
    if (name == "unit" and not parts) or (np.abs(moves[back] + unit - step) > step / 2).any():
        return None
    # A clock that restarts falls back too, but does not leap.
    if 2 * (leaps := within & (moves > unit)).sum() < back.sum():
        return None

    # A row is late if the last turn before it was a fall, or if the first after it is a leap.
    turns = np.flatnonzero(back | leaps | ~within)
    fell = np.append(False, back[turns])
    opens = np.append(True, ~within[turns]) & np.append(within[turns] & ~back[turns], False)
    late = (fell | opens)[np.searchsorted(turns, np.arange(len(stamps)))]
    mended = stamps.copy()
    mended[order[late]] = _later(stamps[order[late]], unit, name)
    return (mended, name) if (intervals(mended[order])[within] > 0).all() else None


def _later(stamps: Stamps, unit: float, name: str) -> Stamps:
    if name == "year":
        month = stamps.astype("M8[M]")
        return month + np.timedelta64(12, "M") + (stamps - month)
    return stamps + (np.timedelta64(round(unit), "s") if is_dated(stamps) else unit)
