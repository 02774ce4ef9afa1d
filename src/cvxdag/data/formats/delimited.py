"""CSV, TSV and whitespace tables."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from cvxdag.core.findings import Finding, Option, refusal
from cvxdag.core.text import counted
from cvxdag.data.formats import files
from cvxdag.data.formats.files import File, detect_encoding
from cvxdag.data.formats.headers import Kind, is_blank, is_comment, kind_of
from cvxdag.data.formats.layout import (
    FOOTER_ROWS,
    SAMPLE_ROWS,
    SKIPPED_EMPTY,
    TITLE_ROWS,
    Layout,
    find_layout,
    footer_note,
    second_table_note,
    starts_table,
)
from cvxdag.data.limits import MAX_SERIES, SPARE_COLUMNS, check_width
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.tables.table import Cells, Table
from cvxdag.errors import InputError

CHUNK_CHARACTERS = 8 * 2**20
# This is about fifty times the length of a line with the most series that can be fitted.
LONGEST_LINE = 16 * 2**20

# A table of one column is split at a character that no text holds.
_WHITESPACE, _ONE_COLUMN = " ", "\x1f"
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "whitespace"}
_DELIMITER_ALIASES = {"tab": "\t", "\\t": "\t", "whitespace": " ", "space": " ", "\\s+": " "}
_SAMPLE_CELLS = 5000
# An empty line or a title in words, perhaps with bare delimiters, that no number follows.
_TABLE_BREAK = re.compile(r"\n(?=[^\d\t,;|\n]*+[ \t,;|]*+\n(?![ \t\"]*+[-+.]?\d))")


class _Record(NamedTuple):
    line: int
    cells: list[str]


def _records(text: str, delimiter: str, line: int = 1) -> Iterator[_Record]:
    """Split text into rows, each with the line on which it starts."""
    lines: Iterator[str] = io.StringIO(text.replace("\0", "").rstrip("\x1a"))
    if delimiter == _WHITESPACE:
        lines = (" ".join(row.split()) + "\n" for row in lines)
    # A line of only white space is an empty row, unless it contains the delimiter.
    lines = (row if row.strip() or delimiter in row.strip(" ") else "\n" for row in lines)
    # A lone quotation mark in a comment must not swallow the lines after it.
    lines = (row.replace('"', "") if row[0] == "#" and row.count('"') % 2 else row for row in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 and sum(c.count("\n") for c in cells) > 20:
                raise csv.Error("a quotation mark is not closed")
            yield _Record(line + done, cells)
            done = reader.line_num
    except csv.Error as error:
        raise InputError(f"The row on line {line + done} cannot be split: {error}.") from error


def _guess_delimiter(text: str) -> str:
    """Choose the delimiter that splits most lines into equally many numbers and dates."""
    lines = [line[:2000] for line in text.split("\n") if re.search(r"\d", line[:2000])]
    lines = [line for line in lines if not line.startswith("#")] or lines
    lines = lines[len(lines) // 3 :][:40]
    top = next((line for line in text.split("\n") if line.strip() and line[0] != "#"), "")
    if lines and "," not in top and all(re.fullmatch(r"[-+]?\d+(,\d+)?\s*", x) for x in lines):
        return _ONE_COLUMN
    best, best_score = _ONE_COLUMN, 0.0
    for delimiter in _DELIMITERS:
        rows = [r.cells for line in lines for r in _records(line, delimiter) if r.cells]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if 2 * widths.total() <= len(rows):
            continue
        kinds = Counter(kind_of(cell) for row in rows if len(row) > 1 for cell in row)
        share = kinds[Kind.VALUE] / max(1, kinds[Kind.VALUE] + kinds[Kind.TEXT])
        cut_short = any(len(line) == 2000 for line in lines)
        score = share * (1 if cut_short else widths.most_common(1)[0][1] / len(rows))
        # Spaces also occur inside cells, so they win only if nearly every cell becomes a value and
        # they score clearly higher than the other delimiters.
        clearly_best = share >= 0.95 and score >= best_score + 0.1
        if delimiter == _WHITESPACE and best != _ONE_COLUMN and not clearly_best:
            continue
        if score > best_score * (1.2 if delimiter == "," else 1):
            best, best_score = delimiter, score
    return best


@dataclass(frozen=True)
class TextStream:
    """The rows of a text file below its header."""

    file: File
    encoding: str
    delimiter: str
    layout: Layout
    first_line: int
    options: ReadOptions

    def chunks(self, wanted: Collection[int]) -> Iterator[Cells]:
        """Yield the rows, some megabytes at a time."""
        line = self.first_line
        with self.file.text(self.encoding, strict=self.options.encoding is not None) as stream:
            for _ in islice(_lines(stream), line - 1):
                pass
            text = _read_lines(stream, line)
            while text:
                following = _read_lines(stream, line, text)
                # A short remainder joins the last chunk, so that a footer is seen whole.
                if len(following) < CHUNK_CHARACTERS:
                    text, following = text + following, ""
                rest: tuple[str, ...] = ()
                cut = len(text) if following else _footer_start(text)
                quick = self._parse_with_arrow(text[:cut], line, wanted)
                # Rows without an empty cell cannot be a second table's title, so skip searching
                # them.
                full = quick and not any(column.null_count for column in quick.columns.values())
                if found := self._second_table(text, following, line, cut if full else 0):
                    text, following, rest = text[: found[0]], "", (found[1],)
                    cut = _footer_start(text)
                    quick = self._parse_with_arrow(text[:cut], line, wanted)
                if cut:
                    yield quick or self._parse_by_line(text[:cut], line, wanted, last=False)
                    line += len(quick) if quick else text.count("\n", 0, cut)
                if not following:
                    cells = self._parse_by_line(text[cut:], line, wanted, last=True)
                    yield replace(cells, notes=cells.notes + rest)
                text = following

    def _second_table(
        self, text: str, following: str, line: int, start: int
    ) -> tuple[int, Finding] | None:
        """Find where the first table ends, if another begins in this text after `start`."""
        for match in _TABLE_BREAK.finditer(text, max(0, start - 1)):
            after = text[match.end() : match.end() + 2**16]
            after += following[: 2**16 - len(after)]
            lines = "\n".join(after.split("\n", TITLE_ROWS + 2)[: TITLE_ROWS + 2])
            with suppress(InputError):
                rows = [record.cells for record in _records(lines, self.delimiter)]
                # An empty line may also lie inside a quoted cell.
                lone = sum(map(bool, rows[0])) < 2 and not is_comment(rows[0])
                if lone and starts_table(rows) and text.count('"', 0, match.end()) % 2 == 0:
                    above = line - 1 + text.count("\n", 0, match.end())
                    return match.end(), second_table_note(rows, "line", above)
        return None

    def _parse_with_arrow(self, text: str, line: int, wanted: Collection[int]) -> Cells | None:
        """Parse text in which each line is a full row, or return None."""
        comments = any(mark in text and re.search(f"(?m)^ *{mark}", text) for mark in "#%")
        spaced_quotes = '"' in text and self.delimiter + ' "' in text
        if self.delimiter in (_WHITESPACE, _ONE_COLUMN) or comments or spaced_quotes:
            return None
        if not text or self.options.empty_rows == "skip" or not self.delimiter.isascii():
            return None
        lines = text.count("\n")
        names = [str(j) for j in range(len(self.layout.names))]
        content = text.encode()
        with suppress(pa.ArrowInvalid):
            table = pyarrow.csv.read_csv(
                pa.py_buffer(content),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(content) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=[names[j] for j in wanted],
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
            if len(table) == lines:
                columns = {j: table[names[j]].combine_chunks() for j in wanted}
                return Cells(columns, np.arange(line, line + lines), "line {}")
        return None

    def _parse_by_line(self, text: str, line: int, wanted: Collection[int], *, last: bool) -> Cells:
        records = list(_records(text, self.delimiter, line))
        width = len(self.layout.names)
        notes: list[str] = []
        if last:
            rows = [record.cells for record in records]
            end = len(rows) - self.layout.footer(rows)
            notes += footer_note(rows[end:])
            del records[end:]
        kept = []
        for record in records:
            cells = record.cells
            if is_comment(cells):
                notes.append("Left out comment lines inside the table.")
                continue
            if is_blank(cells):
                # A line of only delimiters is how programs save a row of missing values.
                rule = self.options.empty_rows or ("missing" if cells else "skip")
                if rule == "skip":
                    notes.append(SKIPPED_EMPTY)
                    continue
            elif len(cells) != width:
                self._check_ragged(record)
            cells.extend([""] * (width - len(cells)))
            kept.append(record)
        columns = {j: pa.array([r.cells[j] or None for r in kept], pa.string()) for j in wanted}
        numbers = np.array([record.line for record in kept], dtype=np.int64)
        return Cells(columns, numbers, "line {}", tuple(dict.fromkeys(notes)))

    def _check_ragged(self, record: _Record) -> None:
        """Refuse a row whose numbers may have slipped into other columns."""
        width, found = len(self.layout.names), len(record.cells)
        if found <= self.layout.numeric[-1] or not is_blank(record.cells[width:]):
            raise refusal(
                f"There {'is' if found == 1 else 'are'} {counted(found, 'cell')} on line "
                f"{record.line} ({self.delimiter.join(record.cells)[:40]!r}), but {width} in the "
                "other rows. Correct the line, or set ",
                *(Option(delimiter=...), " or ", Option(skip_rows=...), "."),
            )


def _long_line_error(line: int) -> InputError:
    return InputError(
        f"Line {line} is longer than {LONGEST_LINE:,} characters, which is the limit. A table has "
        "a line for each time step: check that the file has line ends, and is not transposed."
    )


def _lines(stream: IO[str]) -> Iterator[str]:
    """Yield the lines from the top of a file, without ever holding one that is too long."""
    for number, line in enumerate(iter(partial(stream.readline, LONGEST_LINE + 1), ""), 1):
        if len(line) > LONGEST_LINE:
            raise _long_line_error(number)
        yield line


def _read_lines(stream: IO[str], line: int, before: str = "") -> str:
    """Read a chunk of whole lines. It follows the text `before`, which starts on `line`."""
    text = stream.read(CHUNK_CHARACTERS)
    room = LONGEST_LINE - (len(text) - text.rfind("\n") - 1)
    if len(end := stream.readline(room + 1)) > room:
        raise _long_line_error(line + before.count("\n") + text.count("\n"))
    text += end
    if '"' in text and text.count('"') % 2:
        # The chunk may end inside a quoted cell.
        for more in islice(iter(partial(stream.readline, LONGEST_LINE), ""), 50):
            text += more
            if more.count('"') % 2:
                break
    return text


def _footer_start(text: str) -> int:
    """Return where the last lines begin, outside quotes and above any run of empty rows."""
    cut = len(text.rstrip("\n\t ,;|"))
    for _ in range(FOOTER_ROWS + 1):
        cut = max(0, text.rfind("\n", 0, cut))
    return 0 if not cut or text.count('"', cut) % 2 else cut + 1


def _first_lines(lines: Iterator[str]) -> list[str]:
    """Take a sample that reaches past any comments at the top."""
    head = []
    for line in lines:
        head.append(line)
        if not line.startswith(("#", "%")):
            break
    size = sum(map(len, head[-1:]))
    for count, line in enumerate(islice(lines, SAMPLE_ROWS - 1)):
        head.append(line)
        if (size := size + len(line)) > LONGEST_LINE and count >= 3:
            break
    return head


def _count_cells(line: str, delimiter: str) -> int:
    if delimiter == _WHITESPACE:
        return len(line.split())
    return (re.sub(r'"[^"]*"', "", line) if '"' in line else line).count(delimiter) + 1


def _given_delimiter(spelling: str) -> str:
    delimiter = _DELIMITER_ALIASES.get(spelling, spelling)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"delimiter must be one character, 'tab' or 'whitespace', not {spelling!r}."
        )
    return delimiter


def _allow_for_row_names(rows: list[list[str]], layout: Layout, delimiter: str) -> Layout:
    """Move the names right when the header has none for the first column, as R writes it."""
    width = len(layout.names)
    if layout.start and len(rows[layout.start - 1]) == width - 1 and layout.names[0]:
        filled = any(len(row) == width and row[-1].strip() for row in rows[layout.start :])
        if filled and not layout.names[-1]:
            first = [row[0] for row in rows[layout.start :] if len(row) == width]
            if any(re.fullmatch(r"[-+]?\d*[.,]\d+(e[-+]?\d+)?", cell) for cell in first):
                raise refusal(
                    f"The header has {width - 1} names for {width} columns "
                    f"(split at {delimiter!r}). Add the missing name, or pass ",
                    *(Option(header=False), "."),
                )
            return replace(layout, names=("", *layout.names[:-1]))
    return layout


def _allow_for_spaces_in_names(layout: Layout, header: str, rows: list[list[str]]) -> Layout:
    """Keep the spaces inside names, in a table whose columns are set apart by wider ones."""
    width = max(map(len, rows[layout.start :]), default=len(layout.names))
    if len(layout.names) <= width:
        return layout
    names = re.split(r"\s{2,}|\t", header.strip("# \t\n"))
    if len(names) != width:
        raise refusal(
            f"The header has {len(layout.names)} words for {width} columns. Put names with spaces "
            "in quotes, or pass ",
            *(Option(header=False), " if the line is a title."),
        )
    return replace(layout, names=tuple(names))


def text_table(file: File, options: ReadOptions) -> Table:
    """Work out how a text file is written, and read it or its first rows."""
    encoding = options.encoding or detect_encoding(file.start(2**16))
    try:
        codecs.lookup(encoding)
        "".encode(encoding)
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}.") from error
    line = 1 + (options.skip_rows or 0)
    with file.text(encoding, strict=options.encoding is not None) as stream:
        head = _first_lines(islice(_lines(stream), line - 1, None))
    if head and re.match(r"\s*(\{|\[\s*([\[{]|$)|<(\?xml|!doctype|html|table))", head[0], re.I):
        raise InputError("This is JSON, XML or HTML, not a table. Save it as CSV.")
    delimiter = None if options.delimiter is None else _given_delimiter(options.delimiter)
    if head and (declared := re.fullmatch(r'"?sep=(.)"?\n', head[0], re.I)):
        delimiter, head, line = delimiter or declared[1], head[1:], line + 1
    delimiter = delimiter or _guess_delimiter("".join(head))

    if options.columns is None and not options.transposed:
        spare = SPARE_COLUMNS + len(as_names(options.exclude))
        # Cells are counted before lines are split, as splitting takes far more time and memory.
        marks = [_count_cells(row, delimiter) for row in head if len(row) > MAX_SERIES]
        if 2 * len(marks) > len(head):
            whole = len(head) < SAMPLE_ROWS and sum(map(len, head)) <= LONGEST_LINE
            check_width(min(marks), (len(head) - 1) * whole, spare=spare)
    records = list(_records("".join(head), delimiter, line))
    widest = max((len(record.cells) for record in records), default=1)
    # The layout of a wide table is found from fewer rows, to bound the work.
    full = [i for i, record in enumerate(records) if 2 * len(record.cells) > widest]
    enough = max(12, _SAMPLE_CELLS // max(1, widest))
    rows = [record.cells for record in records[: full[enough] if len(full) > enough else None]]
    layout = _allow_for_row_names(rows, find_layout(rows, options), delimiter)
    if delimiter == _WHITESPACE and layout.header is not None:
        layout = _allow_for_spaces_in_names(layout, head[records[layout.header].line - line], rows)
    if layout.start == len(rows):
        raise InputError("There is no data below the header.")

    source = TextStream(file, encoding, delimiter, layout, records[layout.start].line, options)
    sample, size, long = [], 0, False
    for cells in source.chunks(range(len(layout.names))):
        sample.append(cells)
        size += sum(column.nbytes for column in cells.columns.values())
        if long := size > files.HELD_BYTES:
            break
    split = {**_DELIMITERS, _ONE_COLUMN: "one column"}.get(delimiter, repr(delimiter))
    guessed = options.encoding is None and not encoding.startswith("utf")
    return Table(
        layout.names,
        Cells.joined(sample),
        source if long else None,
        delimiter=delimiter,
        page=True,
        description=f"{encoding} text{' (a guess)' * guessed}, {split}, {layout.description}",
    )
