"""What the cells and rows of a text file or worksheet hold, and which of them name the columns."""

import re
import unicodedata
from collections.abc import Sequence
from enum import Enum
from functools import lru_cache

import numpy as np

from cvxdag.data.tables.notation import MISSING, any_number, tidy

Row = Sequence[str]

_PLAIN_NUMBER = re.compile(r"-?[0-9]+([.,][0-9]+)?([eE][-+]?[0-9]{1,3})?")
_NUMBERED_NAME = re.compile(r"[a-z_]+[0-9]+")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{4}[- ]?[qmw:]\d\d?"
    rf"|\d+ days?,?(?= \d+:)|q\d[- ]\d{{4}}|(\d\d?[- ])?{_MONTH}[- ]\d+(,? \d+)?"
    r"|\d+:\d\d(:\d\d)?([.,]\d+)?( [ap]m)?)"
    r"([t ]\d+:\d\d[\d:.+\- zapmutc]*)?"
)
_INVISIBLE = re.compile(r"[\ufeff\u200b]|\x1b\[[\d;]*m")
_UNIT = re.compile(r"[(\[].*[)\]]|.*[%°/].*|-|[kmcµμn]?(m|g|s|v|w|pa|hz|wh)|k|h|usd|eur|units?")
# These words occur in sentences but not as names of series.
_FUNCTION_WORDS = re.compile(
    r"the|of|and|or|for|from|with|without|by|after|before|during|per|using|into|over|between"
    r"|in|on|at|to|is|are|was|were|this|these|each|all"
)


class Kind(Enum):
    """What a cell looks like."""

    EMPTY = 0
    VALUE = 1
    TEXT = 2


@lru_cache(maxsize=2**14)
def kind_of(cell: str) -> Kind:
    """Tell numbers and dates from missing values and from words."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return Kind.VALUE
    text = tidy(cell)
    if text in MISSING:
        return Kind.EMPTY
    if _NUMBERED_NAME.fullmatch(text):
        return Kind.TEXT
    return Kind.VALUE if any_number(cell) is not None or DATE.fullmatch(text) else Kind.TEXT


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


def is_annotated(row: Row, numeric: list[int]) -> bool:
    """Say whether the numeric columns of a row hold numbers with text, such as "about 6.4"."""
    cells = [row[j] for j in numeric if j < len(row)]
    pattern = r"(^|[\s<>~])[-+]?\d+[.,]\d+\W*$"
    return len(cells) == len(numeric) and all(re.search(pattern, cell) for cell in cells)


def _clean_names(row: Row, width: int) -> list[str]:
    """Return the names that a row holds, without the marks of a comment."""
    names = [unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)) for cell in row]
    names = [" ".join(name.split()) for name in names]
    if all(name.startswith("#") for name in names if name):
        names = [name.lstrip("# ") for name in names]
    elif is_comment(row) or names[0].startswith("#"):
        names[0] = names[0].lstrip("#% ")
    # A comment mark alone in the first cell is dropped, unless it heads a column of row numbers.
    if names and not names[0] and row[0].strip() and len(names) != width:
        del names[0]
    while len(names) > width and not names[-1]:
        names.pop()
    return names


def row_names(row: Row, width: int) -> list[str]:
    """Return a name for each column, empty where the row has none."""
    names = _clean_names(row, width)
    return names + [""] * (width - len(names))


def _is_prose(row: Row, width: int, first: list[str]) -> bool:
    """Say whether a comment line is prose, and not a header with one name for each column."""
    names = _clean_names(row, width)
    if len(names) != width or ":" in "".join(names) or "=" in names or names[-1].endswith("."):
        return True
    numbers = np.array([any_number(cell) for cell in first], dtype=float)
    if not names[0] and (len(numbers) < 2 or not (np.diff(numbers) == 1).all()):
        return True
    glue = [name for name in names[1:-1] if _FUNCTION_WORDS.fullmatch(name)]
    return bool(glue) and not {"in", "out"} <= set(names) and not {"on", "off"} <= set(names)


def find_header_row(
    rows: Sequence[Row], above: list[int], numeric: list[int], width: int, first: list[str]
) -> int | None:
    """Pick the row of names from titles, rows of groups and rows of units.

    `first` holds the first cell of each row of data.
    """
    best, best_score = None, 0.0
    needed = [j for j in numeric if j] or numeric
    # NumPy writes its header as a comment, so the last line may be one. Units may follow it.
    above = [i for i in above if "".join(rows[i]).strip("#%-= ")]
    last = above[-1:]
    if last and is_comment(rows[last[0]]) and not _is_prose(rows[last[0]], width, first):
        units = any(_UNIT.fullmatch(tidy(name)) for name in row_names(rows[last[0]], width))
        last = above[-2:] if units else last
    for i in [i for i in above if i in last or not is_comment(rows[i])][-5:]:
        names = row_names(rows[i], width)
        kinds = [kind_of(names[j]) for j in numeric]
        named = sum(bool(names[j]) for j in needed)
        remark = is_comment(rows[i]) and _is_prose(rows[i], width, first)
        # The AFNI imaging software starts every name with #, and its names are numbers.
        marked = len(rows[i]) > 1 and all(cell.startswith("#") for cell in rows[i])
        measured = any(
            kind is Kind.VALUE and not names[j].isdigit()
            for j, kind in zip(numeric, kinds, strict=True)
        )
        remark |= is_comment(rows[i]) and best is not None and rows[i][0].strip() != "#"
        if remark or measured or 2 * named < len(needed) or not (marked or Kind.TEXT in kinds):
            continue
        if names[0].startswith("```") or (best is not None and is_annotated(rows[i], numeric)):
            continue
        words = {
            name for name in names[:width] if name and (marked or kind_of(name) is not Kind.VALUE)
        }
        unit_words = sum(bool(_UNIT.fullmatch(tidy(word))) for word in words)
        score = len(words) - 0.5 * (2 * unit_words >= len(words)) - 0.25 * (len(names) > width)
        if score >= best_score:
            best, best_score = i, score
    return best


def join_header_rows(
    rows: Sequence[Row], header: int, start: int, numeric: Sequence[int], width: int
) -> tuple[list[str], list[int]]:
    """Join the levels of a header, as Close over AAA gives Close_AAA. Return the rows used too.

    Levels are joined where one alone repeats a name, or where pandas has written the name of its
    index on a row of its own below them.
    """
    names = row_names(rows[header], width)

    def is_level(i: int) -> bool:
        cells = row_names(rows[i], width)
        return not is_comment(rows[i]) and len(rows[i]) > 1 and any(cells[j] for j in numeric if j)

    top, bottom = header, header
    while top > 0 and is_level(top - 1):
        top -= 1
    while bottom + 1 < start and is_level(bottom + 1):
        bottom += 1
    below = row_names(rows[bottom + 1], width) if bottom + 1 < start else [""]
    labels = next((j for j, name in enumerate(below) if not name), 0)
    indexed = labels > 0 and is_blank(below[labels:]) and not is_comment(rows[bottom + 1])
    filled = [name for name in names if name]
    if top == bottom or not (indexed or len(set(filled)) < len(filled)):
        return names, [header]
    levels = [row_names(rows[i], width) for i in range(top, bottom + 1)]
    for level in levels[:-1]:
        # A name that spans several columns is written only over the first of them.
        for j in range(max(1, labels + 1), width):
            level[j] = level[j] or (level[j - 1] if levels[-1][j] else "")
    joined = ["_".join(dict.fromkeys(filter(None, parts))) for parts in zip(*levels, strict=False)]
    if indexed:
        joined[:labels] = below[:labels]
    return joined, list(range(top, bottom + 1 + indexed))


def is_numeric_header(row: Row, below: list[Row], numeric: list[int]) -> bool:
    """Say whether a first row of numbers is unlike the rows below, as 0, 1, 2 or 2019, 2020 is."""
    dated = [j for j in numeric if j < len(row) and DATE.fullmatch(tidy(row[j]))]
    if below and len(dated) > 1 and all(any_number(below[0][j]) is not None for j in dated):
        return True
    columns = [j for j in numeric if j < len(row) and any_number(row[j]) is not None]
    if not below or not columns or len({row[j] for j in columns}) < len(columns):
        return False
    labels = np.array([any_number(row[j]) for j in columns], dtype=float)
    body = np.array([[any_number(r[j]) for j in columns] for r in below], dtype=float)
    whole = all(row[j].strip().isdigit() for j in columns)
    # Equally spaced years are a header, even with very few rows below them.
    years = whole and len(labels) > 4 and 1600 <= labels.min() < labels.max() < 2200
    if years and not np.diff(labels, 2).any() and np.diff(body[0], 2).any():
        return True
    if len(below) < 3:
        return False
    rising = len(labels) > 2 and bool((np.diff(labels) > 0).all())
    counting = whole and bool((np.diff(labels) == 1).all()) and (len(labels) > 1 or labels[0] == 0)
    fractions = bool((np.nan_to_num(body, posinf=0, neginf=0) % 1 != 0).mean() > 0.5)
    worded = any(kind_of(row[j]) is Kind.TEXT for j in numeric if j < len(row))
    if counting and (fractions or len(labels) > 2 or worded or not row[0].strip()):
        # A row "0, 1" is data if its 0 is the start of an evenly spaced time column.
        clock = len(labels) < 3 and np.allclose(np.diff([labels[0], *body[:, 0]], 2), 0)
        return not clock
    if worded and whole and fractions:
        return True
    low, high = np.fmin.reduce(body), np.fmax.reduce(body)
    with np.errstate(invalid="ignore"):
        far = (labels > high + 3 * (high - low)) | (labels < low - 3 * (high - low))
    return (whole or rising) and bool(far.mean() > 0.5)
