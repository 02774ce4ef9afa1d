"""Panels in wide form, with a row for each person and a column for each series and wave."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pyarrow as pa

from cvxdag.core.findings import Finding, Option
from cvxdag.core.text import listed
from cvxdag.data.tables import predictability
from cvxdag.data.tables.clock import is_dated
from cvxdag.data.tables.columns import TableSchema, id_codes
from cvxdag.data.tables.roles import Roles
from cvxdag.data.tables.table import Cells, Table, concatenate
from cvxdag.data.vocabulary import is_label, is_part_of_time

_MARK = r"(?P<mark>wave|welle|visit|time|week|day|year|[tw])"
_SPELLINGS = [
    re.compile(rf"(?i)(?P<stem>.*?\D)(?:[._ -]{_MARK}[._ ]?|[._ -]?)(?P<wave>\d{{1,4}})"),
    re.compile(rf"(?i){_MARK}[._ ]?(?P<wave>\d{{1,4}})[._ -](?P<stem>.+)"),
]


def _columns_by_wave(columns: TableSchema, roles: Roles) -> tuple[dict[str, dict[int, int]], bool]:
    """Group the series by stem and wave, and say whether the names show the numbers to be times."""
    stems: dict[str, dict[int, int]] = defaultdict(dict)
    timely = True
    for j in roles.series:
        matches = (spelling.fullmatch(columns.given[j]) for spelling in _SPELLINGS)
        if match := next(filter(None, matches), None):
            stems[match["stem"]][wave := int(match["wave"])] = j
            timely &= bool(match["mark"]) or 1900 <= wave < 2100
    return {stem: waves for stem, waves in stems.items() if len(waves) > 1}, timely


def lengthen(
    table: Table, columns: TableSchema, roles: Roles
) -> tuple[Table | None, Finding] | None:
    """Give each wave its own row, if the rows are people. If they only may be, just warn."""
    options, cells = columns.options, table.sample
    if table.stream or roles.recording or roles.pivot or options.pivot not in (None, True):
        return None
    stems, timely = _columns_by_wave(columns, roles)
    waves = sorted({wave for own in stems.values() for wave in own})
    filled = sum(map(len, stems.values()))
    if not stems or 2 * filled <= max(len(roles.series), len(stems) * len(waves)):
        return None
    time = roles.time.columns if roles.time else ()
    if (
        options.time is not None
        or columns.chosen
        or (roles.time and is_dated(roles.time.read(cells)))
    ):
        return None
    others = [
        j for j in range(len(table.names)) if j not in roles.series or is_label(columns.word(j))
    ]
    ids = [j for j in others if id_codes(cells, [j]).max() + 1 == len(cells)]
    ids.sort(key=lambda j: not is_label(columns.word(j)))
    named = any(is_label(columns.word(j)) for j in ids)
    if any(is_part_of_time(columns.word(j)) for j in time) or not (
        options.pivot or timely or (named and len(stems) > 1)
    ):
        return None
    some = listed([columns.names[j] for j in next(iter(stems.values())).values()], 2)
    people, steps = Option(pivot=True), Option(pivot=False)
    series = predictability.scores(columns, ids)
    ordered = predictability.gain(series[1:], series[:-1]) > 2 * predictability.DECISIVE
    if not options.pivot and (ordered or not timely):
        text = f"the columns {some} may be waves, with a row for each person, but the rows were "
        parts = (
            text,
            "taken as time. Confirm it with ",
            steps,
            ", or reshape the table with ",
            people,
        )
        return None, Finding.of("pivot", (), *parts)
    text = f"the columns {some} seem to be waves, so each row became a recording. Confirm it with "
    warning = Finding.of("pivot", (), text, people, ", or take the rows as time with ", steps)
    return _long_table(table, columns, stems, waves, ids), warning


def _long_table(
    table: Table,
    columns: TableSchema,
    stems: dict[str, dict[int, int]],
    waves: list[int],
    ids: list[int],
) -> Table:
    cells, spread = table.sample, {j for own in stems.values() for j in own.values()}
    row, wave = np.divmod(np.arange(len(cells) * len(waves)), len(waves))
    long = {columns.names[j]: cells.columns[j].take(row) for j in ids[:1]}
    long = long or {"recording": pa.array(row + 1)}
    long["wave" + "_" * ("wave" in long)] = pa.array(np.array(waves)[wave])
    for stem, own in stems.items():
        parts = [cells.columns[own[k]] if k in own else pa.nulls(len(cells)) for k in waves]
        long[stem + "_" * (stem in long)] = concatenate(parts).take(wave * len(cells) + row)
    for j, name in enumerate(columns.names):
        if j not in spread and j not in (*ids[:1], *columns.excluded):
            long[name + "_" * (name in long)] = cells.columns[j].take(row)
    sample = Cells(dict(enumerate(long.values())), cells.rows[row], cells.place, cells.notes)
    return replace(table, names=tuple(long), sample=sample, labels=frozenset(), page=False)
