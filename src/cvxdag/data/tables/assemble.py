"""From one table of cells, or several that are joined on their times, to a dataset."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa

from cvxdag.core.findings import Finding, Option, Part, refusal
from cvxdag.core.memory import require_memory
from cvxdag.core.text import listed
from cvxdag.data.dataset import Dataset, default_names
from cvxdag.data.limits import SPARE_COLUMNS, check_width
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.preprocessing.outliers import warn_of_outliers
from cvxdag.data.recordings import merge_notes, select_series
from cvxdag.data.tables import categories, reshape, waves
from cvxdag.data.tables.columns import TableSchema
from cvxdag.data.tables.roles import Roles, assign_roles, explain_roles, pinning_options
from cvxdag.data.tables.rows import Rows, extract_rows, one_or_all, sort_into_dataset
from cvxdag.data.tables.streamed import stream_dataset
from cvxdag.data.tables.table import Cells, Table
from cvxdag.errors import InputError

Read = TypeVar("Read", Rows, Dataset)


@dataclass(frozen=True)
class _ParsedTable:
    """A table with time in its rows, the roles of its columns, and warnings about them."""

    table: Table
    columns: TableSchema
    roles: Roles
    warnings: tuple[Finding, ...] = ()
    # The option that states how the table was reshaped, if its columns are no longer the file's.
    reshaped: str = ""

    @classmethod
    def of(cls, table: Table, options: ReadOptions) -> "_ParsedTable":
        if not len(table.sample) or not table.names:
            raise InputError("There is no data: the table is empty.")
        if options.transposed:
            table = _load_whole(table)
            table = reshape.transpose(table, TableSchema(table, ReadOptions(decimal=".")))
            return replace(cls.of(table, replace(options, transposed=False)), reshaped="transposed")
        if indicators := categories.wanted_indicators(table, options):
            table = categories.with_indicators(_load_whole(table), indicators)
        known_rows = 0 if table.stream else len(table.sample)
        if not options.columns:
            spare = SPARE_COLUMNS + len(as_names(options.exclude))
            check_width(len(table.names), known_rows, spare=spare)
        columns = TableSchema(table, options)
        if not table.stream and (full := reshape.fill_down(table, columns)):
            return cls.of(full, options)
        across = options.transposed is None and not columns.chosen and not columns.time
        if across and (dated := reshape.date_named_columns(table.names)):
            return cls._of_date_columns(table, columns, dated)
        roles = assign_roles(columns, partial=table.stream is not None)
        if chosen := categories.chosen_categories(columns, roles):
            if table.stream:
                return cls.of(_load_whole(table), options)
            names = categories.indicator_names(table, options, chosen)
            return cls.of(table, replace(options, columns=names))
        check_width(len(roles.series), known_rows)
        if not (wide := waves.lengthen(table, columns, roles)):
            return cls(table, columns, roles)
        long, warning = wide
        if long is None:
            return cls(table, columns, roles, (warning,))
        keyed = replace(
            options, recording=long.names[0], time=long.names[1], pivot=False, exclude=None
        )
        return replace(
            cls.of(long, keyed), warnings=(warning,) * (not options.pivot), reshaped="pivot"
        )

    @classmethod
    def _of_date_columns(
        cls, table: Table, columns: TableSchema, dated: list[int]
    ) -> "_ParsedTable":
        """Read a table whose columns are named by dates. Only labelled rows are surely series."""
        options, names = columns.options, listed([table.names[j] for j in dated], 2)
        others = sorted(set(range(len(table.names))) - set(dated))
        upright = None
        with suppress(InputError):
            upright = cls.of(table, replace(options, transposed=False))
        parts: list[Part] = [f"the columns are named by dates ({names}), "]
        if upright and upright.roles.time and upright.roles.time.columns[0] in others:
            time = upright.roles.time.columns[0]
            if time not in columns.labels or not columns.is_numeric(time):
                parts += ["but were kept as series, because the rows have a time. Confirm it with "]
                warning = Finding.of("transposed", (), *parts, Option(transposed=False))
                return replace(upright, warnings=(warning,))
        if all(columns.is_numeric(j) for j in others):
            if upright and (table.stream or len(table.sample) > len(dated)):
                parts += ["but were kept as series, because the rows have no labels. "]
                parts += ["Confirm it with ", Option(transposed=False)]
                parts += [", or turn the table with ", Option(transposed=True)]
                return replace(upright, warnings=(Finding.of("transposed", (), *parts),))
            raise refusal(
                f"The columns are named by dates ({names}), so the table may be transposed. Pass ",
                *(Option(transposed=True), " if its rows are series, or else "),
                *(Option(transposed=False), "."),
            )
        parts += ["so the table was transposed. Confirm it with ", Option(transposed=True)]
        parts += [", or keep the columns as series with ", Option(transposed=False)] * bool(upright)
        turned = cls.of(table, replace(options, transposed=True))
        return replace(turned, warnings=(Finding.of("transposed", (), *parts),))

    @property
    def misaligned(self) -> int | None:
        """The first row in which the series' own dates differ."""
        stamps = [line.read(self.columns.cells) for line, _ in self.roles.own_times]
        if not stamps:
            return None
        differs = np.any([one != stamps[0] for one in stamps], axis=0)
        differs &= ~np.all([np.isnan(one) for one in stamps], axis=0)
        return int(differs.argmax()) if differs.any() else None

    def rows(self) -> Rows:
        """Convert a table that is held, and bring it to a column for each series."""
        columns, roles, options = self.columns, self.roles, self.columns.options
        if (row := self.misaligned) is not None:
            return self._align_own_times(row)
        rows = self._unfold_grid(extract_rows(columns, roles, page=self.table.page))
        if not roles.pivot:
            return rows
        by, warnings = [columns.names[j] for j in roles.pivot], rows.warnings
        if not options.pivot:
            parts: list[Part] = [f"the table was pivoted, as {listed(by)} seems to name different "]
            parts += ["series. Confirm it with ", Option(pivot=one_or_all(by))]
            ids = one_or_all([*rows.keys.recording, *by])
            parts += [", or if it names recordings pass ", Option(recording=ids)]
            warnings += (Finding.of("pivot", (), *parts),)
        rows = reshape.pivot_rows(rows)
        note = f"Pivoted into {len(rows.names):,} series, named by {listed(by)}."
        return replace(rows, notes=(*rows.notes, note), warnings=warnings)

    def _unfold_grid(self, rows: Rows) -> Rows:
        """Make one series of a grid, such as that of years and months."""
        wanted = self.columns.options.pivot
        if wanted is False or self.columns.chosen:
            return rows
        if not (grid := reshape.Grid.of(rows)):
            if wanted is True and not rows.labels:
                raise refusal("No column names the series. Name it with ", Option(pivot=...), ".")
            return rows
        if wanted is True:
            return grid.unfold(rows)
        return replace(grid.unfold(rows) if grid.named else rows, warnings=(grid.warning(rows),))

    def _align_own_times(self, row: int) -> Rows:
        columns, own = self.columns, self.roles.own_times
        parts = [
            extract_rows(columns, replace(self.roles, time=line, series=series), page=False)
            for line, series in own
        ]
        titles = [columns.names[line.columns[0]] for line, _ in own]
        ties = "; ".join(
            f"{listed(p.names, 3)} by {t!r}" for p, t in zip(parts[:3], titles, strict=False)
        )
        text = f"the columns of dates first differ on {columns.cells.where(row)}, so each series "
        text += f"was placed by its own ({ties}). To take each row as one time, pass "
        rows = reshape.align_on_time(parts, [repr(title) for title in titles])
        return replace(rows, warnings=(Finding.of("join", (), text, Option(time=titles[0])),))

    def remarks(self) -> tuple[str, tuple[Finding, ...]]:
        """Return the note on how the file was read, and the warnings on its cells."""
        columns, roles = self.columns, self.roles
        commas = any(columns.notation(j).decimal == "," for j in roles.series)
        how = self.table.description
        if how or commas:
            marks = ", " * bool(how and commas) + "decimal commas" * commas
            how = Finding.of("format", (), "Read as ", how, marks, ".")
        rest = [
            n for n in columns.cells.notes if isinstance(n, Finding) and n.code == "second table"
        ]
        moving = categories.moving_categories(columns, roles)
        return how, (*self.warnings, *roles.warnings, *rest, *moving)


def _load_whole(table: Table) -> Table:
    """Load a streamed table into memory, because its rows must be sorted or matched."""
    if table.stream is None:
        return table
    chunks, size = [], 0
    for cells in table.stream.chunks(range(len(table.names))):
        chunks.append(cells)
        size += sum(column.nbytes for column in cells.columns.values())
        require_memory(
            3 * size,
            "Sorting the rows",
            "Save them by recording, in time order, with a column for each series.",
        )
    return replace(table, sample=Cells.joined(chunks), stream=None)


def read_rows(table: Table, options: ReadOptions) -> Rows:
    """Read a whole table as rows that others can be matched with."""
    return _sparing_excluded(_to_rows, _load_whole(table), options)


def _sparing_excluded(
    convert: Callable[[Table, ReadOptions], Read], table: Table, options: ReadOptions
) -> Read:
    """Convert a table. An excluded column may serve as its time or id, unless that fails."""
    try:
        return convert(table, options)
    except InputError as error:
        asked = {
            name
            for own in (options.time, options.recording, options.pivot)
            for name in as_names(own)
        }
        unwanted = set(as_names(options.exclude)) - asked
        places = [j for j, name in enumerate(table.names) if (name or f"x{j}") in unwanted]
        if not places:
            raise
        cause = str(error).partition(". ")[0]
    table = _load_whole(table)
    blank = table.sample.columns | {j: pa.nulls(len(table.sample), pa.float64()) for j in places}
    read: Read = convert(replace(table, sample=replace(table.sample, columns=blank)), options)
    note = f"The excluded columns were not used to place the rows ({cause})."
    return replace(read, notes=(*read.notes, note))


def _to_rows(table: Table, options: ReadOptions) -> Rows:
    reading = _ParsedTable.of(table, options)
    rows, (how, warnings) = reading.rows(), reading.remarks()
    notes = (*[how] * bool(how), *rows.notes, *reading.roles.notes)
    return replace(rows, notes=notes, warnings=(*warnings, *rows.warnings))


def _to_checked_dataset(rows: Rows, options: ReadOptions) -> Dataset:
    """Put rows in order, and warn of values that look wrong."""
    outliers = warn_of_outliers(rows.names, rows.values, rows.where, options)
    dataset = sort_into_dataset(rows, options)
    return replace(dataset, warnings=(*dataset.warnings, *outliers))


def assemble(table: Table, options: ReadOptions) -> Dataset:
    """Interpret the columns of a table and put its rows in order."""
    known, wanted, unwanted = set(table.names), as_names(options.columns), as_names(options.exclude)
    known |= set(categories.wanted_indicators(table, options))
    if not all(table.names):
        known |= {*default_names(len(table.names)), *map(str, range(len(table.names))), "index"}
    late = ReadOptions(
        columns=None if set(wanted) <= known else wanted,
        exclude=[name for name in unwanted if name not in known],
    )
    if late.columns or late.exclude:
        # The names may be those of series that a pivot or a transposition brings out.
        excluded = [name for name in unwanted if name in known]
        early = replace(options, columns=None if late.columns else wanted or None, exclude=excluded)
        try:
            dataset = _sparing_excluded(_to_dataset, table, early)
        except InputError:
            if options.pivot or options.transposed:
                raise
        else:
            if not set(dataset.names) <= set(table.names):
                return select_series(dataset, late)
    return _sparing_excluded(_to_dataset, table, options)


def _to_dataset(table: Table, options: ReadOptions) -> Dataset:
    reading = _ParsedTable.of(table, options)
    columns, roles, stream = reading.columns, reading.roles, reading.table.stream
    if stream is None:
        dataset: Dataset | None = _to_checked_dataset(reading.rows(), columns.options)
    elif roles.pivot or reading.misaligned is not None:
        dataset = None
    elif dataset := stream_dataset(stream, columns, roles):
        first = np.array([columns.numbers(j) for j in roles.series]).T
        outliers = warn_of_outliers(dataset.names, first, columns.cells.where, options)
        dataset = replace(dataset, warnings=(*dataset.warnings, *outliers))
    if dataset is None:
        return _to_dataset(_load_whole(table), options)
    names = dataset.names
    by_name = columns.chosen or columns.excluded or columns.time or columns.recording
    if not (by_name or roles.keys or roles.notes or any(columns.given[j] for j in roles.series)):
        # Unnamed series are numbered from x0 even if empty columns stand to their left.
        names = default_names(len(names))
    how, warnings = reading.remarks()
    notes = [note for note in (how, *dataset.notes, *roles.notes) if note and note not in warnings]
    # The columns of a long table or a grid hold the values of series that have other names.
    explained = tuple(
        (name, "values" if role == "series" and name not in names else role, reason)
        for name, role, reason in explain_roles(columns, roles)
        if role != "series" or names is dataset.names
    )
    pinned = {reading.reshaped: True} if reading.reshaped else pinning_options(columns, roles)
    if not roles.pivot and len(names) < len(roles.series):
        pinned["pivot"] = True
    source = replace(dataset.source, roles=explained).pinning(pinned)
    warnings = (*warnings, *dataset.warnings)
    return replace(dataset, names=names, notes=tuple(notes), warnings=warnings, source=source)


def _short_labels(labels: Sequence[str]) -> list[str]:
    """Return the shortest part of each file's path that differs from file to file."""
    paths = [Path(label) for label in labels]
    for stems in (
        [path.name.partition(".")[0] for path in paths],
        [path.stem for path in paths],
        [path.parent.name for path in paths],
    ):
        if len(set(stems)) == len(stems) and all(stems):
            return [stem.replace("recording ", "") for stem in stems]
    return [str(number) for number in range(1, len(labels) + 1)]


def join_tables(parts: Sequence[Rows], labels: Sequence[str], options: ReadOptions) -> Dataset:
    """Put the series side by side. A name that several tables use gains that of its file."""
    for part, label in zip(parts, labels, strict=True):
        if not part.keys.time:
            raise refusal(
                f"{label} has no time to be joined on. Name it with ", Option(time=...), "."
            )
    every = [name for part in parts for name in part.names]
    if not options.join and len(set(every)) < len(every):
        raise InputError("Series of the same name are joined only on request.")
    named = [
        replace(part, names=tuple(f"{n}_{stem}" if every.count(n) > 1 else n for n in part.names))
        for part, stem in zip(parts, _short_labels(labels), strict=True)
    ]
    rows = reshape.align_on_time(named, labels)
    if not rows.ids:
        # Outside the stretch that all series cover, no window is complete.
        covered = np.flatnonzero(~np.isnan(rows.values).any(axis=1))
        rows = rows.take(np.arange(covered[0], covered[-1] + 1)) if len(covered) else rows
    notes = merge_notes([part.notes for part in parts], labels)
    notes.append(f"Joined {len(parts):,} tables on their times, over the stretch that all cover.")
    warnings = merge_notes([part.warnings for part in parts], labels)
    if not options.join:
        text = f"{listed(labels, 3)} hold different series, so they were joined on their times. "
        warnings.append(Finding.of("join", (), text, "Confirm it with ", Option(join=True)))
    joined = _to_checked_dataset(
        replace(rows, notes=tuple(notes), warnings=tuple(warnings)), options
    )
    return replace(joined, source=joined.source.pinning({"join": True}))
