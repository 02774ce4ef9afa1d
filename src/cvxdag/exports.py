"""A graph as CSV, JSON, GraphML or DOT, and edge tables read back."""

import codecs
import csv
import io
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.atomic import PathLike
from cvxdag.core.checks import checked_count
from cvxdag.core.text import listed, suggestion
from cvxdag.data.dataset import require_unique
from cvxdag.errors import InputError
from cvxdag.graph.graph import Graph
from cvxdag.graph.writers import FORMATS, WRITERS, escaped
from cvxdag.results.result import Result

__all__ = ["FORMATS", "read_edges", "render"]

_Rows = Iterator[tuple[str, dict[str, Any]]]


def render(graph: Graph | Result, format: str) -> str:
    """Return a graph, or a result's graph, as text that ends with a line break.

    Parameters
    ----------
    graph : Graph or Result
    format : {"csv", "json", "graphml", "dot"}
    """
    if format not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {format!r}")
    return WRITERS[format]((graph.graph if isinstance(graph, Result) else graph)._tables())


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
    places = {name: j for j, name in enumerate(names)}
    try:
        text = _text(path)
        if text.lstrip()[:1] in ("{", "["):
            rows = _json_rows(text, needed)
        else:
            rows = _csv_rows(text, needed)
            places |= {escaped(name): j for j, name in enumerate(names)}
        B = np.zeros((lags + 1, len(names), len(names)))
        seen: dict[tuple[int, int, int], str] = {}
        for where, row in rows:
            cause, effect = (_place(row[end], places, names, where) for end in needed[:2])
            entry = (_lag(row.get("lag", 0), lags, where), cause, effect)
            if entry in seen:
                raise InputError(
                    f"The edge {names[cause]!r} -> {names[effect]!r} at lag {entry[0]} is given "
                    f"twice, in {seen[entry]} and {where}."
                )
            seen[entry], B[entry] = where, _number(row["weight"], "weight", where)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return B[0], B[1:]


def _text(path: PathLike) -> str:
    try:
        content = Path(path).expanduser().read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return content.decode("utf-16" if wide else "utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot be read: {error.strerror or error}.") from error
    except UnicodeError as error:
        raise InputError("This is not UTF-8 text. Save the edge table as UTF-8 CSV.") from error


def _require(found: Sequence[str], needed: list[str], where: str) -> None:
    absent = [column for column in needed if column not in found]
    if absent:
        raise InputError(
            f"An edge table has the columns {', '.join(needed)}, but {where} lacks "
            f"{listed(absent)}. It has {listed(name[:40] for name in found) or 'nothing'}."
        )


def _csv_rows(text: str, needed: list[str]) -> _Rows:
    first = text.lstrip("\r\n").partition("\n")[0]
    delimiter = max(",;\t", key=first.count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    filled = (cells for cells in reader if any(cells))
    try:
        header = [column.strip().lower() for column in next(filled, [])]
        _require(header, needed, "the first row")
        require_unique(column for column in header if column in (*needed, "lag"))
        for cells in filled:
            where = f"line {reader.line_num}"
            if len(cells) != len(header):
                raise InputError(
                    f"The header has {len(header)} cells, but {where} has {len(cells)}."
                )
            row = dict(zip(header, cells, strict=True))
            # Semicolons go with decimal commas.
            if delimiter == ";":
                row["weight"] = row["weight"].replace(",", ".")
            yield where, row
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} is not valid CSV: {error}.") from error


def _json_rows(text: str, needed: list[str]) -> _Rows:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid JSON: {error}.") from error
    edges = document.get("edges") if isinstance(document, dict) else document
    if not isinstance(edges, list) or not all(isinstance(edge, dict) for edge in edges):
        raise InputError('Expected a list of edges, or an object with such a list under "edges".')
    for number, edge in enumerate(edges, 1):
        row = {key.lower(): value for key, value in edge.items()}
        _require(list(row), needed, f"edge {number}")
        yield f"edge {number}", row


def _place(value: object, places: dict[str, int], names: Sequence[str], where: str) -> int:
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
