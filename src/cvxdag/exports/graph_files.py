"""Reading a graph from a saved result, from any tool's edge table, or from matrices."""

import csv
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.atomic import errors_naming
from cvxdag.core.text import counted, listed
from cvxdag.data.limits import MAX_LAGS
from cvxdag.errors import InputError
from cvxdag.exports import edge_tables
from cvxdag.results.result import Result, load

_END_COLUMNS = [("cause", "effect"), ("source", "target"), ("from", "to"), ("parent", "child")]
_WEIGHT_COLUMNS = ["weight", "coefficient", "effect"]


@dataclass(frozen=True, eq=False)
class LoadedGraph:
    """W (N, N) and A (P, N, N) in the data's order, and the saved result that held them, if any."""

    W: Floats
    A: Floats
    result: Result | None = None
    from_matrices: bool = False

    def transposed(self) -> "LoadedGraph":
        """Transpose matrices that were written as [effect, cause]."""
        if not self.from_matrices:
            raise ValueError("--transpose applies only to matrices: edges name their own direction")
        return replace(self, W=self.W.T, A=self.A.transpose(0, 2, 1))


def is_saved_result(path: str) -> bool:
    """Say whether a file is a saved result. A damaged one is known by its suffix."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            return "result.json" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return path.endswith(".cvxdag")


def read_graph(paths: Sequence[str], names: Sequence[str], lags: int | None) -> LoadedGraph:
    """Read one saved result or edge table, or W and then each A. Pad A with zeros to `lags`."""
    if lags is not None and not 0 <= lags <= MAX_LAGS:
        raise ValueError(f"--lags must be from 0 to {MAX_LAGS}, not {lags}")
    parts = [_read_file(path, names) for path in paths]
    found = parts[0]
    if len(parts) > 1:
        if not all(part.from_matrices for part in parts):
            raise InputError("--candidate can be repeated only for matrices: W, and then each A.")
        found = _from_matrices(np.concatenate([[part.W, *part.A] for part in parts]))
    if lags is None:
        return found
    if found.A[lags:].any():
        raise InputError(f"The candidate has edges at a lag beyond --lags {lags}.")
    return replace(
        found, A=np.pad(found.A[:lags], [(0, max(lags - len(found.A), 0)), (0, 0), (0, 0)])
    )


def _read_file(path: str, names: Sequence[str]) -> LoadedGraph:
    if is_saved_result(path):
        result = load(path)
        if set(result.names) != set(names):
            raise InputError(
                f"{path}: Its series are {listed(result.names)}, and the data has {listed(names)}."
            )
        order = [result.names.index(name) for name in names]
        return LoadedGraph(result.W[np.ix_(order, order)], result.A[:, order][:, :, order], result)
    with errors_naming(path):
        try:
            return _read_table(Path(path).expanduser(), names)
        except InputError:
            raise
        except (ValueError, EOFError, csv.Error, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"This is no edge table or matrix: {error}") from error


def _read_table(file: Path, names: Sequence[str]) -> LoadedGraph:
    content = file.read_bytes()
    if content.startswith((b"\x93NUMPY", b"PK")):
        return _from_matrices(_numpy_matrices(file, len(names)))
    text = edge_tables.decode(content)
    if (document := edge_tables.parse_json(text)) is not None:
        return _from_edges(document["edges"], names, document.get("lags", 0))
    header, *body = rows = _cells(text)
    if _end_columns(header) and not set(names) <= set(header):
        return _from_edges([dict(zip(header, row, strict=True)) for row in body], names, 0)
    return _from_matrices(_text_matrices(rows, names))


def _from_matrices(blocks: Floats) -> LoadedGraph:
    return LoadedGraph(blocks[0], blocks[1:], from_matrices=True)


def _blocks(matrix: np.ndarray, N: int) -> Floats:
    """Cut an (N, N), (k·N, N) or (k, N, N) array into k matrices."""
    if matrix.dtype.kind not in "fiub":
        raise InputError(f"A matrix must hold real numbers, not {matrix.dtype}.")
    stacked = matrix.ndim == 2 and matrix.shape[1] == N and len(matrix) % N == 0
    if not (stacked or (matrix.ndim == 3 and matrix.shape[1:] == (N, N))):
        raise InputError(
            f"The data has {N} series, so a matrix must be {(N, N)}, or several of those above "
            f"each other. This one is {matrix.shape}."
        )
    return matrix.astype(np.float64).reshape(-1, N, N)


def _numpy_matrices(file: Path, N: int) -> Floats:
    stored = np.load(file, allow_pickle=False)
    if isinstance(stored, np.ndarray):
        parts = [stored]
    else:
        with stored:
            if "W" not in stored or set(stored) - {"W", "A"}:
                raise InputError(f"It must hold W, and A for lags. It holds {listed(stored)}.")
            parts = [stored[name] for name in ("W", "A") if name in stored]
    if not parts[0].size:
        raise InputError("The matrix is empty.")
    return np.concatenate([_blocks(part, N) for part in parts if part.size])


def _cells(text: str) -> list[list[str]]:
    first = text.lstrip().partition("\n")[0]
    delimiter = next((mark for mark in "\t;," if mark in first), None)
    lines = text.splitlines(keepends=True)
    rows = csv.reader(lines, delimiter=delimiter) if delimiter else map(str.split, lines)
    filled = [row for row in rows if any(row)]
    if not filled:
        raise InputError("The file is empty.")
    if odd := [row for row in filled if len(row) != len(filled[0])]:
        raise InputError(f"The first row has {counted(len(filled[0]), 'cell')}, unlike {odd[0]}.")
    return filled


def _text_matrices(rows: list[list[str]], names: Sequence[str]) -> Floats:
    """Read matrices from cells, and use any column and row labels to sort them as `names`."""
    N = len(names)
    indices = [str(j) for j in range(N)]
    labels = list(names)
    if len(rows) > 1 and (sorted(rows[0][-N:]) == sorted(names) or len(rows) % N == 1):
        header, *rows = rows
        if header[-N:] != indices or sorted(indices) == sorted(names):
            labels = header[-N:]
        if sorted(labels) != sorted(names):
            raise InputError(
                f"The first row, {listed(header)}, names neither the series of the data nor the "
                "columns cause, effect, lag and weight."
            )
    row_labels = [row[0] for row in rows] if rows[0][N:] and len(rows[0]) == N + 1 else []
    values = [[_number(cell) for cell in row[bool(row_labels) :]] for row in rows]
    blocks = _blocks(np.array(values), N)[:, :, [labels.index(name) for name in names]]
    for k, block in enumerate(blocks):
        causes = row_labels[k * N : (k + 1) * N]
        if sorted(causes) != sorted(names):
            if row_labels and causes not in (indices, [str(k * N + j) for j in range(N)]):
                raise InputError(f"The rows are named {listed(causes)}, unlike the series.")
            causes = labels
        block[:] = block[[causes.index(name) for name in names]]
    return blocks


def _number(cell: Any) -> float:
    # A comma is left in a cell only where semicolons or tabs separate them.
    return float(str(cell).replace(",", "."))


def _end_columns(columns: Sequence[str]) -> tuple[str, str] | None:
    known = {column.strip().lower() for column in columns}
    return next((pair for pair in _END_COLUMNS if set(pair) <= known), None)


def _from_edges(records: list[dict[str, Any]], names: Sequence[str], lags: Any) -> LoadedGraph:
    """Build the graph of any tool's edge records, with at least `lags` lags."""
    edges = [
        _standard_record({k.strip().lower(): v for k, v in edge.items()}, names) for edge in records
    ]
    most = max(_number(lag) for lag in [lags, *(edge["lag"] for edge in edges)])
    rows, P = edge_tables.numbered_rows(edges), int(np.clip(most, 0, MAX_LAGS))
    return LoadedGraph(*edge_tables.edge_matrices(rows, names, P))


def _standard_record(record: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    ends = _end_columns(list(record))
    weight = next(
        (key for key in _WEIGHT_COLUMNS if key in record and key not in (ends or ())), None
    )
    if ends is None or weight is None:
        raise InputError(f"An edge needs a cause, an effect and a weight, not {listed(record)}.")
    (cause, lag), (effect, effect_lag) = (_series_and_lag(str(record[end]), names) for end in ends)
    if effect_lag:
        raise InputError(f"The effect {record[ends[1]]!r} is not at lag 0.")
    lag = record.get("lag", lag)
    return {"cause": cause, "effect": effect, "lag": lag, "weight": _number(record[weight])}


def _series_and_lag(name: str, names: Sequence[str]) -> tuple[str, int]:
    """Undo our own escaping of a name, or split the ``name_lag2`` that causalnex writes."""
    if name not in names:
        if name[:1] == "'" and name[1:] in names:
            return name[1:], 0
        if match := re.fullmatch(r"(.+)_lag(\d+)", name):
            return match[1], int(match[2])
    return name, 0
