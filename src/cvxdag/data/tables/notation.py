"""Parsing numbers: decimal and thousands marks, currencies, percentages and missing values."""

import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from math import nan

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.findings import Option, Part, refusal
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.tables.table import Cells, is_text, sample_cells

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "+nan", "nat", "<na>", "null", "none", "nil"}
    | {"missing", "nd", "n.d.", "\\n", "-", "--", "---", "–", "—", ".", "..", "...", ":", "?"}
    | {"#n/a", "#na", "#n/a n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
    | {"#nv", "#wert!", "#spill!", "#calc!", "1.#qnan", "1.#ind", "-1.#ind", "-1.#qnan"}
)
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "infinity": np.inf, "∞": np.inf}
_ANSWERS = {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "on": 1.0, "off": 0.0, "t": 1.0, "f": 0.0}
_CURRENCY = "$€£¥₹₩₽"
_COMMA_OR_TWO_POINTS = re.compile(r",\d|\.\d+\.")


def tidy(cell: str) -> str:
    """Reduce a cell to lower case, with ordinary digits, spaces and minus signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
        cell = re.sub("[\u200b\u200e\u200f\ufeff]", "", cell)
        cell = re.sub(r"^\s*–(?=[\d.,])", "-", cell)
    return cell.strip().strip("\0").casefold()


@cache
def _number_pattern(decimal: str, thousands: str | None) -> re.Pattern[str]:
    marks = " '" + ("," if decimal == "." else ".") if thousands is None else thousands
    point = re.escape(decimal)
    # Indian notation has groups of two digits before the last group of three.
    groups = [
        rf"[1-9]\d{{0,2}}(?:(?:{m}\d{{3}})*|(?:{m}\d\d)+){m}\d{{3}}" for m in map(re.escape, marks)
    ]
    whole = "|".join([r"\d+", *groups])
    return re.compile(rf"(?=\d|{point}\d)({whole})?(?:{point}(\d*))?(?:[ed]([-+]?\d+))?", re.ASCII)


def parse_number(cell: str, decimal: str = ".", thousands: str | None = None) -> float | None:
    """Return the number in a tidy cell, or None if it holds something else."""
    sign, power = "", 0
    if cell.startswith("(") and cell.endswith(")"):
        sign, cell = "-", cell[1:-1]
    cell = cell.strip(_CURRENCY + " ")
    if not sign and cell.startswith(("-", "+")):
        sign, cell = cell[0], cell[1:].lstrip(_CURRENCY + " ")
    elif not sign and cell.endswith("-"):
        sign, cell = "-", cell[:-1]
    if cell.endswith("%"):
        power, cell = -2, cell[:-1].rstrip()
    if cell in _WORDS:
        return -_WORDS[cell] if sign == "-" else _WORDS[cell]
    match = _number_pattern(decimal, thousands).fullmatch(cell)
    if not match or len(match[3] or "") > 6:
        return None
    whole = re.sub(r"\D", "", match[1] or "0")
    return float(f"{sign}{whole}.{match[2] or 0}e{int(match[3] or 0) + power}")


def any_number(cell: str) -> float | None:
    """Return the number in a raw cell, with either decimal mark."""
    number = parse_number(cell := tidy(cell))
    return parse_number(cell, ",") if number is None else number


def is_numeric(column: pa.Array) -> bool:
    """Say whether a column's type is one of real numbers."""
    kinds = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(kind(column.type) for kind in kinds) or pa.types.is_null(column.type)


def is_yes_or_no(column: pa.Array) -> bool:
    """Say whether most filled cells of a column are answers such as yes and no."""
    if not is_text(column):
        return False
    cells = [cell for cell in map(tidy, column.drop_null()[:50].to_pylist()) if cell not in MISSING]
    return 2 * sum(cell in _ANSWERS for cell in cells) > len(cells)


@dataclass(frozen=True)
class Notation:
    """How the numbers of one column are written. With `answers`, yes is 1 and no is 0."""

    decimal: str = "."
    thousands: str | None = None
    missing: tuple[str, ...] = ()
    answers: bool = False

    def convert(self, column: pa.Array) -> tuple[Floats, Mask]:
        """Return the values, NaN where there is none, and which cells hold something else."""
        stray = np.zeros(len(column), dtype=bool)
        if is_numeric(column):
            values = _floats(column)
        elif is_text(column):
            values, stray = self._from_text(column)
        else:
            values, stray = np.full(len(column), nan), np.asarray(column.is_valid())
        for code in self.missing:
            number = parse_number(code) if "," not in code else parse_number(code, self.decimal)
            if number is not None:
                # A code such as -999.9 is another number in single precision.
                with np.errstate(over="ignore"):
                    stored = float(np.float32(number)) if column.type == pa.float32() else number
                values = np.where(values == stored, nan, values)
        return values, stray

    def _from_text(self, column: pa.Array) -> tuple[Floats, Mask]:
        values, stray = np.full(len(column), nan), np.zeros(len(column), dtype=bool)
        if self.decimal == ".":
            with suppress(pa.ArrowInvalid):
                return _floats(column), stray
        # Arrow converts the plain numbers, so that slower Python sees only the other cells.
        trimmed = pc.ascii_trim_whitespace(column)
        pattern = rf"^-?\d+([{self.decimal}]\d+)?([eE][-+]?\d{{1,2}})?$"
        simple = pc.match_substring_regex(trimmed, pattern).fill_null(False)
        easy = np.asarray(simple)
        values[easy] = _floats(pc.replace_substring(trimmed.filter(simple), ",", "."))
        rest = trimmed.filter(pc.invert(simple)).fill_null("").dictionary_encode()
        words = (_ANSWERS if self.answers else {}) | dict.fromkeys([*MISSING, *self.missing], nan)
        numbers = [
            words[cell] if cell in words else parse_number(cell, self.decimal, self.thousands)
            for cell in map(tidy, rest.dictionary.to_pylist())
        ]
        codes = np.asarray(rest.indices)
        values[~easy] = np.array(numbers, dtype=float)[codes]
        stray[~easy] = np.array([number is None for number in numbers], dtype=bool)[codes]
        return values, stray

    def read(self, cells: Cells, j: int, name: str) -> Floats:
        """Return column `j` as numbers, or refuse its first stray cell."""
        values, stray = self.convert(cells.columns[j])
        if not stray.any():
            return values
        row, others = int(stray.argmax()), int(stray.sum()) - 1
        cell = str(cells.columns[j][row].as_py())
        if cell.strip() == name:
            raise refusal(
                f"Column {name!r}, {cells.where(row)}: the header comes again, as where files were "
                "put end to end. Remove that row, or pass the parts as separate files."
            )
        parts: list[Part] = [
            f"Column {name!r}, {cells.where(row)}: {cell[:40]!r} is not a number",
            f" (nor are {others:,} more)" * bool(others) + ". Correct it",
        ]
        if len(cells.columns) > 1:
            parts += [", leave the column out with ", Option(exclude=[name])]
        strays = cells.columns[j].filter(pa.array(stray))
        words = [str(word).strip() for word in strays.unique()[:4]]
        if any_number(cell) is not None:
            parts += [", or set ", Option(decimal=...), " and ", Option(thousands=...)]
            parts.append(f" (the decimal mark was {self.decimal!r})")
        elif len(words) < 4 and max(map(len, words)) <= 40 and not np.isnan(values).all():
            parts += [", or pass ", Option(missing=[*self.missing, *words])]
            parts.append(" if it stands for a missing value")
        raise refusal(*parts, ".")


def _floats(column: pa.Array) -> Floats:
    if pa.types.is_decimal(column.type):
        # Arrow's direct conversion does not round to the nearest double.
        column = column.cast(pa.string())
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    return column.to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class _DecimalEvidence:
    """The cells of a column that need a point, need a comma, or read either way."""

    point: int
    comma: int
    either: list[str]
    bare: bool


def _decimal_evidence(column: pa.Array) -> _DecimalEvidence:
    point, comma, either, bare = 0, 0, [], False
    for cell in map(tidy, sample_cells(column, 500).drop_null().to_pylist()):
        with_point, with_comma = parse_number(cell), parse_number(cell, ",")
        if with_point == with_comma:
            bare |= with_point is not None
        elif with_point is None or with_comma is None:
            point, comma = point + (with_comma is None), comma + (with_point is None)
        else:
            either.append(cell)
    return _DecimalEvidence(point, comma, either, bare)


def _may_have_decimal_comma(column: pa.Array) -> bool:
    """Say whether a cell has a comma before a digit, or two points among digits."""
    if len(column) < 200:
        # Arrow compiles its pattern at each call, which is most of the work for a short column.
        return bool(_COMMA_OR_TWO_POINTS.search(" ".join(filter(None, column.to_pylist()))))
    # Counting the marks in Arrow's buffer is several times quicker than the pattern.
    width = np.int64 if pa.types.is_large_string(column.type) else np.int32
    _, offsets, text = column.buffers()
    ends = np.frombuffer(offsets, width, len(column) + 1, column.offset * width().itemsize)
    text = np.frombuffer(text or b"", np.uint8)[ends[0] : ends[-1]]
    points = np.searchsorted(np.flatnonzero(text == ord(".")), ends - ends[0])
    if not (text == ord(",")).any() and np.diff(points).max() < 2:
        return False
    return bool(pc.any(pc.match_substring_regex(column, _COMMA_OR_TWO_POINTS.pattern)).as_py())


def choose_notations(
    cells: Cells, names: Mapping[int, str], delimiter: str, options: ReadOptions
) -> dict[int, Notation]:
    """Find the decimal mark of the named columns, and refuse to guess at 1,234 alone."""
    missing = tuple(map(tidy, as_names(options.missing)))
    thousands = options.thousands and (tidy(options.thousands) or " ")
    given = options.decimal or {",": ".", ".": ","}.get(thousands or "")
    marks = dict.fromkeys(names, given or ".")
    texts = {j: cells.columns[j] for j in names if is_text(cells.columns[j])}
    if given is None and (delimiter == ";" or any(map(_may_have_decimal_comma, texts.values()))):
        found = {j: _decimal_evidence(column) for j, column in texts.items()}
        lead = sum(clues.point - clues.comma for clues in found.values())
        for j, clues in found.items():
            if abs(clues.point - clues.comma) > len(clues.either):
                marks[j] = "." if clues.point > clues.comma else ","
            elif lead:
                marks[j] = "." if lead > 0 else ","
            elif clues.either:
                marks[j] = _mark_from_delimiter(clues, delimiter, names[j])
    return {j: Notation(mark, thousands, missing) for j, mark in marks.items()}


def _mark_from_delimiter(clues: _DecimalEvidence, delimiter: str, name: str) -> str:
    cell = clues.either[0]
    mark = "," if "," in cell else "."
    if delimiter == "," or (mark == "." and delimiter != ";"):
        return "."
    if delimiter == ";" and not clues.bare:
        return mark
    raise refusal(
        f"Column {name!r}: {cell!r} is ambiguous, as {mark!r} may mark decimals or thousands. ",
        *("Pass ", Option(decimal=mark), " or ", Option(thousands=mark), "."),
    )
