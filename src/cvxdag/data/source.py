"""What a dataset remembers of its source: its files, missing-value codes and last dates."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.lazy import pd
from cvxdag.core.text import label
from cvxdag.data.options import ReadKeywords, ReadOptions, as_names
from cvxdag.errors import InputError

# Enough rows to tell the last day of a month from its last business day.
LAST_ROWS = 24
DAY = 86400.0
TRAIT = "constant in each recording"
_UNSAVED = ("span", "recordings", "traits", "id_columns", "dates", "roles", "pinned")


@dataclass(frozen=True)
class Calendar:
    """The end of a run of evenly spaced dates.

    Attributes
    ----------
    last : tuple of str
        The last stamps in ISO form, oldest first. They are in UTC if there is a zone.
    step : float
        The usual interval, in seconds.
    workdays : tuple of bool
        For daily rows that skip weekends, the days from Monday that count; otherwise empty.
    zone : str or None
    loose : int
        How many of the last rows follow a gap, and so have no difference.
    """

    last: tuple[str, ...]
    step: float
    workdays: tuple[bool, ...] = ()
    zone: str | None = None
    loose: int = 0

    @classmethod
    def ending(cls, stamps: np.ndarray, steps: Floats, step: float, **rest: Any) -> "Calendar":
        """Keep the end of some ordered stamps, given the steps that lead to each."""
        joined = np.flatnonzero(steps[-LAST_ROWS:][::-1] == 1)
        last = tuple(map(str, np.datetime_as_string(stamps[-LAST_ROWS:])))
        return cls(last, step, loose=int(joined[0]) if len(joined) else len(last), **rest)

    def differenced(self) -> "Calendar | None":
        """Return the calendar of the rows that have a difference."""
        last = self.last[: len(self.last) - self.loose]
        return replace(self, last=last, loose=0) if last else None

    def following(self, count: int) -> "pd.DatetimeIndex":
        """Return the next dates. Holidays to come are not known, and count as workdays."""
        known = pd.DatetimeIndex(np.array(self.last, dtype="M8[us]"))
        if self.zone:
            known = known.tz_localize("UTC").tz_convert(self.zone)
        if self.step < 0.95 * DAY:
            step = pd.Timedelta(microseconds=round(self.step * 1e6))
            return pd.date_range(known[-1], periods=count + 1, freq=step)[1:]
        # Steps of days or months are added in local time, so daylight saving does not move them.
        known = known.tz_localize(None)
        offset = self._offset(known)
        dates = pd.DatetimeIndex([known[-1] + offset * ahead for ahead in range(1, count + 1)])
        summer = np.ones(count, dtype=bool)
        return dates.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")

    def _offset(self, known: "pd.DatetimeIndex") -> Any:
        offsets, days = pd.offsets, self.step / DAY
        months = round(days / 30.44)
        if self.workdays:
            return offsets.CustomBusinessDay(weekmask="".join(str(int(d)) for d in self.workdays))
        if days % 7 == 0 and len(set(known.day_of_week)) == 1:
            return offsets.Week(round(days / 7))
        anchored = []
        if monthly := months > 0 and abs(days / 30.44 - months) < 0.1:
            kinds = offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd
            anchored = [kind(months) for kind in kinds]
        elif 13 <= days <= 17:
            anchored = [offsets.SemiMonthBegin(), offsets.SemiMonthEnd()]
        for offset in anchored:
            # Holidays may have moved a few dates off the regular offset.
            if np.mean([offset.is_on_offset(date) for date in known]) >= 0.85:
                return offset
        if monthly and np.ptp(known.day) <= 3:
            return pd.DateOffset(months=months)
        return pd.Timedelta(seconds=self.step)


@dataclass(frozen=True)
class Source:
    """What is needed to read more data of the same kind, and to date the rows that follow.

    Attributes
    ----------
    missing : tuple of str
        The codes for a missing value that were named.
    bridge, fill : int or None
        As in `ReadOptions`.
    calendar : Calendar or None
        None unless the rows have evenly spaced dates.
    span : (float, float) or None
        The first and the last date, in seconds from 1970. It is not saved.
    files : tuple of str
        The names of the files that were read, without their folders.
    recordings : tuple of str
        The name of each recording, if it has one. They are not saved here.
    traits : tuple of (str, tuple of str)
        The columns that describe the recordings, each with its value in each of them.
    id_columns : tuple of str
        Those of them that tell the recordings apart.
    dates : tuple of (stamps, steps, zone)
        For each table with dates, those of all its rows as they were read. They are not saved.
    roles : tuple of (str, str, str)
        Each column of the table, its role, and the reason for that. They are not saved.
    pinned : tuple of (str, value)
        The options of `read` that give this reading without a guess. They are not saved.
    """

    missing: tuple[str, ...] = ()
    bridge: int | None = None
    fill: int | None = None
    calendar: Calendar | None = None
    span: tuple[float, float] | None = None
    files: tuple[str, ...] = ()
    recordings: tuple[str, ...] = ()
    traits: tuple[tuple[str, tuple[str, ...]], ...] = ()
    id_columns: tuple[str, ...] = ()
    dates: tuple[tuple[np.ndarray, Floats, str | None], ...] = field(
        default=(), compare=False, repr=False
    )
    roles: tuple[tuple[str, str, str], ...] = field(default=(), compare=False, repr=False)
    pinned: tuple[tuple[str, Any], ...] = field(default=(), compare=False, repr=False)

    def identified(self, columns: Sequence[str], ids: Sequence[Sequence[object]]) -> "Source":
        """Return the source with its recordings named by the `ids` that each has in `columns`."""
        values = [tuple(map(label, own)) for own in ids] if columns else []
        traits = tuple(zip(columns, zip(*values, strict=True), strict=True))
        # The first columns that tell all the recordings apart are enough for a name.
        enough = (
            k for k in range(1, len(columns)) if len({own[:k] for own in values}) == len(values)
        )
        length = next(enough, len(columns))
        return replace(
            self,
            recordings=tuple("/".join(own[:length]) for own in values),
            traits=traits,
            id_columns=tuple(columns),
        )

    def described(self, traits: Mapping[str, Iterable[object]]) -> "Source":
        """Return the source with more columns that have a value for each recording."""
        more = tuple((name, tuple(map(label, values))) for name, values in traits.items())
        return replace(self, traits=self.traits + more)

    def pinning(self, options: Mapping[str, Any]) -> "Source":
        """Return the source with more of the options that pin its reading."""
        return replace(self, pinned=tuple({**dict(self.pinned), **options}.items()))

    def names_of(self, count: int) -> tuple[str, ...]:
        """Return distinct names for `count` recordings: their own, or else their positions."""
        if len(self.recordings) != count:
            return tuple(map(str, range(count)))
        totals, seen, names = Counter(self.recordings), Counter[str](), []
        for name in self.recordings:
            seen[name] += 1
            names.append(name if totals[name] == 1 else f"{name}/{seen[name]}")
        return tuple(names) if len(set(names)) == count else tuple(map(str, range(count)))

    def traits_of(self, count: int) -> dict[str, tuple[str, ...]]:
        """Return the `traits` that have a value for each of `count` recordings."""
        return {column: values for column, values in self.traits if len(values) == count}

    def read_with(self, options: ReadOptions) -> "Source":
        """Return the source with the options of a further call of `read` added."""
        calendar = self.calendar
        return replace(
            self,
            missing=tuple(dict.fromkeys([*self.missing, *as_names(options.missing)])),
            bridge=int(options.bridge) if options.bridge else self.bridge,
            fill=int(options.fill) if options.fill else self.fill,
            calendar=calendar.differenced() if calendar and options.difference else calendar,
        )

    def keywords(self) -> ReadKeywords:
        """Return the options of `read` that treat other data alike."""
        return {"missing": self.missing or None, "bridge": self.bridge, "fill": self.fill}

    def following(self, steps: int) -> "pd.Index":
        """Label the rows of a forecast: with their dates, or else with the steps from 1."""
        if self.calendar is None:
            return pd.RangeIndex(1, steps + 1, name="step")
        try:
            return self.calendar.following(steps).rename("time")
        except (OverflowError, NotImplementedError, ValueError, KeyError):
            # The dates run past what pandas can hold, or this system does not know their zone.
            return Source().following(steps)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {name: value for name, value in asdict(self).items() if name not in _UNSAVED}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any] | None) -> "Source":
        """Rebuild what `to_dict` wrote. Older files have nothing."""
        if saved is None:
            return cls()
        try:
            options = ReadOptions(**{name: saved[name] for name in ("missing", "bridge", "fill")})
            calendar = saved["calendar"] and _calendar_from_dict(saved["calendar"])
            files = tuple(map(str, saved.get("files", ())))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"What was saved of the source is damaged: {error!r}.") from error
        return cls(calendar=calendar or None, files=files).read_with(options)


def _calendar_from_dict(saved: Mapping[str, Any]) -> Calendar:
    last, step = tuple(map(str, saved["last"])), float(saved["step"])
    if not last or np.isnat(np.array(last, dtype="M8[us]")).any() or not 0 < step < np.inf:
        raise ValueError("a calendar needs dates and a positive step")
    zone = None if saved["zone"] is None else str(saved["zone"])
    return Calendar(last, step, tuple(map(bool, saved["workdays"])), zone, int(saved["loose"]))
