"""Locating the table in a text file or worksheet: its titles, header, totals and footnotes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from cvxdag.core.findings import Finding, Option
from cvxdag.core.text import counted
from cvxdag.data.formats.headers import (
    Kind,
    Row,
    find_header_row,
    is_annotated,
    is_blank,
    is_comment,
    is_numeric_header,
    join_header_rows,
    kind_of,
)
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.tables.notation import tidy
from cvxdag.errors import InputError

SAMPLE_ROWS = 200
FOOTER_ROWS = 30
# The lines in which a second table must reach its first numbers.
TITLE_ROWS = 8

_SKIPPED = "Skipped empty rows inside the table. If they are steps, pass "
SKIPPED_EMPTY = Finding.of("empty rows", (), _SKIPPED, Option(empty_rows="missing"), ".")
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|mean|average|avg|median|min|max"
    r"|std|count|итого|合計|合计|总计)\s*:?"
)


@dataclass(frozen=True)
class Layout:
    """Where a table starts and what it holds.

    Attributes
    ----------
    names : tuple of str
        One for each column; empty if it has none.
    header : int or None
        The position of the row of names.
    start : int
        The position of the first row of data.
    numeric : tuple of int
        The columns of numbers or dates.
    """

    names: tuple[str, ...]
    header: int | None
    start: int
    numeric: tuple[int, ...]
    description: str

    def footer(self, rows: Sequence[Row]) -> int:
        """Count the last rows that are empty, totals or remarks."""
        count, remarks = 0, 0
        for row in reversed(rows):
            cells = [row[j] for j in self.numeric if j < len(row)]
            kinds = [kind_of(cell) for cell in cells]
            label = next((tidy(cell) for cell in row if cell.strip()), "")
            filled = sum(bool(cell.strip()) for cell in row)
            remark = Kind.VALUE not in kinds and kind_of(label) is Kind.TEXT
            # In a single column, a word among the numbers must be reported, not passed over.
            remark &= filled < len(self.names) or label.startswith(("```", "source", "note"))
            # A row with too few cells is a footnote if it is prose, or one cell above a footnote.
            if len(row) <= self.numeric[-1]:
                words = sum(kind_of(cell) is Kind.TEXT for cell in row)
                prose = words > max(1, filled / 2) and kind_of(label) is Kind.TEXT
                remark |= prose or (filled == 1 and remarks > 0 and len(self.numeric) > 2)
            remarks += remark
            # "Total" in a column of words may be an ordinary value, unless it leads the row.
            summary = _SUMMARY.fullmatch(label) and label in map(tidy, [row[0], *cells])
            if label and not (remark or is_comment(row) or summary):
                break
            count += 1
            if filled and count > FOOTER_ROWS:
                return 0
        return count


def footer_note(rows: Sequence[Row]) -> tuple[str, ...]:
    """Say what was left out below the table."""
    filled = [row for row in rows if not is_blank(row)]
    if not filled:
        return ()
    return (f"Left out {counted(len(filled), 'line')} below the table ({_quote(filled[0])}).",)


def _is_data(row: Row) -> bool:
    kinds = Counter(map(kind_of, row[:50]))
    return kinds[Kind.VALUE] >= max(1, kinds[Kind.TEXT]) and not is_comment(row)


def starts_table(rows: Sequence[Row]) -> bool:
    """Say whether the rows after an empty one are titles and a header, with numbers below them."""
    rows = [row for row in rows[: TITLE_ROWS + 2] if not is_blank(row) and not is_comment(row)]
    first = next((i for i, row in enumerate(rows) if _is_data(row)), 0)
    if not first or sum(map(_is_data, rows[first : first + 2])) < min(2, len(rows) - first):
        return False
    numbers = [j for j, cell in enumerate(rows[first]) if kind_of(cell) is Kind.VALUE]
    return any(
        2 * sum(j < len(row) and kind_of(row[j]) is Kind.TEXT for j in numbers) >= len(numbers) > 1
        and Kind.VALUE not in map(kind_of, row)
        for row in rows[:first]
    )


def table_end(rows: Sequence[Row], *, known: int = TITLE_ROWS) -> int:
    """Find the empty row above a second table, or else return the number of rows.

    `known` counts the data rows already seen. Fewer than `TITLE_ROWS` may be part of a preamble.
    """
    for i, row in enumerate(rows):
        if not is_blank(row):
            known = known if known >= TITLE_ROWS else (known + 1) * _is_data(row)
        elif known >= TITLE_ROWS and starts_table(rows[i : i + TITLE_ROWS + 2]):
            return i
    return len(rows)


def second_table_note(rest: Sequence[Row], place: str, above: int) -> Finding:
    """Say that only the first table was read. `above` counts the lines above the `rest`."""
    title = _quote(next(row for row in rest if not is_blank(row)))
    text = f"only the first table was read. Another follows {place} {above + 1} ({title}), "
    return Finding.of("second table", (), text, "and is read with ", Option(skip_rows=above + 1))


def _quote(row: Row) -> str:
    text = " ".join(cell.strip() for cell in row if cell.strip())
    return repr(text if len(text) <= 40 else text[:37] + "...")


def find_layout(rows: Sequence[Row], options: ReadOptions) -> Layout:
    """Find the header and the first row of data among the first rows of a page."""
    codes = set(map(tidy, as_names(options.missing)))
    rows = rows[: table_end(rows, known=0)]
    kinds = [
        [Kind.EMPTY if codes and tidy(cell) in codes else kind_of(cell) for cell in row]
        for row in rows
    ]
    body = [i for i, row in enumerate(kinds) if Kind.VALUE in row and not is_comment(rows[i])]
    if not body:
        fault = "it is empty" if all(map(is_blank, rows)) else "no row near the top has a number"
        raise InputError(f"There is no data: {fault}.")
    later = body[len(body) // 3 :]
    width = Counter(len(rows[i]) for i in later).most_common(1)[0][0]
    for row in kinds:
        row.extend([Kind.EMPTY] * (width - len(row)))
    columns = zip(*(kinds[i][:width] for i in later), strict=True)
    numeric = [j for j, own in enumerate(columns) if own.count(Kind.VALUE) > own.count(Kind.TEXT)]
    if not numeric:
        raise InputError("There is no data: no column holds numbers.")

    def count(i: int, kind: Kind) -> int:
        return sum(kinds[i][j] is kind for j in numeric)

    def is_data(i: int) -> bool:
        values = count(i, Kind.VALUE)
        return (
            len(rows[i]) > numeric[-1]
            and values > count(i, Kind.TEXT)
            and 2 * values >= len(numeric)
        )

    first = next((i for i in body if is_data(i)), body[0])
    above = [i for i in range(first) if not is_blank(rows[i])]
    header, how = None, "no header"
    if options.header and options.skip_rows is not None:
        header, how = [*above, first][0], "header"
    elif options.header is not False:
        leading = [rows[i][0] for i in body if i >= first]
        header, how = find_header_row(rows, above, numeric, width, leading), "header"
        below = [rows[i] for i in body if i > first and len(rows[i]) > numeric[-1]]
        if header is None and (options.header or is_numeric_header(rows[first], below, numeric)):
            header, how = first, "numeric header"

    if header is None:
        # Sparse first rows are data; a short row or one with words is a title.
        start = first
        for i in reversed(above):
            worded = count(i, Kind.TEXT) and not count(i, Kind.VALUE)
            title = worded and not is_annotated(rows[i], numeric)
            if len(rows[i]) < width or is_comment(rows[i]) or title:
                break
            start = i
        names, how, used = [""] * width, "no header", list[int]()
    else:
        after = range(header + 1, len(rows))
        data = (i for i in after if not is_comment(rows[i]))
        start = next(
            (i for i in data if count(i, Kind.VALUE) or is_annotated(rows[i], numeric)), len(rows)
        )
        names, used = join_header_rows(rows, header, start, numeric, width)
        how = f"header of {len(used)} rows" if len(used) > 1 else how
    skipped = [row for i, row in enumerate(rows[:start]) if i not in used and not is_blank(row)]
    if skipped:
        how += f", {counted(len(skipped), 'line')} above the data left out ({_quote(skipped[0])})"
    return Layout(tuple(names), header, start, tuple(numeric), how)
