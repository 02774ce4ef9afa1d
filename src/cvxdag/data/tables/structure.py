"""The structure of a table's rows: columns that nest, as prompts do in days and days in people.

The outer columns name recordings, and those that count up inside one another are the time. If a
column could be either, its name decides, and else the reading that predicts the series better.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.caching import cached_property
from cvxdag.data.tables import predictability
from cvxdag.data.tables.clock import Stamps, are_years, is_dated, regularity
from cvxdag.data.tables.columns import TableSchema, id_codes
from cvxdag.data.tables.nested import PARTS, read_part
from cvxdag.data.tables.table import is_text
from cvxdag.data.vocabulary import OCCASION, is_label, is_part_of_time

# This share of the rows may break a pattern, as a repeated or misplaced row does.
_SLIPS = 0.02
# Most columns show in this many rows that they are measurements.
_FIRST_ROWS = 300


@dataclass(frozen=True)
class Nesting:
    """The columns that place every row, each kind from the outermost in.

    `doubt` is a column that could also have the other role. `late` says that the ids are innermost.
    """

    recording: tuple[int, ...]
    time: tuple[int, ...]
    doubt: int | None = None
    late: bool = False


@dataclass(frozen=True, eq=False)
class _Key:
    """A column that may place rows. Its `values` are mere codes unless it is `ordered`."""

    column: int
    values: Floats
    ordered: bool = True
    dated: bool = False

    @cached_property
    def changes(self) -> Mask:
        return self.values[1:] != self.values[:-1]


def _key(table: TableSchema, j: int, stamps: Stamps | None) -> _Key | None:
    if stamps is not None:
        key = _Key(j, (stamps - stamps[0]) / np.timedelta64(1, "s"), dated=True)
    elif table.is_numeric(j):
        first = table.numbers(j)[:_FIRST_ROWS]
        if (np.abs(first - first.round()) > 0).any() and np.mean(first[1:] >= first[:-1]) < 0.7:
            return None
        key = _Key(j, table.numbers(j))
    elif (part := read_part(table, j)) and np.isfinite(values := part.read(table.cells)).all():
        key = _Key(j, values)
    elif is_text(table.raw(j)):
        key = _Key(j, id_codes(table.cells, [j]).astype(float), ordered=False)
    else:
        return None
    if 0 < np.isnan(key.values).mean() <= _SLIPS:
        # A few empty cells must not hide a column's role. They are refused later, by their line.
        key = replace(key, values=pd.Series(key.values).ffill().bfill().to_numpy())
    return key if np.isfinite(key.values).all() and key.changes.any() else None


def _runs(cuts: Mask) -> Ints:
    return np.append(0, np.cumsum(cuts))


def _count_distinct(*columns: np.ndarray) -> int:
    codes = pd.factorize(columns[0])[0]
    for column in columns[1:]:
        own, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return int(codes.max()) + 1


def _comes_in_blocks(values: Floats, cuts: Mask) -> bool:
    """Say whether no value comes back between two cuts, once another has followed it."""
    blocks = 1 + np.count_nonzero(cuts | (values[1:] != values[:-1]))
    return bool(_count_distinct(_runs(cuts), values) >= (1 - _SLIPS) * blocks)


def _counts_up(key: _Key, cuts: Mask) -> bool:
    """Say whether a column rises between the cuts as a counter does, unlike a running total."""
    moves = np.diff(key.values)[~cuts & key.changes]
    if not key.ordered or not len(moves) or np.mean(moves < 0) > _SLIPS:
        return False
    if key.dated or np.mean(np.isclose(moves, moves[moves > 0].min())) >= 0.6:
        return True
    return bool(_count_distinct(key.values) <= 2 * np.bincount(_runs(cuts)[1:][key.changes]).max())


def _starts_again(key: _Key, cuts: Mask) -> bool:
    return _counts_up(key, cuts) and _recurs(key)


def _recurs(key: _Key) -> bool:
    return 2 * _count_distinct(key.values) <= len(key.values)


def _nested_keys(keys: Sequence[_Key], rows: int) -> list[_Key]:
    """Return columns that each cut up the blocks of the one before, down to single rows."""
    chain: list[_Key] = []
    cuts = np.zeros(rows - 1, dtype=bool)
    while (~cuts).mean() > _SLIPS:
        inner = [
            (np.count_nonzero(key.changes | cuts), place)
            for place, key in enumerate(keys)
            if (chain or key.changes.mean() < 2 / 3)
            and (key.changes & ~cuts).any()
            and _comes_in_blocks(key.values[:_FIRST_ROWS], cuts[: _FIRST_ROWS - 1])
        ]
        inner = [(size, k) for size, k in inner if _comes_in_blocks(keys[k].values, cuts)]
        # A counter that starts again goes before a measurement that happens not to repeat.
        again = [(size, k) for size, k in inner if chain and _starts_again(keys[k], cuts)]
        # So does a label that places every row and comes back in each block, as a firm's id does.
        labels = [(size, k) for size, k in inner if size == rows - 1 and _recurs(keys[k])]
        inner = again or labels or inner
        blocks = min(inner, default=(0, 0))[0]
        if not again and 2 * blocks < rows:
            # Neighbours may share an age, which then cuts the rows a little less than their ids do.
            own = keys[min(inner)[1]].changes if inner else cuts
            blocks = max(
                (
                    n
                    for n, k in inner
                    if 3 * n <= 4 * blocks and (keys[k].changes | cuts)[own].all()
                ),
                default=0,
            )
        tied = [keys[k] for size, k in inner if size == blocks]
        if tied and (~cuts & ~tied[0].changes).mean() <= _SLIPS:
            # The innermost column is the one that starts again most often.
            tied.sort(key=lambda key: (not _counts_up(key, cuts), _count_distinct(key.values)))
        else:
            # An id has more values than the age or the group that changes with it.
            tied.sort(key=lambda key: (-_count_distinct(key.values), key.dated and not chain))
        if not tied:
            return []
        chain.append(tied[0])
        cuts = cuts | tied[0].changes
    return _without_spare_keys(chain)


def _without_spare_keys(chain: list[_Key]) -> list[_Key]:
    """Drop the columns that the rest place every row without, such as a group of people."""
    placed = _count_distinct(*(key.values for key in chain))
    for key in chain[-2::-1]:
        rest = [other for other in chain if other is not key]
        inner = chain[chain.index(key) + 1]
        spare = _count_distinct(*(other.values for other in rest)) == placed
        reasons = _restarts, _interleaves, _changes_at_gaps, _wraps_in_years
        if spare and not any(keeps(key, inner) for keeps in reasons):
            chain = rest
    return chain


def _restarts(outer: _Key, inner: _Key) -> bool:
    """Say whether `outer` has each value in one block, and `inner` goes back with some of them."""
    whole = np.zeros_like(outer.changes)
    back = (np.diff(inner.values)[outer.changes] < 0).sum() > 1
    return bool(
        back and _comes_in_blocks(outer.values, whole) and not _comes_in_blocks(inner.values, whole)
    )


def _changes_at_gaps(outer: _Key, inner: _Key) -> bool:
    """Say whether a new code begins at the longest gaps in the dates, as when people take turns."""
    moves, whole = np.diff(inner.values), np.zeros_like(outer.changes)
    coded = not outer.dated and not (outer.values % 1).any() and not are_years(outer.values)
    if not (inner.dated and coded and outer.changes.sum() > 2 and (~outer.changes).any()):
        return False
    apart = moves[outer.changes].min() > 1.5 * np.quantile(moves[~outer.changes], 1 - _SLIPS)
    return bool(apart and _comes_in_blocks(outer.values, whole))


def _wraps_in_years(outer: _Key, inner: _Key) -> bool:
    """Say whether a counter starts again with the year, as the months from October to March do."""
    yearly = are_years(outer.values) and set(np.diff(outer.values)) == {0, 1}
    return yearly and bool((np.diff(inner.values)[outer.changes] < 0).all())


def _interleaves(outer: _Key, inner: _Key) -> bool:
    """Say whether sorting by irregular time stamps would shuffle the blocks of `outer` together."""
    if not inner.dated or regularity(inner.values) > 0.8:
        return False
    if not _comes_in_blocks(outer.values, np.zeros_like(outer.changes)):
        return False
    shuffled = outer.values[np.argsort(inner.values, kind="stable")]
    return bool(np.count_nonzero(np.diff(shuffled)) > 2 * outer.changes.sum())


def _search_order(table: TableSchema, j: int) -> tuple[bool, bool, bool]:
    """Rank the columns that cut the rows alike: by their names, and then fractions last."""
    word, first = table.word(j), table.numbers(j)[:_FIRST_ROWS] if table.is_numeric(j) else 0
    return j not in table.recording + table.time, not is_label(word), bool(np.any(first % 1 > 0))


@np.errstate(invalid="ignore")
def find_nesting(
    table: TableSchema, dates: Mapping[int, Stamps], calendar: Collection[int]
) -> Nesting | None:
    """Find the recordings and the time in the order of the rows, if nested columns show them.

    `dates` holds the columns of dates. The `calendar` columns could spell dates together.
    """
    free = [j for j in table.in_search_order() if j not in table.chosen]
    keys = [key for j in free if len(table.cells) > 5 and (key := _key(table, j, dates.get(j)))]
    keys.sort(key=lambda key: _search_order(table, key.column))
    if len(keys) < 2 or len(chain := _nested_keys(keys, len(table.cells))) < 2:
        return None
    cuts = np.logical_or.accumulate([np.zeros_like(chain[0].changes), *(k.changes for k in chain)])
    if (~cuts[-2]).sum() < max(4, len(table.cells) / 4):
        # Measurements nest by chance in blocks of a row or two.
        return None
    timely = [_is_time(table, key, above) for key, above in zip(chain, cuts, strict=False)]
    columns, (outer, inner) = [key.column for key in chain], (chain[0], chain[-1])
    for j, is_time in zip(columns, timely, strict=True):
        # A part of a date that wraps round, as the hours of a gas day do, names no recordings.
        part = (j in calendar and j not in dates) or is_part_of_time(table.word(j))
        if is_time is False and part and not is_label(table.word(j)):
            return None
    series = predictability.scores(table, [*columns, *dates])
    doubt = None
    if not timely[0] and OCCASION.fullmatch(table.word(inner.column)):
        # A session or a trial of one row is a step in time.
        timely[-1] = inner.column not in table.recording and _counts_up(inner, cuts[-2])
    if timely[-1] is None and False not in timely:
        timely[-1] = not predictability.tells_series_apart(series, inner.values)
        doubt = inner.column if timely[0] or not timely[-1] else None
    if timely[-1] is False:
        # The rows are in the order of time, and the innermost column names the recordings.
        found = False not in timely[:-1] and _recurs(inner)
        return Nesting((inner.column,), tuple(columns[:-1]), doubt, late=True) if found else None
    if timely[0] is None and any(key.dated for key in chain):
        timely[0] = False
    if timely[0] is None and False not in timely:
        evidence = predictability.continuity(series, outer.changes)
        if abs(evidence) > predictability.DECISIVE:
            timely[0], doubt = evidence > 0, outer.column if evidence > 0 else None
        else:
            yearly = (
                len(chain) == 2 and are_years(outer.values) and inner.values.max() in PARTS["year"]
            )
            timely[0], doubt = all(j in calendar for j in columns) or yearly, outer.column
    split = max((k + 1 for k, is_time in enumerate(timely) if is_time is False), default=0)
    if True in timely[:split]:
        return None
    if split and timely[split] is None and split + 1 < len(chain):
        inside = ~cuts[split]
        evidence = predictability.continuity(series, chain[split].changes & inside, inside)
        doubt = columns[split] if evidence < -predictability.DECISIVE else doubt
    return Nesting(tuple(columns[:split]), tuple(columns[split:]), doubt)


def _is_time(table: TableSchema, key: _Key, cuts: Mask) -> bool | None:
    """Say whether a nested column is time, or None if it counts up and its name does not say."""
    word = table.word(key.column)
    if key.column in table.recording or not _counts_up(key, cuts):
        return False
    if key.column in table.time or key.dated or is_part_of_time(word):
        return True
    return False if is_label(word) else None


@np.errstate(invalid="ignore")
def counters(table: TableSchema, among: Sequence[int], recordings: Ints, days: Stamps) -> list[int]:
    """Return the columns that count the rows or the days of each recording, or a day's rows."""
    order = np.argsort(recordings, kind="stable")
    cuts = np.diff(recordings[order]) != 0
    nights = cuts | np.diff(days[order].astype("M8[D]")).astype(bool) if is_dated(days) else cuts
    found = []
    for j in filter(table.is_numeric, among):
        first = table.numbers(j)[:_FIRST_ROWS]
        if (first == first.round()).all():
            key = _Key(j, table.numbers(j)[order])
            # A count of events also rises by ones, but it rests, and not only until the next day.
            rising = [own for own in (cuts, nights) if _nearly_all(key.changes[~own])]
            daily = _nearly_all(key.changes[nights & ~cuts]) and not key.changes[~nights].any()
            found += [j] * any(_counts_up(key, own) for own in (*rising, *[cuts] * daily))
    return found


def parts_of_dates(table: TableSchema, among: Sequence[int], stamps: Stamps) -> list[int]:
    """Return the columns that restate the weekday, the month or another part of the dates."""
    if not is_dated(stamps) or np.isnat(stamps).any():
        return []
    rows = np.arange(0, len(stamps), len(stamps) // _FIRST_ROWS | 1)
    dates = pd.DatetimeIndex(stamps[rows])
    parts = np.array(
        [dates.day_of_week, (dates.day_of_week + 1) % 7, dates.month, dates.day, dates.hour]
    )
    parts = parts[[len(np.unique(part)) > 2 for part in parts]]
    return [
        j
        for j in (filter(table.is_numeric, among) if len(rows) >= 12 else ())
        if any((table.numbers(j)[rows] - parts == first).all(axis=1).any() for first in (0, 1))
    ]


@np.errstate(invalid="ignore")
def moves_by_ones(values: Floats) -> bool:
    """Say whether most of a column's first moves are 1, or most are -1, as a counter's are."""
    moves = np.diff(values[:_FIRST_ROWS])
    return len(moves) >= 24 and bool(
        max((moves == 1).sum(), (moves == -1).sum()) > 0.6 * len(moves)
    )


def _nearly_all(marks: Mask) -> bool:
    return len(marks) >= 12 and bool(marks.mean() >= 1 - _SLIPS)


def constant_within(
    table: TableSchema, among: Sequence[int], groups: Ints, *, apart: bool = True
) -> list[int]:
    """Return the columns that never change within a group. If `apart`, they must between groups."""
    order = np.argsort(groups, kind="stable")
    found = []
    for j in among if apart <= groups.max() < len(groups) / 2 else ():
        for rows in order[:_FIRST_ROWS], order:
            if table.is_numeric(j):
                values = table.numbers(j)[rows]
            else:
                cells = table.raw(j).take(rows)
                codes = cells.dictionary_encode().indices if is_text(cells) else None
                values = np.zeros(len(rows)) if codes is None else np.asarray(codes, dtype=float)
            known = ~np.isnan(values)
            changes = values[known][1:] != values[known][:-1]
            if (changes & (np.diff(groups[rows][known]) == 0)).any():
                break
        else:
            found += [j] * bool(changes.any() or not apart)
    return found
