"""Classifying the cells and rows of a text file or worksheet, before the table is located."""

import re
from collections.abc import Sequence
from enum import Enum
from functools import lru_cache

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
