"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import Any

import numpy as np
import openpyxl
from openpyxl.utils import get_column_letter

from cvxdag.core.arrays import Ints
from cvxdag.core.findings import Finding, Option, Part, refusal
from cvxdag.core.memory import require_memory
from cvxdag.core.text import listed, suggestion
from cvxdag.data.formats import layout
from cvxdag.data.formats.files import File
from cvxdag.data.formats.headers import is_blank
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.tables.table import Cells, Table, from_objects
from cvxdag.errors import InputError

# The slower ways to load a workbook are used only if its XML matches these patterns.
_UNCALCULATED = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^>]*/>)\s*(?!<(?:\w+:)?v>[^<])")
_MERGED_DOWN = re.compile(rb'mergeCell ref="[A-Z]+(\d+):[A-Z]+(?!\1")\d')


class _Formula(str):
    """The text of a formula whose value the file does not hold."""


@dataclass(frozen=True)
class _Sheet:
    """A worksheet, and the same with formulas in place of their values if that is needed."""

    values: Any
    formulas: Any = None

    def rows(self, options: ReadOptions, most: int | None = None) -> list[list[Any]]:
        """Return rows of equal length, from the first that is not skipped."""
        skip = options.skip_rows or 0
        rows = list(islice(self._read_cells(), most and skip + most))
        for span in getattr(self.values, "merged_cells", ()):
            # A cell that is merged down the rows stands for each of them.
            for row in rows[span.min_row : span.max_row]:
                row[span.min_col - 1] = rows[span.min_row - 1][span.min_col - 1]
        for row in rows:
            while row and row[-1] in (None, ""):
                row.pop()
        width = max(map(len, rows[skip:]), default=0)
        return [row + [None] * (width - len(row)) for row in rows[skip:]]

    def _read_cells(self) -> Iterator[list[Any]]:
        if self.formulas is None:
            yield from map(list, self.values.iter_rows(values_only=True))
            return
        both = zip(self.values.iter_rows(), self.formulas.iter_rows(), strict=False)
        for values, formulas in both:
            # A formula that was never calculated has the type "n". One that gave "" is text.
            yield [
                _Formula(getattr(own.value, "text", own.value))
                if own.data_type == "f" and cell.value is None and cell.data_type == "n"
                else cell.value
                for cell, own in zip(values, formulas, strict=False)
            ]


def _load_sheets(content: bytes, wanted: str | int | None) -> list[_Sheet]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [part for part in archive.infolist() if "worksheets/" in part.filename]
        size = sum(part.file_size for part in parts)
        require_memory(4 * size, "Reading the workbook", "Save it as CSV or Parquet.")
        pages = [archive.read(part) for part in parts]
    merged, unsaved = (any(map(kind.search, pages)) for kind in (_MERGED_DOWN, _UNCALCULATED))
    require_memory(12 * size * merged, "Reading merged cells", "Save the workbook as CSV.")
    books = []
    for values in [True] + [False] * unsaved:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=not merged, data_only=values)
        books.append(_select_sheets(book, wanted))
        for sheet in () if merged else books[-1]:
            # Some programs record a wrong size, which would cut the table short.
            sheet.reset_dimensions()
    return [_Sheet(*both) for both in zip(*books, strict=True)]


def workbook_table(file: File, options: ReadOptions) -> Table:
    """Read the named worksheet, or else the first one that holds a table."""
    # openpyxl warns of styles and extensions that it would lose on saving. The filter stays,
    # because restoring the old ones would undo what other threads have set meanwhile.
    warnings.filterwarnings(
        "ignore", category=UserWarning, module=r"openpyxl\.(reader|styles|worksheet\._reader)"
    )
    try:
        with file.open() as stream:
            sheets = _load_sheets(stream.read(), options.sheet)
    except (KeyError, OSError) as error:
        raise InputError(
            "This archive is not an xlsx workbook. Unpack it, or save it as xlsx or CSV."
        ) from error
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(f"The archive cannot be opened ({error}). Unpack it first.") from error
    pages, faults = [], []
    for sheet in sheets:
        head = [_row_as_text(row) for row in sheet.rows(options, layout.SAMPLE_ROWS)]
        try:
            found = layout.find_layout(head, options)
            pages.append((sheet, found, len(head) - found.start))
        except InputError as error:
            faults.append(f"Sheet {sheet.values.title!r}: {error}")
    if not pages:
        raise InputError(" ".join(faults[:3]) or "The workbook has no visible worksheet.")
    # A cover sheet may hold a few numbers, so take the first sheet with a table of some length.
    enough = min(max(rows for *_, rows in pages), 20)
    sheet, found = next((sheet, found) for sheet, found, rows in pages if rows >= enough)
    parts: list[Part] = [f"sheet {sheet.values.title!r}, {found.description}"]
    if others := [other.values.title for other, *_ in pages if other is not sheet]:
        parts += ["; ", Option(sheet=...), f" selects {listed(others)}"]
    cells = _read_cells(sheet, found, options)
    names = found.names + ("",) * (len(cells.columns) - len(found.names))
    return Table(names, cells, page=True, description=Finding.of("format", (), *parts))


def _select_sheets(book: Any, wanted: str | int | None) -> list[Any]:
    if wanted is None:
        return [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    titles = [sheet.title for sheet in book.worksheets]
    if wanted in titles:
        return [book[wanted]]
    if str(wanted).isdecimal() and int(wanted) < len(titles):
        return [book.worksheets[int(wanted)]]
    raise InputError(
        f"There is no sheet {wanted!r}, only {listed(titles)}.{suggestion(str(wanted), titles)}"
    )


def _row_as_text(row: list[Any]) -> list[str]:
    # A formula with no value is taken for a number, so that the table includes it.
    row = [0.5 if isinstance(x, _Formula) else x for x in row]
    return ["" if x is None else x.isoformat() if isinstance(x, date) else str(x) for x in row]


def _refuse_formulas(
    rows: list[list[Any]], numbers: Ints, names: Sequence[str], options: ReadOptions
) -> None:
    wanted = {*as_names(options.columns), *as_names(options.time), *as_names(options.recording)}
    for j, name in enumerate(names):
        row = next((i for i, row in enumerate(rows) if isinstance(row[j], _Formula)), None)
        # A column that starts with a date may be the time, though nobody asks for it.
        dated = isinstance(rows[0][j], date)
        unwanted = name in as_names(options.exclude) or (options.columns and name not in wanted)
        if row is not None and (dated or not unwanted):
            raise refusal(
                f"Cell {get_column_letter(j + 1)}{numbers[row]} holds the formula "
                f"{rows[row][j][:40]!r}, but the file holds no value for it. Open the workbook "
                "in a spreadsheet program and save it",
                *(", or leave the column out with ", Option(exclude=[name]))
                * (bool(name) and not dated),
                ".",
            )


def _fix_time(value: Any) -> Any:
    if isinstance(value, datetime | time):
        # Excel stores times as fractions of a day, which may fall just short of a whole second.
        moment = value if isinstance(value, datetime) else datetime.combine(date.min, value)
        if moment.microsecond >= 995_000:
            moment += timedelta(microseconds=1_000_000 - moment.microsecond)
        return moment if isinstance(value, datetime) else moment.time()
    return value.total_seconds() if isinstance(value, timedelta) else value


def _read_cells(sheet: _Sheet, found: layout.Layout, options: ReadOptions) -> Cells:
    rows = sheet.rows(options)[found.start :]
    shown, above = [_row_as_text(row) for row in rows], found.start + (options.skip_rows or 0)
    stop = layout.table_end(shown)
    end = stop - found.footer(shown[:stop])
    notes = layout.footer_note(shown[end:stop])
    if stop < len(rows):
        notes += (layout.second_table_note(shown[stop:], "row", above + stop),)
    keep_empty = options.empty_rows == "missing"
    kept = [i for i in range(end) if keep_empty or not is_blank(shown[i])]
    if len(kept) < end:
        notes += (layout.SKIPPED_EMPTY,)
    width = max([len(found.names), *map(len, rows[:1])])
    columns = {j: from_objects([_fix_time(rows[i][j]) for i in kept], "") for j in range(width)}
    numbers = np.array(kept, dtype=np.int64) + above + 1
    if sheet.formulas is not None and kept:
        _refuse_formulas([rows[i] for i in kept], numbers, found.names, options)
    return Cells(columns, numbers, "row {}", notes)
