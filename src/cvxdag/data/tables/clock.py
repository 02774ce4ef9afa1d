"""From time stamps to steps: order, the usual step, gaps and restarts."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.findings import Option, refusal
from cvxdag.core.text import counted
from cvxdag.data.blocks import NEW_RECORDING
from cvxdag.data.source import DAY
from cvxdag.data.tables.table import Cells

# Stamps are floats or datetime64.
Stamps = np.ndarray

_UNITS = {"year": 365.25 * DAY, "month": 30.44 * DAY, "week": 7 * DAY, "day": DAY}
_UNITS |= {"hour": 3600.0, "minute": 60.0, "second": 1.0}
# An interval of this many steps is a gap. The margin allows for unequal months and for jitter.
_GAP_STEPS, _UNEVEN_GAP_STEPS = 1.5, 3.0


@dataclass(frozen=True)
class Timeline:
    """Columns that tell the time, and how to get a stamp (or NaN) from each of their rows.

    Attributes
    ----------
    zone : str or None
        Of dates that carry one. Their stamps are in UTC.
    real : bool
        False if a year or a month was made up to complete the dates.
    doubted : tuple of int
        The columns that were taken for time by their values, against or without their names.
    summaries : callable or None
        Marks the rows that sum up others.
    """

    columns: tuple[int, ...]
    read: Callable[[Cells], Stamps]
    remark: str = ""
    zone: str | None = None
    real: bool = True
    doubted: tuple[int, ...] = ()
    summaries: Callable[[Cells], Mask] | None = None


def is_dated(stamps: Stamps) -> bool:
    """Tell dates from plain numbers."""
    return stamps.dtype.kind == "M"


def are_years(stamps: Stamps) -> bool:
    """Say whether plain numbers lie where the years of a record do."""
    return not is_dated(stamps) and bool(
        np.fmin.reduce(stamps) >= 1500 and np.fmax.reduce(stamps) < 2200
    )


def intervals(stamps: Stamps) -> Floats:
    """Return the (n - 1,) differences, in seconds for dates."""
    return np.diff(stamps) / np.timedelta64(1, "s") if is_dated(stamps) else np.diff(stamps)


def format_stamp(stamp: np.generic) -> str:
    """Write a stamp for a message."""
    if isinstance(stamp, np.datetime64):
        return str(np.datetime_as_string(stamp, unit="auto"))
    return f"{stamp:.15g}"


def _round_to_days(stamps: Stamps, origin: np.datetime64) -> Stamps:
    """Round to days from an origin, so that a change to summer time moves no row to another day."""
    count = np.round((stamps - origin) / np.timedelta64(1, "D"))
    return origin.astype("M8[D]") + count.astype("m8[D]")


@dataclass(frozen=True)
class Clock:
    """The usual step between rows.

    Attributes
    ----------
    step : float
        In seconds for dates.
    even : bool
        Whether the intervals are close to whole numbers of steps.
    workdays : tuple of bool
        For daily rows that skip weekends, the days from Monday that count; otherwise empty.
    origin : datetime64 or None
        The first stamp, if they are dates.
    """

    step: float = 1.0
    even: bool = True
    workdays: tuple[bool, ...] = ()
    origin: np.datetime64 | None = None

    @classmethod
    def fit(cls, stamps: Stamps, within: Mask) -> "Clock":
        """Measure ordered stamps. `within` marks the (n - 1,) intervals inside a recording."""
        spans = intervals(stamps)[within]
        if not len(spans):
            return cls()
        # The step is estimated from a low quantile, because gaps may outnumber single steps.
        for quantile in (0.1, 0.25, 0.5):
            low = np.quantile(spans, quantile, method="lower")
            step = float(np.median(spans[(spans >= low) & (spans < _GAP_STEPS * low)]))
            ratio = spans / step
            if even := bool(np.mean((np.abs(ratio - ratio.round()) < 0.25) & (ratio > 0.5)) >= 0.8):
                break
        if not even:
            step = float(np.median(spans))
        if not is_dated(stamps):
            return cls(step, even)
        workdays: tuple[bool, ...] = ()
        if even and abs(step / DAY - 1) < 0.05:
            days = _round_to_days(stamps, stamps[0]).astype(np.int64)
            seen = np.bincount((days + 3) % 7, minlength=7) > 0
            if not seen[5:].any():
                workdays = (True,) * 5 + (False,) * 2
            elif seen.sum() in (5, 6) and np.ptp(days) >= 21:
                workdays = tuple(map(bool, seen))
        return cls(step, even, workdays, stamps[0])

    def ratios(self, stamps: Stamps) -> Floats:
        """Return the (n - 1,) intervals in steps."""
        if not self.workdays or self.origin is None:
            return intervals(stamps) / self.step
        days = _round_to_days(stamps, self.origin)
        return np.busday_count(days[:-1], days[1:], weekmask=self.workdays).astype(float)

    def steps(self, stamps: Stamps, within: Mask, *, bridge: float) -> Floats:
        """Return the (n - 1,) steps from row to row: 1, more at a gap, infinity at a restart.

        A gap of at most `bridge` missing steps counts as none.
        """
        ratio = self.ratios(stamps)
        least = _GAP_STEPS if self.even else _UNEVEN_GAP_STEPS
        jumps = (ratio >= least) & (ratio.round() > bridge + 1)
        return np.where(within, np.where(jumps, ratio.round(), 1.0), NEW_RECORDING)

    def describe(self) -> str:
        """Say how far apart the rows are."""
        size = f"{self.step:.6g}"
        if self.workdays:
            size = "1 business day"
        elif self.origin is not None:
            size += " seconds"
            for unit, length in _UNITS.items():
                count = round(self.step / length)
                slack = 0.09 if unit == "month" else 0.01
                if count and abs(self.step / length - count) < slack:
                    size = counted(count, unit)
                    break
        if self.even:
            return f"step {size}"
        return f"unevenly spaced, so a lag is one row (typically {size})"


def regularity(stamps: Stamps) -> float:
    """Return the share of single steps between the distinct stamps, or 0 if they are uneven."""
    distinct = np.unique(stamps[~np.isnan(stamps)])
    if len(distinct) < 2:
        return 0.0
    clock = Clock.fit(distinct, np.ones(len(distinct) - 1, dtype=bool))
    ratios = clock.ratios(distinct)
    return clock.even * float(np.mean((ratios > 0.5) & (ratios < _GAP_STEPS)))


def by_recording(ids: Ints) -> tuple[Ints, Mask]:
    """Group the rows by recording, and mark which of their (n - 1,) intervals lie inside one."""
    order = np.argsort(ids, kind="stable")
    return order, np.diff(ids[order]) == 0


def arrange(stamps: Stamps, ids: Ints, name: str, where: Callable[[int], str]) -> tuple[Ints, Mask]:
    """Like `by_recording`, but in time order. A clock that restarts begins a new recording."""
    order, within = by_recording(ids)
    if (intervals(stamps[order])[within] > 0).all():
        return order, within
    for start, stop in pairwise([0, *(np.flatnonzero(~within) + 1), len(order)]):
        rows = order[start:stop]
        moves = intervals(stamps[rows])
        backwards = (moves < 0).sum() > (moves > 0).sum()
        forward = rows[::-1] if backwards else rows
        ranked = rows[np.argsort(stamps[rows], kind="stable")]
        spans = intervals(stamps[ranked])
        if _clock_restarts(stamps[forward], stamps[ranked]):
            order[start:stop] = forward
            within[start : stop - 1] = intervals(stamps[forward]) > 0
        elif (spans == 0).any():
            at = int((spans == 0).argmax())
            raise refusal(
                f"Duplicate time stamps in {name}: {format_stamp(stamps[ranked[at]])} is on "
                f"{where(ranked[at])} and {where(ranked[at + 1])} "
                f"({counted(int((spans == 0).sum()), 'repeat')} in all). Remove the repeats, name "
                "the column that tells recordings apart with ",
                *(Option(recording=...), " or series with ", Option(pivot=...)),
                *(", or take the rows as consecutive steps with ", Option(time=False), "."),
            )
        else:
            order[start:stop] = ranked
    return order, within


def _clock_restarts(stamps: Stamps, ranked: Stamps) -> bool:
    """Say whether the stamps are several long runs over the same stretch of time."""
    moves = intervals(stamps)
    starts = np.append(0, np.flatnonzero(moves < 0) + 1)
    lengths = np.diff(starts, append=len(stamps))
    if len(starts) == 1 or (moves == 0).any() or lengths.min() < 2 or np.median(lengths) < 3:
        return False
    if (intervals(ranked) > 0).all() and regularity(ranked) > 0.8:
        # The sorted stamps are distinct and regular, so the runs are parts of one recording.
        return False
    # Each run must overlap much of the one before, unlike an hour repeated in autumn.
    first, last = stamps[starts], stamps[starts + lengths - 1]
    shared = np.minimum(last[1:], last[:-1]) - np.maximum(first[1:], first[:-1])
    shorter = np.minimum((last - first)[1:], (last - first)[:-1])
    early = first[1:] - first[:-1] <= (last - first)[:-1] / 2
    return bool((early & (2 * shared >= shorter)).all())
