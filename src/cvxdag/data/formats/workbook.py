"""Excel workbooks."""

import io
import warnings
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import Any

import numpy as np
import openpyxl

from cvxdag.core.text import listed, suggestion
from cvxdag.data.formats.files import File
from cvxdag.data.formats.layout import SAMPLE_ROWS, Layout, find_layout, footer_note, is_blank
from cvxdag.data.options import ReadOptions
from cvxdag.data.tables.table import Cells, Table, from_objects
from cvxdag.errors import InputError


@dataclass(frozen=True)
class _Page:
    """A worksheet that holds a table."""

    sheet: Any
    layout: Layout
    rows: int


def workbook_table(file: File, options: ReadOptions) -> Table:
    """Read the named worksheet, or else the first one that holds a table."""
    with file.open() as stream, warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            book = openpyxl.load_workbook(io.BytesIO(stream.read()), read_only=True, data_only=True)
        except (KeyError, OSError) as error:
            raise InputError(
                "This archive is not an xlsx workbook. Unpack it, or save it as xlsx or CSV."
            ) from error
        pages, faults = [], []
        for sheet in _sheets(book, options.sheet):
            # Some programs record a wrong size, which would cut the table short.
            sheet.reset_dimensions()
            head = [_shown(row) for row in _rows(sheet, options, SAMPLE_ROWS)]
            try:
                layout = find_layout(head, options)
                pages.append(_Page(sheet, layout, len(head) - layout.start))
            except InputError as error:
                faults.append(f"Sheet {sheet.title!r}: {error}")
        if not pages:
            raise InputError(" ".join(faults[:3]) or "The workbook has no visible worksheet.")
        # A cover sheet may hold a few numbers too.
        longest = max(page.rows for page in pages)
        page = next(page for page in pages if page.rows >= min(longest, 20))
        others = [other.sheet.title for other in pages if other is not page]
        description = f"sheet {page.sheet.title!r}, {page.layout.description}"
        if others:
            description += f"; sheet= selects {listed(others)}"
        cells = _cells(page, options)
    names = page.layout.names + ("",) * (len(cells.columns) - len(page.layout.names))
    return Table(names, cells, page=True, description=description)


def _sheets(book: Any, wanted: str | int | None) -> list[Any]:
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


def _rows(sheet: Any, options: ReadOptions, most: int | None = None) -> list[list[Any]]:
    skip = options.skip_rows or 0
    found = islice(sheet.iter_rows(values_only=True), skip, most and skip + most)
    rows = [list(row) for row in found]
    for row in rows:
        while row and row[-1] in (None, ""):
            row.pop()
    width = max(map(len, rows), default=0)
    return [row + [None] * (width - len(row)) for row in rows]


def _shown(row: list[Any]) -> list[str]:
    return ["" if x is None else x.isoformat() if isinstance(x, date) else str(x) for x in row]


def _stored(value: Any) -> Any:
    if isinstance(value, datetime | time):
        # A date is stored as a fraction of days, and filling down leaves it a little off.
        moment = value if isinstance(value, datetime) else datetime.combine(date.min, value)
        if moment.microsecond >= 995_000:
            moment += timedelta(microseconds=1_000_000 - moment.microsecond)
        return moment if isinstance(value, datetime) else moment.time()
    return value.total_seconds() if isinstance(value, timedelta) else value


def _cells(page: _Page, options: ReadOptions) -> Cells:
    start = page.layout.start
    rows = _rows(page.sheet, options)[start:]
    shown = [_shown(row) for row in rows]
    end = len(rows) - page.layout.footer(shown)
    notes = footer_note(shown[end:])
    keep_empty = options.empty_rows == "missing"
    kept = [i for i in range(end) if keep_empty or not is_blank(shown[i])]
    if len(kept) < end:
        notes += ("Skipped empty rows inside the table (see empty_rows=).",)
    width = max([len(page.layout.names), *map(len, rows[:1])])
    columns = {j: from_objects([_stored(rows[i][j]) for i in kept], "") for j in range(width)}
    numbers = np.array(kept, dtype=np.int64) + start + (options.skip_rows or 0) + 1
    return Cells(columns, numbers, "row {}", notes)
