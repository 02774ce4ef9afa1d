"""Finding the table on a page: titles above it, its header, and totals or notes below."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache

import numpy as np

from cvxdag.core.text import counted
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.tables.notation import MISSING, any_number, tidy
from cvxdag.errors import InputError

Row = Sequence[str]

SAMPLE_ROWS = 200
FOOTER_ROWS = 30

_PLAIN = re.compile(r"-?[0-9]+([.,][0-9]+)?([eE][-+]?[0-9]{1,3})?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{4}[- ]?[qmw:]\d\d?"
    rf"|\d+ days?,?(?= \d+:)|q\d[- ]\d{{4}}|(\d\d?[- ])?{_MONTH}[- ]\d+(,? \d+)?"
    r"|\d+:\d\d(:\d\d)?([.,]\d+)?( [ap]m)?)"
    r"([t ]\d+:\d\d[\d:.+\- zapmutc]*)?"
)
_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|mean|average|avg|median|min|max"
    r"|std|count|итого|合計|合计|总计)\s*:?"
)
_INVISIBLE = re.compile(r"[\ufeff\u200b]|\x1b\[[\d;]*m")
_UNIT = re.compile(r"[(\[].*[)\]]|.*[%°/].*|-|[kmcµμn]?(m|g|s|v|w|pa|hz|wh)|k|h|usd|eur|units?")


class Kind(Enum):
    """What a cell looks like."""

    EMPTY = 0
    VALUE = 1
    TEXT = 2


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    """Tell numbers and dates from missing values and from words."""
    if _PLAIN.fullmatch(cell):
        return Kind.VALUE
    cell = tidy(cell)
    if cell in MISSING:
        return Kind.EMPTY
    return Kind.VALUE if any_number(cell) is not None or _DATE.fullmatch(cell) else Kind.TEXT


def is_blank(row: Row) -> bool:
    """Say whether a row has nothing in any cell."""
    return not "".join(row).strip()


def is_comment(row: Row) -> bool:
    """Say whether a row is a comment, as "# units" is, and "#N/A,1" or "% change,x" is not."""
    if not row or not re.match(r"\s*[#%]", row[0]):
        return False
    if "#" not in row[0]:
        return row[0].strip() == "%" or is_blank(row[1:])
    bare = not re.match(r"\s*#+(\s|$)", row[0])
    if bare and kind_of(row[0]) is Kind.EMPTY:
        return False
    return not bare or Kind.VALUE not in map(kind_of, row[1:])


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
    valued : tuple of int
        The columns of numbers or dates.
    """

    names: tuple[str, ...]
    header: int | None
    start: int
    valued: tuple[int, ...]
    description: str

    def footer(self, rows: Sequence[Row]) -> int:
        """Count the last rows that are empty, totals or remarks."""
        count = 0
        for row in reversed(rows):
            cells = [row[j] for j in self.valued if j < len(row)]
            kinds = [kind_of(cell) for cell in cells]
            label = next((tidy(cell) for cell in row if cell.strip()), "")
            filled = sum(bool(cell.strip()) for cell in row)
            remark = Kind.VALUE not in kinds and kind_of(label) is Kind.TEXT
            # In a single column, a word among the numbers must be reported, not passed over.
            remark &= filled < len(self.names) or label.startswith(("```", "source", "note"))
            if label and not (remark or is_comment(row) or self._is_summary(row, label)):
                break
            count += 1
            if filled and count > FOOTER_ROWS:
                return 0
        return count

    def _is_summary(self, row: Row, label: str) -> bool:
        if not _SUMMARY.fullmatch(label):
            return False
        # "Total" in a column of words may be one of its ordinary values, unless it leads the row.
        return tidy(row[0]) == label or any(
            tidy(row[j]) == label for j in self.valued if j < len(row)
        )


def footer_note(rows: Sequence[Row]) -> tuple[str, ...]:
    """Say what was left out below the table."""
    filled = [row for row in rows if not is_blank(row)]
    if not filled:
        return ()
    return (f"Left out {counted(len(filled), 'line')} below the table ({_quote(filled[0])}).",)


def _quote(row: Row) -> str:
    text = " ".join(cell.strip() for cell in row if cell.strip())
    return repr(text if len(text) <= 40 else text[:37] + "...")


def find_layout(rows: Sequence[Row], options: ReadOptions) -> Layout:
    """Find the header and the first row of data among the first rows of a page."""
    codes = set(map(tidy, as_names(options.missing)))
    kinds = [[Kind.EMPTY if tidy(c) in codes else kind_of(c) for c in row] for row in rows]
    body = [i for i, row in enumerate(kinds) if Kind.VALUE in row and not is_comment(rows[i])]
    if not body:
        empty = all(map(is_blank, rows))
        raise InputError(
            "There is no data: "
            + ("it is empty." if empty else "no row near the top has a number.")
        )
    later = body[len(body) // 3 :]
    width = Counter(len(rows[i]) for i in later).most_common(1)[0][0]
    for row in kinds:
        row.extend([Kind.EMPTY] * (width - len(row)))
    tallies = [Counter(kinds[i][j] for i in later) for j in range(width)]
    valued = [j for j, tally in enumerate(tallies) if tally[Kind.VALUE] > tally[Kind.TEXT]]
    if not valued:
        raise InputError("There is no data: no column holds numbers.")

    def count(i: int, kind: Kind) -> int:
        return sum(kinds[i][j] is kind for j in valued)

    def is_data(i: int) -> bool:
        values = count(i, Kind.VALUE)
        return (
            len(rows[i]) > valued[-1] and values > count(i, Kind.TEXT) and 2 * values >= len(valued)
        )

    first = next((i for i in body if is_data(i)), body[0])
    above = [i for i in range(first) if not is_blank(rows[i])]
    header, how = None, "no header"
    if options.header and options.skip_rows is not None:
        header, how = [*above, first][0], "header"
    elif options.header is not False:
        header, how = _text_header(rows, above, valued, width), "header"
        below = [rows[i] for i in body if i > first and len(rows[i]) > valued[-1]]
        if header is None and (options.header or _is_numeric_header(rows[first], below, valued)):
            header, how = first, "numeric header"

    if header is None:
        # Sparse first rows are data; a short row or one with words is a title.
        start = first
        for i in reversed(above):
            if len(rows[i]) < width or is_comment(rows[i]):
                break
            if count(i, Kind.TEXT) and not count(i, Kind.VALUE) and not _spoilt(rows[i], valued):
                break
            start = i
        names, how = [""] * width, "no header"
    else:
        after = range(header + 1, len(rows))
        data = (i for i in after if not is_comment(rows[i]))
        start = next(
            (i for i in data if count(i, Kind.VALUE) or _spoilt(rows[i], valued)), len(rows)
        )
        names = _names(rows[header], width)
    skipped = [row for i, row in enumerate(rows[:start]) if i != header and not is_blank(row)]
    if skipped:
        how += f", {counted(len(skipped), 'line')} above the data left out ({_quote(skipped[0])})"
    return Layout(tuple(names), header, start, tuple(valued), how)


def _spoilt(row: Row, valued: list[int]) -> bool:
    """Say whether a row reads like measurements with something added, such as "about 6.4"."""
    cells = [row[j] for j in valued if j < len(row)]
    pattern = r"(^|[\s<>~])[-+]?\d+[.,]\d+\W*$"
    return len(cells) == len(valued) and all(re.search(pattern, cell) for cell in cells)


def _names(row: Row, width: int) -> list[str]:
    names = [unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)) for cell in row]
    names = [" ".join(name.split()) for name in names]
    if is_comment(row) and (len(names) > width or len(names[0]) > 1):
        names[0] = names[0].lstrip("#% ")
        if not names[0] and len(names) > width:
            del names[0]
    while len(names) > width and not names[-1]:
        names.pop()
    return names + [""] * (width - len(names))


def _text_header(
    rows: Sequence[Row], above: list[int], valued: list[int], width: int
) -> int | None:
    """Pick the row of names from titles, rows of groups and rows of units."""
    best, best_score = None, 0.0
    needed = [j for j in valued if j] or valued
    # NumPy writes its header as a comment, so the last line may be one.
    for i in [i for i in above if i == above[-1] or not is_comment(rows[i])][-5:]:
        names = _names(rows[i], width)
        kinds = [kind_of(names[j]) for j in valued]
        named = sum(bool(names[j]) for j in needed)
        remark = is_comment(rows[i]) and (len(names) != width or ":" in "".join(names))
        measured = any(
            kind is Kind.VALUE and not names[j].isdigit()
            for j, kind in zip(valued, kinds, strict=True)
        )
        remark |= is_comment(rows[i]) and best is not None and rows[i][0].strip() != "#"
        if remark or measured or 2 * named < len(needed) or Kind.TEXT not in kinds:
            continue
        if names[0].startswith("```") or (best is not None and _spoilt(rows[i], valued)):
            continue
        words = {name for name in names[:width] if name and kind_of(name) is not Kind.VALUE}
        units = sum(bool(_UNIT.fullmatch(tidy(word))) for word in words)
        score = len(words) - (0.5 if 2 * units >= len(words) else 0) - 0.25 * (len(names) > width)
        if score >= best_score:
            best, best_score = i, score
    return best


def _is_numeric_header(row: Row, below: list[Row], valued: list[int]) -> bool:
    """Say whether a first row of numbers is unlike the rows below, as 0, 1, 2 or 2019, 2020 is."""
    dated = [j for j in valued if j < len(row) and _DATE.fullmatch(tidy(row[j]))]
    if below and len(dated) > 1 and all(any_number(tidy(below[0][j])) is not None for j in dated):
        return True
    columns = [j for j in valued if j < len(row) and any_number(tidy(row[j])) is not None]
    if len(below) < 3 or not columns or len({row[j] for j in columns}) < len(columns):
        return False
    labels = np.array([any_number(tidy(row[j])) for j in columns], dtype=float)
    body = np.array([[any_number(tidy(r[j])) for j in columns] for r in below], dtype=float)
    whole = all(row[j].strip().isdigit() for j in columns)
    rising = len(labels) > 2 and bool((np.diff(labels) > 0).all())
    counting = whole and bool((np.diff(labels) == 1).all()) and (len(labels) > 1 or labels[0] == 0)
    fractions = bool((np.nan_to_num(body, posinf=0, neginf=0) % 1 != 0).mean() > 0.5)
    worded = any(kind_of(row[j]) is Kind.TEXT for j in valued if j < len(row))
    if counting and (fractions or len(labels) > 2 or worded or not row[0].strip()):
        # A clock at 0 beside a first value of 1 is no header.
        clock = len(labels) < 3 and np.allclose(np.diff([labels[0], *body[:, 0]], 2), 0)
        return not clock
    if worded and whole and fractions:
        return True
    low, high = np.fmin.reduce(body), np.fmax.reduce(body)
    with np.errstate(invalid="ignore"):
        far = (labels > high + 3 * (high - low)) | (labels < low - 3 * (high - low))
    return (whole or rising) and bool(far.mean() > 0.5)
