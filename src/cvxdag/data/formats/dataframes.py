"""Typed tables: pandas, Polars, Arrow and Parquet."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cvxdag.data.dataset import require_unique
from cvxdag.data.formats import files
from cvxdag.data.formats.files import File
from cvxdag.data.tables.table import Cells, Table, complex_column, from_objects, plain

PLACE = "row {} (counting from 0)"
BATCH_CELLS = 2**21


def _name(label: Any) -> str:
    if isinstance(label, tuple):
        return "_".join(filter(None, map(_name, label)))
    # What pandas calls a column that had no name in its file.
    unnamed = label is None or re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", str(label))
    return "" if unnamed else str(label)


def _column(values: Any, name: str) -> pa.Array:
    """Convert a pandas Series or Index."""
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype | pd.CategoricalDtype):
        return _column(pd.Series(np.asarray(values)), name)
    if isinstance(dtype, pd.PeriodDtype):
        return _column(pd.PeriodIndex(values).to_timestamp(), name)
    if isinstance(dtype, pd.IntervalDtype):
        return _column(pd.IntervalIndex(values).left, name)
    if dtype.kind == "c":
        raise complex_column(name)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        array = values.to_numpy()
        if not dtype.isnative or (dtype.kind == "f" and dtype.itemsize not in (4, 8)):
            array = array.astype(np.float64)
        return pa.array(array)
    if isinstance(dtype, np.dtype) and dtype.kind in "OSU":
        return from_objects(values.to_numpy(object, na_value=None).tolist(), name)
    return plain(pa.array(values))


def frame_names(frame: pd.DataFrame, *, index: bool) -> tuple[str, ...]:
    """Return the names of the columns, then of the index levels."""
    counting = frame.columns.dtype.kind == "i" and list(frame.columns) == list(
        range(frame.shape[1])
    )
    names = [""] * frame.shape[1] if counting else [_name(label) for label in frame.columns]
    levels = [_name(level) for level in frame.index.names] if index else []
    # An index that repeats a column is that column's copy.
    return (*names, *("" if level in names else level for level in levels))


def frame_cells(frame: pd.DataFrame, wanted: Collection[int], place: str = PLACE) -> Cells:
    """Convert some columns. Positions past the last column are the levels of the index."""
    width, names = frame.shape[1], frame_names(frame, index=True)
    columns = {
        j: _column(
            frame.iloc[:, j] if j < width else frame.index.get_level_values(j - width), names[j]
        )
        for j in wanted
    }
    return Cells(columns, np.arange(len(frame)), place)


def pandas_table(data: pd.DataFrame | pd.Series) -> Table:
    """Wrap a DataFrame or a Series."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    index = not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None
    names = frame_names(frame, index=index)
    labels = frozenset(range(frame.shape[1], len(names)))
    return Table(names, frame_cells(frame, range(len(names))), labels=labels)


def arrow_table(table: pa.Table) -> Table:
    """Wrap an Arrow table, which is also what Polars gives."""
    columns = {j: plain(column) for j, column in enumerate(table.columns)}
    names = tuple(map(_name, table.column_names))
    return Table(names, Cells(columns, np.arange(len(table)), PLACE), labels=_index(table.schema))


def _index(schema: pa.Schema) -> frozenset[int]:
    """Find the columns that pandas saved from an index."""
    saved = (schema.pandas_metadata or {}).get("index_columns", [])
    return frozenset(j for j, name in enumerate(schema.names) if name in saved)


@dataclass(frozen=True)
class ParquetStream:
    """The rows of a Parquet file."""

    file: File

    def chunks(self, wanted: Collection[int]) -> Iterator[Cells]:
        """Yield the rows in batches."""
        from pyarrow.parquet import ParquetFile

        with self.file.open() as stream:
            # Without a buffer size, Arrow loads a whole row group, which may be the whole file.
            parquet = ParquetFile(stream, buffer_size=2**16, pre_buffer=False)
            names, done = parquet.schema_arrow.names, 0
            size = max(64, BATCH_CELLS // len(names))
            chosen = [names[j] for j in wanted]
            for batch in parquet.iter_batches(size, columns=chosen, use_threads=False):
                columns = {j: plain(batch.column(names[j])) for j in wanted}
                yield Cells(columns, np.arange(done, done + len(batch)), PLACE)
                done += len(batch)


def parquet_table(file: File) -> Table:
    """Read a Parquet file, or the first rows of a long one."""
    from pyarrow.parquet import ParquetFile

    with file.open() as stream:
        parquet = ParquetFile(stream)
        schema, rows = parquet.schema_arrow, parquet.metadata.num_rows
    require_unique(schema.names)
    if not rows or not schema.names:
        return arrow_table(schema.empty_table())
    source = ParquetStream(file)
    chunks = source.chunks(range(len(schema.names)))
    long = 8 * rows * len(schema.names) > files.HELD_BYTES
    return Table(
        tuple(map(_name, schema.names)),
        next(chunks) if long else Cells.joined(chunks),
        source if long else None,
        labels=_index(schema),
        description="Parquet",
    )
