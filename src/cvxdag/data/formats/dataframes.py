"""Typed tables: pandas, Polars, Arrow and Parquet."""

import ast
import json
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxdag.data.dataset import require_unique
from cvxdag.data.formats import files
from cvxdag.data.formats.files import File
from cvxdag.data.limits import SPARE_COLUMNS, check_width
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.tables.table import Cells, Table, complex_column_error, decode_column, from_objects

ROW_LABEL = "row {} (counting from 0)"
BATCH_CELLS = 2**21


def _column_name(label: Any) -> str:
    if isinstance(label, tuple):
        return "_".join(filter(None, map(_column_name, label)))
    # pandas makes up these names for unnamed columns and index levels.
    unnamed = label is None or re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", str(label))
    return "" if unnamed else str(label)


def _to_arrow(values: Any, name: str) -> pa.Array:
    """Convert a pandas Series or Index."""
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype | pd.CategoricalDtype):
        return _to_arrow(pd.Series(np.asarray(values)), name)
    if isinstance(dtype, pd.PeriodDtype):
        return _to_arrow(pd.PeriodIndex(values).to_timestamp(), name)
    if isinstance(dtype, pd.IntervalDtype):
        return _to_arrow(pd.IntervalIndex(values).left, name)
    if dtype.kind == "c":
        raise complex_column_error(name)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        array = values.to_numpy()
        if not dtype.isnative or (dtype.kind == "f" and dtype.itemsize not in (4, 8)):
            array = array.astype(np.float64)
        return pa.array(array)
    if isinstance(dtype, np.dtype) and dtype.kind in "OSU":
        return from_objects(values.to_numpy(object, na_value=None).tolist(), name)
    return decode_column(pa.array(values))


def frame_names(frame: pd.DataFrame, *, index: bool) -> tuple[str, ...]:
    """Return the names of the columns, then of the index levels."""
    counting = frame.columns.dtype.kind == "i" and list(frame.columns) == list(
        range(frame.shape[1])
    )
    names = [""] * frame.shape[1] if counting else [_column_name(label) for label in frame.columns]
    levels = [_column_name(level) for level in frame.index.names] if index else []
    # An index level with the name of a column is a copy of it, and so is left unnamed.
    return (*names, *("" if level in names else level for level in levels))


def frame_cells(frame: pd.DataFrame, wanted: Collection[int], place: str = ROW_LABEL) -> Cells:
    """Convert some columns. Positions past the last column are the levels of the index."""
    width, names = frame.shape[1], frame_names(frame, index=True)
    columns = {}
    for j in wanted:
        values = frame.iloc[:, j] if j < width else frame.index.get_level_values(j - width)
        columns[j] = _to_arrow(values, names[j])
    return Cells(columns, np.arange(len(frame)), place)


def _range_may_be_time(name: object, start: int) -> bool:
    """Say whether a range may be more than row numbers: it has a name, or is as large as a date."""
    return name is not None or start > 160_000


def pandas_table(data: pd.DataFrame | pd.Series) -> Table:
    """Wrap a DataFrame or a Series."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    rows = frame.index
    index = not isinstance(rows, pd.RangeIndex) or _range_may_be_time(rows.name, rows.start)
    names = frame_names(frame, index=index)
    labels = frozenset(range(frame.shape[1], len(names)))
    return Table(names, frame_cells(frame, range(len(names))), labels=labels)


def polars_table(data: Any) -> Table:
    """Wrap a Polars DataFrame, LazyFrame or Series."""
    frame = data.collect() if hasattr(data, "collect") else data
    frame = frame.to_frame() if hasattr(frame, "to_frame") else frame
    for name, kind in frame.schema.items():
        # Arrow has no 128-bit integers and no Python objects.
        if "Int128" in str(kind):
            frame = frame.with_columns(frame[name].cast(float))
        elif str(kind) == "Object":
            values = from_objects(frame[name].to_list(), name)
            frame = frame.with_columns(type(frame[name])(name, values))
    return arrow_table(frame.to_arrow())


@dataclass(frozen=True)
class _PandasMetadata:
    """What pandas keeps beside the columns of an Arrow table, and needs to give its frame back.

    Attributes
    ----------
    names : tuple of str
        Of the columns, and then of an index that is stored only as a range.
    """

    names: tuple[str, ...]
    labels: frozenset[int]
    counter: range | None = None

    @classmethod
    def of(cls, schema: pa.Schema, rows: int) -> "_PandasMetadata":
        saved = schema.pandas_metadata or {}
        index = saved.get("index_columns", [])
        labels = frozenset(j for j, name in enumerate(schema.names) if name in index)
        levels = saved.get("column_indexes") or [{}]
        names = [
            _column_name(_parse_levels(name) if len(levels) > 1 else name) for name in schema.names
        ]
        own = [name for j, name in enumerate(names) if j not in labels]
        if levels[0].get("numpy_type") == "int64" and own == list(map(str, range(len(own)))):
            names = [name * (j in labels) for j, name in enumerate(names)]
        for entry in index:
            if isinstance(entry, dict) and entry.get("kind") == "range":
                counter, name = range(entry["start"], entry["stop"], entry["step"]), entry["name"]
                # Other programs keep the saved range when they drop rows, so check its length.
                if len(counter) == rows and _range_may_be_time(name, counter.start):
                    name = "" if _column_name(name) in names else _column_name(name)
                    return cls((*names, name), labels | {len(names)}, counter)
        return cls(tuple(names), labels)

    def cells(
        self, batch: pa.Table, stored: Sequence[str], wanted: Collection[int], done: int
    ) -> Cells:
        """Convert some columns of the rows that follow the first `done`."""
        rows, columns = np.arange(done, done + len(batch)), {}
        whole = batch.schema.names == list(stored)
        for j in wanted:
            if self.counter is not None and j == len(stored):
                columns[j] = pa.array(self.counter.start + self.counter.step * rows)
            else:
                place = j if whole else stored[j]
                columns[j] = _decode_extension_type(batch.column(place), batch.schema.field(place))
        return Cells(columns, rows, ROW_LABEL)


def _parse_levels(name: str) -> Any:
    """Parse the tuple that pandas saves as text for a column name with several levels."""
    with suppress(ValueError, SyntaxError):
        if name.startswith("(") and len(name) < 1000:
            return ast.literal_eval(name)
    return name


def _decode_extension_type(column: pa.Array | pa.ChunkedArray, field: pa.Field) -> pa.Array:
    """Convert periods and intervals, which Arrow holds as plain numbers and a description."""
    kind, about = field.type, field.metadata or {}
    name = getattr(kind, "extension_name", about.get(b"ARROW:extension:name", b"").decode())
    values = decode_column(column)
    if name == "pandas.interval":
        return values.field("left")
    if name != "pandas.period":
        return values
    freq = getattr(kind, "freq", None) or json.loads(about[b"ARROW:extension:metadata"])["freq"]
    ordinals = values.fill_null(pd.NaT.value).to_numpy()
    return _to_arrow(pd.PeriodIndex.from_ordinals(ordinals, freq=freq), field.name)


def arrow_table(table: pa.Table) -> Table:
    """Wrap an Arrow table, which is also what Polars gives."""
    saved = _PandasMetadata.of(table.schema, len(table))
    cells = saved.cells(table, table.schema.names, range(len(saved.names)), 0)
    return Table(saved.names, cells, labels=saved.labels)


@dataclass(frozen=True)
class ParquetStream:
    """The rows of a Parquet file."""

    file: File
    saved: _PandasMetadata

    def chunks(self, wanted: Collection[int]) -> Iterator[Cells]:
        """Yield the rows in batches."""
        from pyarrow.parquet import ParquetFile

        with self.file.open() as stream:
            # Without a buffer size, Arrow loads a whole row group, which may be the whole file.
            parquet = ParquetFile(stream, buffer_size=2**16, pre_buffer=False)
            names, done = parquet.schema_arrow.names, 0
            size = max(64, BATCH_CELLS // len(names))
            # If only the range index is wanted, one column must still be read to count the rows.
            chosen = [names[j] for j in wanted if j < len(names)] or names[:1]
            for batch in parquet.iter_batches(size, columns=chosen, use_threads=False):
                yield self.saved.cells(batch, names, wanted, done)
                done += len(batch)


def parquet_table(file: File, options: ReadOptions) -> Table:
    """Read a Parquet file, or the first rows of a long one."""
    from pyarrow.parquet import ParquetFile

    with file.open() as stream:
        parquet = ParquetFile(stream)
        schema, rows = parquet.schema_arrow, parquet.metadata.num_rows
    require_unique(schema.names)
    if not options.columns and not options.transposed:
        check_width(len(schema), rows, spare=SPARE_COLUMNS + len(as_names(options.exclude)))
    if not rows or not schema.names:
        return arrow_table(schema.empty_table())
    saved = _PandasMetadata.of(schema, rows)
    source = ParquetStream(file, saved)
    chunks = source.chunks(range(len(saved.names)))
    long = 8 * rows * len(schema.names) > files.HELD_BYTES
    sample, rest = (next(chunks), source) if long else (Cells.joined(chunks), None)
    return Table(saved.names, sample, rest, saved.labels, description="Parquet")
