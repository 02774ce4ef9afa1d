"""Deciding which columns are the time, which name recordings or series, and which are series."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxdag.core.arrays import Ints
from cvxdag.core.findings import Finding, Option, Part, refusal
from cvxdag.core.text import listed
from cvxdag.data.source import TRAIT
from cvxdag.data.tables import predictability, structure, timeline
from cvxdag.data.tables.clock import Stamps, Timeline, are_years, is_dated, regularity
from cvxdag.data.tables.columns import TableSchema, id_codes
from cvxdag.data.tables.corrections import remove_dst
from cvxdag.data.tables.nested import refine_timeline
from cvxdag.data.tables.notation import is_yes_or_no
from cvxdag.data.tables.table import is_text
from cvxdag.data.vocabulary import COUNTER, ID, REPEAT, SERIES, TIME, is_label


@dataclass(frozen=True)
class Roles:
    """The use of each column, by position.

    Attributes
    ----------
    pivot : tuple of int
        In a long table, the columns that name the series.
    own_times : tuple of (Timeline, tuple of int)
        If series come with dates of their own: each column of dates, and its series.
    left : dict
        The columns that are left out, by the reason.
    traits : tuple of int
        The columns that describe the recordings.
    """

    series: tuple[int, ...]
    time: Timeline | None
    recording: tuple[int, ...]
    pivot: tuple[int, ...] = ()
    own_times: tuple[tuple[Timeline, tuple[int, ...]], ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[Finding, ...] = ()
    left: dict[str, list[int]] = field(default_factory=dict)
    traits: tuple[int, ...] = ()

    @property
    def keys(self) -> tuple[int, ...]:
        """The columns that place a row."""
        return (*(self.time.columns if self.time else ()), *self.recording, *self.pivot)


def assign_roles(table: TableSchema, *, partial: bool) -> Roles:
    """Give each column its role. `partial` says that the sample is only the start of the table."""
    parts = timeline.calendar_parts(table, range(len(table.names))) if table.find_time else {}
    cyclic = set(timeline.cyclic_parts(table, parts))
    time, recording, pivot, found, nesting = _find_keys(table, cyclic)
    keys = {*(time.columns if time else ()), *recording, *pivot}
    also_time = {j for line in found for j in line.columns} | cyclic
    also_time |= set(parts.values()) if time else set()
    stamps = time.read(table.cells) if time else np.zeros(0)
    groups = _recording_codes(table, [*recording, *pivot], stamps)
    rest = [j for j in range(len(table.names)) if j not in keys and j not in table.chosen]
    traits = structure.constant_within(table, rest, groups)
    also_time |= set(structure.parts_of_dates(table, rest, stamps))
    if time and (nesting or recording):
        also_time |= {
            *(nesting.time if nesting else ()),
            *structure.counters(table, rest, groups, stamps),
        }
    series, left = _choose_series(table, keys, also_time, traits, partial=partial)
    fixed = structure.constant_within(table, series, groups, apart=False) if groups.any() else []
    values = series if table.chosen else [j for j in series if j not in fixed] or series
    if not pivot and table.find_recording and table.options.pivot is not False:
        pivot = _ids_naming_series(table, recording, time, values)
        recording = [j for j in recording if j not in pivot]
    if pivot and (fixed := left.pop(TRAIT, []) + [j for j in series if j not in values]):
        series, left["fixed for each series"] = values, sorted(fixed)
    if not groups.any() and not partial:
        # A word that fills its column describes this table among others.
        traits = structure.constant_within(table, left.get("text", []), groups, apart=False)
    own = () if pivot else _own_times(table, found, series)
    dropped = [
        j for j in left.get("also time", []) if all(j not in line.columns for line, _ in own)
    ]
    return Roles(
        tuple(series),
        time,
        tuple(recording),
        tuple(pivot),
        own,
        (Finding.of("left out", (), *_left_out_note(table, series, left)),) * bool(left),
        (
            *(_doubts(table, nesting) or _time_warnings(table, time, recording)),
            *_extra_times(table, time, found, dropped),
            *(() if time else _unplaced_counters(table, series)),
        ),
        left,
        () if pivot else tuple(traits),
    )


def _find_keys(
    table: TableSchema, cyclic: set[int]
) -> tuple[Timeline | None, list[int], list[int], list[Timeline], structure.Nesting | None]:
    """Return the time, the ids, the labels of series, all that looks like time, and the nesting."""
    known = table.recording + table.pivot + (_named_ids(table, ()) if table.find_recording else [])
    ids = id_codes(table.cells, known)
    found = timeline.find_timelines(table, ids) if table.find_time else []
    nesting, timed = _nesting(table, found), {j for line in found for j in line.columns}
    if nesting and table.find_time and not set(nesting.recording) <= set(known) - timed:
        ids = id_codes(table.cells, [*known, *nesting.recording])
        found = timeline.find_timelines(table, ids, without=nesting.recording)
    time = _best_timeline(table, found)
    if table.time:
        time = refine_timeline(table, timeline.named_timeline(table, table.time), ids)
    pivot = table.pivot or _find_pivot(table, time)
    recording = _find_recording(table, time, pivot) if table.find_recording else table.recording
    if nesting := None if pivot else nesting:
        time, recording, nesting = _by_nesting(table, nesting, time, recording)
    elif time and not table.time and not recording and not pivot and set(time.columns) <= cyclic:
        time = _best_timeline(table, [line for line in found if not set(line.columns) <= cyclic])
    if time and time.remark == "ambiguous":
        j = time.columns[0]
        raise refusal(
            f"The dates in column {table.names[j]!r}, such as {str(table.raw(j).drop_null()[0])!r}"
            ", are ambiguous: the day or the month may come first. Pass ",
            *(Option(dayfirst=True), " or ", Option(dayfirst=False), "."),
        )
    return time, recording, pivot, found, nesting


def _nesting(table: TableSchema, found: list[Timeline]) -> structure.Nesting | None:
    """Find how the columns nest, unless the options leave nothing to find or rule it out."""
    if table.pivot or not (table.find_time or (table.time and table.find_recording)):
        return None
    lines = {j: timeline.dates_in(table, j) for j in range(len(table.names))}
    dates = {j: line.read(table.cells) for j, line in lines.items() if line}
    spelled = [line for line in found if not line.doubted and is_dated(line.read(table.cells))]
    nesting = structure.find_nesting(table, dates, {j for line in spelled for j in line.columns})
    if not nesting or set(nesting.recording) & set(table.time):
        return None
    if table.find_recording or not nesting.recording:
        return nesting
    given, own = (id_codes(table.cells, js) for js in (table.recording, nesting.recording))
    return replace(nesting, doubt=None) if np.array_equal(given, own) else None


def _by_nesting(
    table: TableSchema, nesting: structure.Nesting, time: Timeline | None, recording: list[int]
) -> tuple[Timeline | None, list[int], structure.Nesting | None]:
    """Correct the time and the ids that were found column by column, where the nesting differs."""
    cells, used = table.cells, {*(time.columns if time else ()), *recording}
    placed = time and not _count_repeats(time.read(cells), id_codes(cells, recording))
    if placed and not nesting.recording and (table.time or used >= set(nesting.time)):
        return time, recording, None
    if table.find_recording:
        named = [j for j in recording if is_label(table.word(j)) and j not in nesting.time]
        both = id_codes(cells, [*named, *nesting.recording]).max()
        recording = list(dict.fromkeys([*named, *nesting.recording]))
        recording = named if id_codes(cells, named).max() == both else recording
    if time and not table.time:
        stamps = time.read(cells)
        exact = 50 * _count_repeats(stamps, id_codes(cells, recording)) <= len(cells)
        stamped = exact and is_dated(stamps) and not time.doubted
        time = time if stamped or (exact and set(time.columns) >= set(nesting.time)) else None
    time = time or timeline.named_timeline(table, nesting.time)
    return replace(time, doubted=()), recording, None if table.time else nesting


def _doubts(table: TableSchema, nesting: structure.Nesting | None) -> list[Finding]:
    """Give both readings of a column that may be a part of the time or may name recordings."""
    if not nesting or (j := nesting.doubt) is None:
        return []
    time, ids = ([k for k in own if k != j] for own in (nesting.time, nesting.recording))
    whole = list(nesting.time) if j in nesting.time else [*time, j] if nesting.late else [j, *time]
    as_time = Option(time=_names(table, whole))
    as_id = Option(recording=_names(table, [*ids, j]))
    taken = "a part of the time" if j in nesting.time else "the name of a recording"
    text = f"{table.names[j]!r} may count time or name recordings, and was taken for {taken}. "
    return [
        Finding.of("times", (), text, "For time pass ", as_time, ", and for recordings ", as_id)
    ]


def _unplaced_counters(table: TableSchema, series: list[int]) -> list[Finding]:
    """Warn of series that count, in a table for which no time was found."""
    suspects = series if table.find_time and not table.chosen else []
    if not (
        names := _names(table, [j for j in suspects if structure.moves_by_ones(table.numbers(j))])
    ):
        return []
    text = f"{listed(names)} moves like a counter, but gave no time and was kept as a series. Pass "
    keys = Option(time=...), " and ", Option(recording=...), " to place the rows, or "
    return [Finding.of("times", names, text, *keys, Option(time=False), " to confirm it")]


def _recording_codes(table: TableSchema, labels: Sequence[int], stamps: Stamps) -> Ints:
    """Number the recordings: by their labels, or else at each restart of a time that repeats."""
    if labels or not len(stamps) or not (falls := stamps[1:] < stamps[:-1]).any():
        return id_codes(table.cells, labels)
    return np.append(0, np.cumsum(falls & pd.Index(stamps).has_duplicates))


def _choose_series(
    table: TableSchema, keys: set[int], also_time: set[int], traits: list[int], *, partial: bool
) -> tuple[list[int], dict[str, list[int]]]:
    """Return the series, and the other columns by the reason to leave them out."""
    left: dict[str, list[int]] = {}
    series, unwanted = [], keys | set(table.excluded)
    for j in table.chosen or range(len(table.names)):
        reason = None
        if j in unwanted:
            continue
        if table.chosen:
            pass
        elif j in table.labels:
            reason = "row labels" if table.given[j] else ""
        elif j in traits:
            reason = TRAIT
        elif j in also_time:
            reason = "also time"
        elif not table.is_numeric(j):
            reason = "text" if is_text(table.raw(j)) else "not numbers"
            reason = "yes or no" if is_yes_or_no(table.raw(j)) else reason
        elif table.is_empty(j) and not (partial and table.given[j]):
            reason = "empty" if table.given[j] else ""
        if reason is None:
            series.append(j)
        elif reason:
            left.setdefault(reason, []).append(j)
    if not series:
        used = f" Taken as time or id: {listed(_names(table, sorted(keys)))}." * bool(keys)
        raise refusal(
            f"No numeric series is left.{used}{' ' * bool(left)}", *_left_out_note(table, [], left)
        )
    counts = Counter(_names(table, series))
    if repeated := [name for name, count in counts.items() if count > 1]:
        parts: list[Part] = [f"Duplicate column names: {listed(repeated)}. Give each its own name"]
        if len(repeated) < len(counts):
            excluded = _names(table, table.excluded) + repeated
            parts += [", or leave them out with ", Option(exclude=excluded)]
        raise refusal(*parts, ".")
    return series, left


def explain_roles(table: TableSchema, roles: Roles) -> Iterator[tuple[str, str, str]]:
    """Yield each column's name, its role, and the reason for that."""
    found = {j: ("left out", reason) for reason, columns in roles.left.items() for j in columns}
    found |= dict.fromkeys(table.excluded, ("left out", "excluded"))
    found |= dict.fromkeys(roles.left.get(TRAIT, []), ("trait", TRAIT))
    found |= dict.fromkeys(roles.series, ("series", "as given" if table.chosen else "numbers"))
    time = roles.time.columns if roles.time else ()
    for place, j in enumerate(time):
        reason = "dates" if timeline.dates_in(table, j) else "counts up"
        reason = f"goes round inside {table.names[time[place - 1]]!r}" if place else reason
        found[j] = "time", "as given" if j in table.time else reason
    for j in roles.recording:
        reason = "the time starts again with each" if time else "named like an id, and in runs"
        found[j] = "recording", "as given" if j in table.recording else reason
    for j in roles.pivot:
        found[j] = "series names", "as given" if j in table.pivot else "tells a time's rows apart"
    for j, name in enumerate(table.names):
        if j in found or table.given[j]:
            yield name, *found.get(j, ("left out", "not asked for"))


def pinning_options(table: TableSchema, roles: Roles) -> dict[str, Any]:
    """Return the options that state these roles."""
    time = roles.time.columns if roles.time and roles.time.remark != "counting down" else ()
    options: dict[str, Any] = {} if roles.own_times else {"time": _names(table, time) or False}
    options["recording"] = _names(table, roles.recording) or False
    if roles.time and (order := re.search("(day|month) first", roles.time.remark)):
        options["dayfirst"] = order[1] == "day"
    unfitted = [j for columns in roles.left.values() for j in columns if table.is_numeric(j)]
    unfitted += roles.time.columns if roles.time and not time else ()
    more = {"pivot": roles.pivot, "exclude": [*table.excluded, *unfitted]}
    return options | {name: _names(table, columns) for name, columns in more.items() if columns}


def _names(table: TableSchema, columns: Sequence[int]) -> list[str]:
    return [table.names[j] for j in columns]


def _left_out_note(table: TableSchema, series: list[int], left: dict[str, list[int]]) -> list[Part]:
    summary = "; ".join(f"{listed(_names(table, js))} ({reason})" for reason, js in left.items())
    parts: list[Part] = [f"Left out: {summary}."] if left else []
    if "yes or no" in left:
        wanted = _names(table, sorted(series + left["yes or no"]))
        option = Option(columns=wanted if len(wanted) <= 12 else ...)
        parts += [" Yes and no count as 1 and 0 with ", option, "."]
    return parts


def _time_warnings(
    table: TableSchema, time: Timeline | None, recording: Sequence[int]
) -> list[Finding]:
    """Warn of a time column that cannot be parsed, or that was guessed from its values alone."""
    if (
        table.find_time
        and not time
        and (unread := _names(table, timeline.unparsed_time_columns(table)))
    ):
        text = f"{listed(unread)} gave no time, so the rows were taken in their order, as "
        text += "consecutive steps. Confirm it with "
        otherwise = ", or give its spelling with ", Option(date_format=...)
        return [Finding.of("times", (), text, Option(time=False), *otherwise)]
    if not time or not time.doubted:
        return []
    names, name = _names(table, time.columns), table.names[time.doubted[-1]]
    if len(names) == 1:
        parts: list[Part] = [f"{name!r} counts down, and the rows were kept in their order. "]
        parts += ["If it is the time, with the newest row first, pass ", Option(time=name)]
    elif table.given[time.doubted[-1]] or not is_dated(time.read(table.cells)):
        parts = [f"{name!r} goes round inside {names[0]!r}, and was taken for a finer time. "]
        parts += ["Confirm it with ", Option(time=names), ", or if it tells recordings apart pass "]
        parts.append(Option(recording=[*_names(table, recording), name]))
    else:
        return []
    return [Finding.of("times", (), *parts)]


def _extra_times(
    table: TableSchema, time: Timeline | None, found: list[Timeline], dropped: list[int]
) -> list[Finding]:
    """Warn of other columns that look like time, and say where their dates differ."""
    if not (dropped := [j for j in dropped if table.given[j]]):
        return []
    parts: list[Part] = [f"left out {listed(_names(table, dropped))}, as more columns of times"]
    stamps = time.read(table.cells) if time else np.zeros(0)
    for line in found if is_dated(stamps) else ():
        if len(line.columns) == 1 and line.columns[0] in dropped:
            other = line.read(table.cells)
            if is_dated(other) and (differs := other != stamps).any():
                where = table.cells.where(int(differs.argmax()))
                parts.append(f". {table.names[line.columns[0]]!r} differs from the time on {where}")
                break
    parts += [". Confirm it with ", Option(exclude=_names(table, table.excluded + dropped))]
    parts += [", or see ", Option(time=...), " and ", Option(columns=...)]
    return [Finding.of("times", (), *parts)]


def _own_times(
    table: TableSchema, found: list[Timeline], series: list[int]
) -> tuple[tuple[Timeline, tuple[int, ...]], ...]:
    """Tie each series to one of several columns of dates: by name, or else by place."""
    lines = {line.columns[0]: line for line in found if len(line.columns) == 1}
    lines = {j: line for j, line in lines.items() if j not in {*table.labels, *table.excluded}}
    if len(lines) < 2:
        return ()
    stamps = {j: line.read(table.cells) for j, line in lines.items()}
    places = [j for j in sorted(lines) if is_dated(stamps[j]) and len(pd.unique(stamps[j])) > 2]
    if not places:
        # Numbers are times of one kind only if their names are alike, as t1 and t2 are.
        stems = {j: set(re.findall(r"[^\W\d]+", table.word(j))) for j in sorted(lines)}
        timely = [
            w for own in stems.values() for w in own if TIME.fullmatch(w) or COUNTER.fullmatch(w)
        ]
        places = [j for j in stems if timely and max(timely, key=timely.count) in stems[j]]
    if len(places) < 2:
        return ()
    marks = [{word for word in table.word(j).split() if not TIME.fullmatch(word)} for j in places]
    marks = [mark - set().union(*marks[:k], *marks[k + 1 :]) for k, mark in enumerate(marks)]
    for groups in (
        [[j for j in series if mark & set(table.word(j).split())] for mark in marks],
        [[j for j in series if a < j < b] for a, b in pairwise([*places, len(table.names)])],
        [[j for j in series if a < j < b] for a, b in pairwise([-1, *places])],
    ):
        if all(groups) and sorted(j for group in groups for j in group) == sorted(series):
            return tuple((lines[j], tuple(group)) for j, group in zip(places, groups, strict=True))
    return ()


def _best_timeline(table: TableSchema, found: list[Timeline]) -> Timeline | None:
    """Prefer the first timeline that tells rows apart; a row counter does not beat real dates."""
    counts = [len(pd.unique(line.read(table.cells))) for line in found]
    usable = [(line, count) for line, count in zip(found, counts, strict=True) if count > 1]
    if not usable:
        return None
    best, most = usable[0]
    # Timelines that extend the best one are tried first, so that a plain counter cannot beat them.
    for line, count in sorted(usable[1:], key=lambda pair: best.columns[0] not in pair[0].columns):
        finer = set(best.columns) < set(line.columns) and count > most
        coarse = 2 * most <= count and not _find_pivot(table, best)
        if finer or (coarse and not _find_recording(table, best, [], strict=True)):
            best, most = line, count
    return best


def _count_repeats(stamps: Stamps, codes: Ints) -> int:
    """Count the rows whose time has already occurred in their recording."""
    if ((codes[1:] > codes[:-1]) | ((codes[1:] == codes[:-1]) & (stamps[1:] > stamps[:-1]))).all():
        return 0
    known = ~np.isnan(stamps)
    count = int(pd.DataFrame({"id": codes[known], "time": stamps[known]}).duplicated().sum())
    # The hour that is repeated when daylight saving ends does not count as a repeat.
    autumn = 0 < count < len(stamps) / 4 and remove_dst(stamps[known], codes[known]) is not None
    return 0 if autumn else count


def _could_be_id(table: TableSchema, j: int) -> bool:
    if not table.is_numeric(j):
        return is_text(table.raw(j)) or pa.types.is_temporal(table.raw(j).type)
    with np.errstate(invalid="ignore"):
        return not table.is_empty(j) and not (table.numbers(j) % 1 > 0).any()


def _unassigned(table: TableSchema, taken: Sequence[int]) -> list[int]:
    used = {*taken, *table.recording, *filter(table.is_numeric, table.chosen)}
    return [j for j in table.in_search_order() if j not in used]


def _named_ids(table: TableSchema, taken: Sequence[int]) -> list[int]:
    named = [j for j in _unassigned(table, taken) if ID.fullmatch(table.word(j))]
    return [j for j in named if _groups_rows(table, j)]


def _groups_rows(table: TableSchema, j: int) -> bool:
    return _could_be_id(table, j) and 2 * (id_codes(table.cells, [j]).max() + 1) <= len(table.cells)


def _series_labels(table: TableSchema, taken: Sequence[int]) -> list[int]:
    """Find the columns that are named as labels of series. A "signal" of numbers is none."""
    return [
        j
        for j in _unassigned(table, taken)
        if SERIES.fullmatch(word := table.word(j))
        and (not table.is_numeric(j) or word.endswith(("id", "code")))
    ]


def _find_pivot(table: TableSchema, time: Timeline | None) -> list[int]:
    """Find columns such as "variable" or "ticker" that tell apart the rows which share a time."""
    if table.options.pivot is False:
        return []
    labels = _series_labels(table, time.columns if time else ())
    if not (labels := [j for j in labels if _groups_rows(table, j)]):
        return []
    if not time:
        values = [
            j for j in _unassigned(table, labels) if j not in table.labels and table.is_numeric(j)
        ]
        several = id_codes(table.cells, labels[:1]).any()
        return labels[:1] if len(values) == 1 and several else []
    stamps, pivot = time.read(table.cells), list[int]()
    for j in labels:
        before, after = (
            len(stamps) - _count_repeats(stamps, id_codes(table.cells, js))
            for js in (pivot, [*pivot, j])
        )
        pivot += [j] * (after >= 1.2 * before)
    return pivot


def _find_recording(
    table: TableSchema, time: Timeline | None, pivot: Sequence[int], *, strict: bool = False
) -> list[int]:
    """Find id columns: by name, or because they tell apart the rows that share a time.

    With `strict`, return only columns that do tell them apart.
    """
    cells, n = table.cells, len(table.cells)
    taken = [*(time.columns if time else ()), *pivot]
    free = _unassigned(table, taken)
    levels = [
        j for j in free if j in table.labels and len(table.labels) > 1 and _groups_rows(table, j)
    ]
    named = sorted({*levels, *_named_ids(table, taken)}, key=free.index)
    stamps = time.read(cells) if time else np.arange(n, dtype=float)

    def repeats(columns: Sequence[int]) -> int:
        return _count_repeats(stamps, id_codes(cells, [*pivot, *columns]))

    if pivot:
        # An id that only restates the series' name, such as its code, is not a recording.
        count = id_codes(cells, pivot).max()
        named = [j for j in named if id_codes(cells, [*pivot, j]).max() > count]
    shared = repeats([]) if time else 0
    # Without repeated times, ids count only if they come in long runs.
    in_runs = [j for j in named if 3 * (1 + np.count_nonzero(np.diff(id_codes(cells, [j])))) <= n]
    if not shared and not in_runs and named and is_dated(stamps) and regularity(stamps) < 0.8:
        # People who answer at times of their own are interleaved in a file sorted by time.
        series = predictability.scores(table, [*taken, *named])
        in_runs = [
            j for j in named if predictability.tells_series_apart(series, id_codes(cells, [j]))
        ]
    if not shared:
        return [] if strict else in_runs
    for columns in (in_runs, *([j] for j in named), named):
        if columns and not repeats(columns):
            return columns
    if 4 * shared >= n:
        crowd = pd.Series(stamps).value_counts().max()
        few = [
            j
            for j in sorted(free, key=table.is_numeric)
            if _could_be_id(table, j)
            and id_codes(cells, [j]).max() < (crowd if table.is_numeric(j) else 2 * crowd)
        ]
        worded = [j for j in few if not table.is_numeric(j) or is_label(table.word(j))][:6]
        for columns in (*([j] for j in few), *map(list, combinations(worded, 2))):
            if not repeats(columns):
                return columns
    return [] if strict else in_runs


def _ids_naming_series(
    table: TableSchema, recording: Sequence[int], time: Timeline | None, values: Sequence[int]
) -> list[int]:
    """Return the ids that name series, as is likely with one value column and shared times."""
    others = [j for j in recording if not REPEAT.fullmatch(table.word(j))]
    if table.options.pivot:
        return others or list(recording)
    bare = any(table.word(j) in ("value", "obs value") for j in values)
    if (len(values) > 1 and not bare) or not time:
        return []
    stamps = time.read(table.cells)
    calendar = is_dated(stamps) or are_years(stamps)
    # In the tables of statistical offices, a column called "subject" names the series.
    others = others or list(recording) * (bare and calendar)
    codes = id_codes(table.cells, sorted({*recording} - {*others}))
    if 4 * _count_repeats(stamps, codes) < len(stamps):
        return []
    # A column called just "id", with times that are not dates, usually numbers participants.
    named = [j for j in others if table.given[j] or not table.is_numeric(j)]
    return [j for j in named if table.word(j) != "id" or calendar]


def may_be_long(table: TableSchema, roles: Roles) -> bool:
    """Say whether what looks like recordings in the first rows may prove to be different series."""
    if table.options.pivot is False or not table.find_recording:
        return False
    free = _unassigned(table, [*roles.series, *(roles.time.columns if roles.time else ())])
    others = [j for j in free if table.given[j] and not REPEAT.fullmatch(table.word(j))]
    fixed = structure.constant_within(
        table, roles.series, id_codes(table.cells, others), apart=False
    )
    return bool(_series_labels(table, ()) or (len(roles.series) - len(fixed) == 1 and others))
