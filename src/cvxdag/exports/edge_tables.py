"""Reading a CSV or JSON table of edges into W and A."""

import codecs
import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.atomic import PathLike, errors_naming
from cvxdag.core.checks import checked_count
from cvxdag.core.text import listed, suggestion
from cvxdag.data.dataset import require_unique
from cvxdag.errors import InputError
from cvxdag.graph.writers import escaped

# Where an edge stands in its file, such as "line 3", and its values by column.
_Row = tuple[str, dict[str, Any]]


def read_edges(path: PathLike, names: Sequence[str], lags: int) -> tuple[Floats, Floats]:
    """Read a CSV or JSON table with the columns cause, effect, lag and weight.

    Other columns are ignored, and lag may be absent if `lags` is 0. Cycles are not refused here.

    Parameters
    ----------
    path : path
    names : sequence of str
        The series, in the order of the matrices.
    lags : int
        The number of lags, P.

    Returns
    -------
    W, A : (N, N) and (P, N, N) arrays
        As [cause, effect].

    Raises
    ------
    InputError
        For an unknown name, a lag out of range, a weight that is no number, or an edge given twice.
    """
    lags = checked_count("lags", lags, 0)
    require_unique(names)
    needed = ["cause", "effect", *["lag"] * bool(lags), "weight"]
    with errors_naming(path):
        text = decode(Path(path).expanduser().read_bytes())
        if (document := parse_json(text)) is None:
            return edge_matrices(_csv_rows(text, needed), names, lags, escapes=True)
        return edge_matrices(numbered_rows(document["edges"], needed), names, lags)


def decode(content: bytes) -> str:
    """Decode UTF-8, or UTF-16 that has a byte order mark."""
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeError as error:
        raise InputError("This is not UTF-8 text. Save the edge table as UTF-8 CSV.") from error


def parse_json(text: str) -> dict[str, Any] | None:
    """Return an object with a list of records under "edges", or None if the text is not JSON."""
    if text.lstrip()[:1] not in ("{", "["):
        return None
    try:
        parsed = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid JSON: {error}.") from error
    document = parsed if isinstance(parsed, dict) else {"edges": parsed}
    edges = document.get("edges")
    if not isinstance(edges, list) or not all(isinstance(edge, dict) for edge in edges):
        raise InputError('Expected a list of edges, or an object with such a list under "edges".')
    return document


def edge_matrices(
    rows: Iterable[_Row], names: Sequence[str], lags: int, *, escapes: bool = False
) -> tuple[Floats, Floats]:
    """Check each row, and return W and A. With `escapes`, names may be as CSV exports have them."""
    places = {name: j for j, name in enumerate(names)}
    if escapes:
        places |= {escaped(name): j for j, name in enumerate(names)}
    weights = np.zeros((lags + 1, len(names), len(names)))
    seen: dict[tuple[int, int, int], str] = {}
    for where, row in rows:
        cause, effect = (_position(row[end], places, names, where) for end in ("cause", "effect"))
        entry = (_lag(row.get("lag", 0), lags, where), cause, effect)
        if entry in seen:
            raise InputError(
                f"The edge {names[cause]!r} -> {names[effect]!r} at lag {entry[0]} is given "
                f"twice, in {seen[entry]} and {where}."
            )
        seen[entry], weights[entry] = where, _number(row["weight"], "weight", where)
    return weights[0], weights[1:]


def _require_columns(found: Sequence[str], needed: Sequence[str], where: str) -> None:
    absent = [column for column in needed if column not in found]
    if absent:
        raise InputError(
            f"An edge table has the columns {', '.join(needed)}, but {where} lacks "
            f"{listed(absent)}. It has {listed(name[:40] for name in found) or 'nothing'}."
        )


def _csv_rows(text: str, needed: Sequence[str]) -> Iterator[_Row]:
    first = text.lstrip("\r\n").partition("\n")[0]
    delimiter = max(",;\t", key=first.count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    filled = (cells for cells in reader if any(cells))
    try:
        header = [column.strip().lower() for column in next(filled, [])]
        _require_columns(header, needed, "the first row")
        require_unique(column for column in header if column in (*needed, "lag"))
        for cells in filled:
            where = f"line {reader.line_num}"
            if len(cells) != len(header):
                raise InputError(
                    f"The header has {len(header)} cells, but {where} has {len(cells)}."
                )
            row = dict(zip(header, cells, strict=True))
            # Files that are separated by semicolons write decimals with a comma.
            if delimiter == ";":
                row["weight"] = row["weight"].replace(",", ".")
            yield where, row
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} is not valid CSV: {error}.") from error


def numbered_rows(edges: list[dict[str, Any]], needed: Sequence[str] = ()) -> Iterator[_Row]:
    """Label records as "edge 1", "edge 2" and so on, and check that each has the `needed` keys."""
    for number, edge in enumerate(edges, 1):
        row = {key.lower(): value for key, value in edge.items()}
        _require_columns(list(row), needed, f"edge {number}")
        yield f"edge {number}", row


def _position(value: object, places: dict[str, int], names: Sequence[str], where: str) -> int:
    name = str(value)
    for spelling in (name, name.strip()):
        if spelling in places:
            return places[spelling]
    raise InputError(
        f"In {where}, {name!r} is not among the series {listed(names)}.{suggestion(name, names)}"
    )


def _number(value: Any, column: str, where: str) -> float:
    try:
        number = math.nan if isinstance(value, bool) or "_" in str(value) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"In {where}, the {column} {value!r} is not a finite number.")
    return number


def _lag(value: object, lags: int, where: str) -> int:
    lag = _number(value, "lag", where)
    if not lag.is_integer() or not 0 <= lag <= lags:
        hint = " Count steps into the past as positive." if lag < 0 else ""
        raise InputError(
            f"In {where}, the lag is {lag:g}, but it must be a whole number from 0 to {lags}.{hint}"
        )
    return int(lag)
