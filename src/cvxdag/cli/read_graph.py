"""Reading the graph that ``cvxdag certify`` judges, in whatever form a tool has left it."""

import codecs
import csv
import json
import re
import tempfile
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.text import counted, listed
from cvxdag.data.limits import MAX_LAGS
from cvxdag.errors import InputError
from cvxdag.exports import read_edges
from cvxdag.results.result import Result, load

_ENDS = [("cause", "effect"), ("source", "target"), ("from", "to"), ("parent", "child")]
_WEIGHTS = ["weight", "coefficient", "effect"]


@dataclass(frozen=True, eq=False)
class LoadedGraph:
    """W (N, N) and A (P, N, N) in the data's order, and the saved result that held them, if any."""

    W: Floats
    A: Floats
    result: Result | None = None
    from_matrices: bool = False

    def transposed(self) -> "LoadedGraph":
        """Turn matrices that were written as [effect, cause]."""
        if not self.from_matrices:
            raise ValueError("--transpose applies only to matrices: edges name their own direction")
        return replace(self, W=self.W.T, A=self.A.transpose(0, 2, 1))


def is_saved_result(path: str) -> bool:
    """Tell a saved result, even a damaged one, from other files."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            return "result.json" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return path.endswith(".cvxdag")


def read_graph(paths: Sequence[str], names: Sequence[str], lags: int | None) -> LoadedGraph:
    """Read one saved result or edge table, or matrices from W on. Later `lags` are zero."""
    if lags is not None and not 0 <= lags <= MAX_LAGS:
        raise ValueError(f"--lags must be from 0 to {MAX_LAGS}, not {lags}")
    parts = [_read_file(path, names) for path in paths]
    found = parts[0]
    if len(parts) > 1:
        if not all(part.from_matrices for part in parts):
            raise InputError("--candidate can be repeated only for matrices: W, and then each A.")
        found = _split(np.concatenate([[part.W, *part.A] for part in parts]))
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
    file = Path(path).expanduser()
    try:
        content = file.read_bytes()
        if content.startswith((b"\x93NUMPY", b"PK")):
            return _split(_stored_matrices(file, len(names)))
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if wide else "utf-8-sig")
        if text.lstrip()[:1] in ("{", "["):
            document = json.loads(text)
            document = document if isinstance(document, dict) else {"edges": document}
            return _edges(document.get("edges"), names, document.get("lags", 0))
        rows = _cells(text)
        if _ends(rows[0]) and not set(names) <= set(rows[0]):
            return _edges([dict(zip(rows[0], row, strict=True)) for row in rows[1:]], names, 0)
        return _split(_written_matrices(rows, names))
    except OSError as error:
        raise InputError(f"{path}: Cannot be read: {error.strerror or error}.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ValueError, EOFError, csv.Error, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: This is no edge table or matrix: {error}") from error


def _split(blocks: Floats) -> LoadedGraph:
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


def _stored_matrices(file: Path, N: int) -> Floats:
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


def _written_matrices(rows: list[list[str]], names: Sequence[str]) -> Floats:
    """Read rows of numbers. Names above them, and beside them, put them in the data's order."""
    N = len(names)
    counting = [str(j) for j in range(N)]
    labels = list(names)
    if len(rows) > 1 and (sorted(rows[0][-N:]) == sorted(names) or len(rows) % N == 1):
        header, *rows = rows
        if header[-N:] != counting or sorted(counting) == sorted(names):
            labels = header[-N:]
        if sorted(labels) != sorted(names):
            raise InputError(
                f"The first row, {listed(header)}, names neither the series of the data nor the "
                "columns cause, effect, lag and weight."
            )
    beside = [row[0] for row in rows] if rows[0][N:] and len(rows[0]) == N + 1 else []
    values = [[_number(cell) for cell in row[bool(beside) :]] for row in rows]
    blocks = _blocks(np.array(values), N)[:, :, [labels.index(name) for name in names]]
    for k, block in enumerate(blocks):
        causes = beside[k * N : (k + 1) * N]
        if sorted(causes) != sorted(names):
            if beside and causes not in (counting, [str(k * N + j) for j in range(N)]):
                raise InputError(f"The rows are named {listed(causes)}, unlike the series.")
            causes = labels
        block[:] = block[[causes.index(name) for name in names]]
    return blocks


def _number(cell: Any) -> float:
    # A comma is left in a cell only where semicolons or tabs separate them.
    return float(str(cell).replace(",", "."))


def _ends(columns: Sequence[str]) -> tuple[str, str] | None:
    known = {column.strip().lower() for column in columns}
    return next((pair for pair in _ENDS if set(pair) <= known), None)


def _edges(records: Any, names: Sequence[str], lags: Any) -> LoadedGraph:
    """Bring the records of another tool to our columns, and leave the checks to `read_edges`."""
    if not (isinstance(records, list) and all(isinstance(record, dict) for record in records)):
        raise InputError('Expected a list of edges, or an object with one under "edges".')
    edges = [_edge({k.strip().lower(): v for k, v in edge.items()}, names) for edge in records]
    most = max(_number(lag) for lag in [lags, *(edge["lag"] for edge in edges)])
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "edges.json")
        table.write_text(json.dumps(edges))
        try:
            return LoadedGraph(*read_edges(table, names, int(np.clip(most, 0, MAX_LAGS))))
        except InputError as error:
            raise InputError(str(error).removeprefix(f"{table}: ")) from error


def _edge(record: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    ends = _ends(list(record))
    weight = next((key for key in _WEIGHTS if key in record and key not in (ends or ())), None)
    if ends is None or weight is None:
        raise InputError(f"An edge needs a cause, an effect and a weight, not {listed(record)}.")
    (cause, lag), (effect, late) = (_node(str(record[end]), names) for end in ends)
    if late:
        raise InputError(f"The effect {record[ends[1]]!r} is not at lag 0.")
    lag = record.get("lag", lag)
    return {"cause": cause, "effect": effect, "lag": lag, "weight": _number(record[weight])}


def _node(name: str, names: Sequence[str]) -> tuple[str, int]:
    """Undo our own escaping of a name, or split the ``name_lag2`` that causalnex writes."""
    if name not in names:
        if name[:1] == "'" and name[1:] in names:
            return name[1:], 0
        if match := re.fullmatch(r"(.+)_lag(\d+)", name):
            return match[1], int(match[2])
    return name, 0
