"""From a table of cells to a dataset, held in memory or streamed."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cvxdag.core.findings import Finding, Option, Part, refusal
from cvxdag.core.memory import require_memory
from cvxdag.core.text import listed
from cvxdag.data.dataset import Dataset, default_names
from cvxdag.data.limits import SPARE_COLUMNS, check_width
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.preprocessing.outliers import warn_of_outliers
from cvxdag.data.recordings import selected
from cvxdag.data.tables import reshape
from cvxdag.data.tables.columns import TableSchema
from cvxdag.data.tables.grids import Grid
from cvxdag.data.tables.roles import Roles, assign_roles
from cvxdag.data.tables.rows import Rows, extract, one_or_all, ordered
from cvxdag.data.tables.streamed import streamed
from cvxdag.data.tables.table import Cells, Table
from cvxdag.errors import InputError


@dataclass(frozen=True)
class _Reading:
    """A table the right way up, with the use of its columns and what there is to say of it."""

    table: Table
    columns: TableSchema
    roles: Roles
    warnings: tuple[Finding, ...] = ()

    @classmethod
    def of(cls, table: Table, options: ReadOptions) -> "_Reading":
        if not len(table.sample) or not table.names:
            raise InputError("There is no data: the table is empty.")
        if options.transposed:
            table = _loaded(table)
            table = reshape.transposed(table, TableSchema(table, ReadOptions(decimal=".")))
            return cls.of(table, replace(options, transposed=False))
        if not options.columns:
            check_width(
                len(table.names),
                0 if table.stream else len(table.sample),
                spare=SPARE_COLUMNS + len(as_names(options.exclude)),
            )
        columns = TableSchema(table, options)
        if not table.stream and (full := reshape.filled_down(table, columns)):
            return cls.of(full, options)
        across = options.transposed is None and not columns.chosen and not columns.time
        if across and (dated := reshape.dated_names(table.names)):
            return cls._across(table, columns, dated)
        roles = assign_roles(columns, partial=table.stream is not None)
        check_width(len(roles.series), 0 if table.stream else len(table.sample))
        return cls(table, columns, roles)

    @classmethod
    def _across(cls, table: Table, columns: TableSchema, dated: list[int]) -> "_Reading":
        """Read a table whose columns are named by dates. Only labelled rows are surely series."""
        options, names = columns.options, listed([table.names[j] for j in dated], 2)
        others = sorted(set(range(len(table.names))) - set(dated))
        upright = None
        with suppress(InputError):
            upright = cls.of(table, replace(options, transposed=False))
        said: list[Part] = [f"the columns are named by dates ({names}), "]
        if upright and upright.roles.time and upright.roles.time.columns[0] in others:
            time = upright.roles.time.columns[0]
            if time not in columns.labels or not columns.is_numeric(time):
                said += ["but were kept as series, because the rows have a time. Confirm it with "]
                doubt = Finding.of("transposed", (), *said, Option(transposed=False))
                return replace(upright, warnings=(doubt,))
        if all(columns.is_numeric(j) for j in others):
            if upright and (table.stream or len(table.sample) > len(dated)):
                said += [
                    "but were kept as series, because the rows have no labels. Confirm it with "
                ]
                said += [
                    Option(transposed=False),
                    ", or turn the table with ",
                    Option(transposed=True),
                ]
                return replace(upright, warnings=(Finding.of("transposed", (), *said),))
            raise refusal(
                f"The columns are named by dates ({names}), so the table may be transposed. Pass ",
                *(Option(transposed=True), " if its rows are series, or else "),
                *(Option(transposed=False), "."),
            )
        said += ["so the table was transposed. Confirm it with ", Option(transposed=True)]
        said += [", or keep the columns as series with ", Option(transposed=False)] * bool(upright)
        turned = cls.of(table, replace(options, transposed=True))
        return replace(turned, warnings=(Finding.of("transposed", (), *said),))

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
            return self._aligned(row)
        rows = self._unfolded(extract(columns, roles, page=self.table.page))
        doubts = rows.warnings
        if roles.pivot:
            by = [columns.names[j] for j in roles.pivot]
            rows, ids = reshape.pivoted(rows), [*rows.keys.recording, *by]
            note = f"Pivoted into {len(rows.names):,} series, named by {listed(by)}."
            doubt = Finding.of(
                "pivot",
                (),
                f"the table was pivoted, as {listed(by)} seems to name different series. ",
                "Confirm it with ",
                *(Option(pivot=one_or_all(by)), ", or if it names recordings pass "),
                Option(recording=one_or_all(ids)),
            )
            doubts += (doubt,) * (not options.pivot)
            return replace(rows, notes=(*rows.notes, note), warnings=doubts)
        return rows

    def _unfolded(self, rows: Rows) -> Rows:
        """Make one series of a grid, such as that of years and months."""
        wanted = self.columns.options.pivot
        if wanted is False or self.columns.chosen:
            return rows
        if not (grid := Grid.of(rows)):
            if wanted is True and not rows.labels:
                raise refusal("No column names the series. Name it with ", Option(pivot=...), ".")
            return rows
        if wanted is True:
            return grid.unfolded(rows)
        return replace(grid.unfolded(rows) if grid.named else rows, warnings=(grid.doubt(rows),))

    def _aligned(self, row: int) -> Rows:
        columns, own = self.columns, self.roles.own_times
        parts = [
            extract(columns, replace(self.roles, time=line, series=series), page=False)
            for line, series in own
        ]
        titles = [columns.names[line.columns[0]] for line, _ in own]
        ties = "; ".join(
            f"{listed(p.names, 3)} by {t!r}" for p, t in zip(parts[:3], titles, strict=False)
        )
        doubt = Finding.of(
            "join",
            (),
            f"the columns of dates first differ on {columns.cells.where(row)}, so each series was "
            f"placed by its own ({ties}). To take each row as one time, pass ",
            Option(time=titles[0]),
        )
        rows = reshape.side_by_side(parts, [repr(title) for title in titles])
        return replace(rows, warnings=(doubt,))

    def remarks(self) -> tuple[str, tuple[Finding, ...]]:
        """Return the note on how the file was read, and the warnings on its cells."""
        columns, roles = self.columns, self.roles
        commas = any(columns.notation(j).decimal == "," for j in roles.series)
        how = self.table.description
        how = (
            Finding.of(
                "format",
                (),
                "Read as ",
                how,
                ", " * bool(how and commas),
                "decimal commas" * commas,
                ".",
            )
            if how or commas
            else ""
        )
        rest = [
            n for n in columns.cells.notes if isinstance(n, Finding) and n.code == "second table"
        ]
        return how, (*self.warnings, *roles.warnings, *rest)


def _loaded(table: Table) -> Table:
    """Hold a long table after all, because its rows must be sorted or matched."""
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


def split_names(options: ReadOptions, names: Sequence[str]) -> tuple[ReadOptions, ReadOptions]:
    """Part `columns` and `exclude` into those for these columns and those for new series."""
    wanted, unwanted = as_names(options.columns), as_names(options.exclude)
    known = {*names, *default_names(len(names)), *map(str, range(len(names))), "index"}
    known = known if not all(names) else set(names)
    early = set(wanted) <= known
    return (
        replace(
            options,
            columns=wanted or None if early else None,
            exclude=[n for n in unwanted if n in known],
        ),
        ReadOptions(
            columns=None if early else wanted, exclude=[n for n in unwanted if n not in known]
        ),
    )


def held_rows(table: Table, options: ReadOptions) -> Rows:
    """Read a whole table as rows that others can be matched with."""
    reading = _Reading.of(_loaded(table), options)
    rows, (how, warnings) = reading.rows(), reading.remarks()
    notes = (*[how] * bool(how), *rows.notes, *reading.roles.notes)
    return replace(rows, notes=notes, warnings=(*warnings, *rows.warnings))


def with_suspects(rows: Rows, options: ReadOptions) -> Dataset:
    """Put rows in order, and warn of values that look wrong."""
    odd = warn_of_outliers(rows.names, rows.values, rows.where, options)
    dataset = ordered(rows, options)
    return replace(dataset, warnings=(*dataset.warnings, *odd))


def assemble(table: Table, options: ReadOptions) -> Dataset:
    """Interpret the columns of a table and put its rows in order."""
    early, late = split_names(options, table.names)
    if late.columns or late.exclude:
        # The names may be those of series that a pivot or a transposition brings out.
        try:
            dataset = _assembled(table, early)
        except InputError:
            if options.pivot or options.transposed:
                raise
        else:
            if not set(dataset.names) <= set(table.names):
                return selected(dataset, late)
    return _assembled(table, options)


def _assembled(table: Table, options: ReadOptions) -> Dataset:
    reading = _Reading.of(table, options)
    columns, roles, stream = reading.columns, reading.roles, reading.table.stream
    if stream is None:
        dataset: Dataset | None = with_suspects(reading.rows(), options)
    elif roles.pivot or reading.misaligned is not None:
        dataset = None
    elif dataset := streamed(stream, columns, roles):
        first = np.array([columns.numbers(j) for j in roles.series]).T
        odd = warn_of_outliers(dataset.names, first, columns.cells.where, options)
        dataset = replace(dataset, warnings=(*dataset.warnings, *odd))
    if dataset is None:
        return _assembled(_loaded(table), options)
    names = dataset.names
    by_name = columns.chosen or columns.excluded or columns.time or columns.recording
    if not (by_name or roles.keys or roles.notes or any(columns.given[j] for j in roles.series)):
        # An empty margin left of an unnamed table does not count.
        names = default_names(len(names))
    how, warnings = reading.remarks()
    notes = [note for note in (how, *dataset.notes, *roles.notes) if note and note not in warnings]
    return replace(
        dataset, names=names, notes=tuple(notes), warnings=(*warnings, *dataset.warnings)
    )
