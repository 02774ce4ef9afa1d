"""Any one source as a table of cells, or as a dataset if it is already numbers in order.

pandas and Arrow load only when the source needs them.
"""

import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxdag.core.findings import Option, message_of, prefixed, refusal
from cvxdag.core.lazy import pd
from cvxdag.data.blocks import Block, LazyBlocks
from cvxdag.data.dataset import Dataset, as_array, as_matrix, check_array, default_names
from cvxdag.data.formats import files
from cvxdag.data.formats.archives import open_archive
from cvxdag.data.formats.files import File
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.errors import InputError

if TYPE_CHECKING:
    from cvxdag.data.tables.table import Table

_DAMAGED_FILE_ERRORS = (EOFError, ValueError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


def frame_library(source: object) -> str:
    """Name the library that a table comes from, without importing any."""
    homes = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    known = homes & {"pandas", "polars", "pyarrow", "dask", "dask_expr"}
    return min(known, default="").removesuffix("_expr")


def needs_table(options: ReadOptions) -> bool:
    """Say whether the options ask for columns to be taken as times or labels."""
    named = {*as_names(options.time), *as_names(options.recording), *as_names(options.pivot)}
    return bool(named - {"none"}) or True in (options.pivot, options.join)


@dataclass(frozen=True)
class Input:
    """One source, which can be opened more than once. Only a file has a `label`."""

    data: Any
    label: str = ""
    decoded: bool = False

    @classmethod
    def of(cls, source: Any) -> "Input":
        """Wrap a source. A path is checked, and an open file is read into memory."""
        if not isinstance(source, str | os.PathLike | io.IOBase):
            return cls(source)
        if not isinstance(source, io.IOBase):
            with errors_naming_file(label := os.fspath(source)):
                return cls(File.at(Path(label).expanduser()), label)
        with errors_naming_file(label := str(getattr(source, "name", "the open file"))):
            content = source.read()
        decoded = isinstance(content, str)
        file = File(Path(label), content=content.encode() if decoded else content)
        return cls(file, label, decoded)

    def open(self, options: ReadOptions) -> "Table | Dataset":
        """Read the source, or only its first rows if it is long."""
        source = self.data
        if isinstance(source, Dataset):
            if needs_table(options) or options.transposed:
                raise InputError(
                    "A Dataset is already in shape and in order: give the options for its time, "
                    "recordings and shape when it is first read."
                )
            return source
        if isinstance(source, File):
            options = replace(options, encoding="utf-8") if self.decoded else options
            return _open_file(source, options)
        if (library := frame_library(source)) == "dask" and hasattr(source, "known_divisions"):
            from cvxdag.data.formats.partitions import dask_table

            return dask_table(source)
        records = isinstance(source, list | tuple) and source and isinstance(source[0], Mapping)
        if library in ("pandas", "polars", "pyarrow") or isinstance(source, Mapping) or records:
            return _open_frame(source)
        array = as_array(source)
        if array.ndim == 0:
            raise InputError(
                f"Cannot read data from {type(source).__name__}. Pass a path, an array, a "
                "DataFrame or a list of them."
            )
        return _open_array(array, options)


def _open_array(array: np.ndarray, options: ReadOptions) -> "Table | Dataset":
    turned = array.T if options.transposed else array
    check_array(turned)
    if array.dtype.names:
        return _open_frame(array.ravel())
    if array.dtype.kind not in "fiub" or needs_table(options) or options.time is True:
        array = as_matrix(array) if hasattr(array, "mask") else array
        return _open_frame(array.astype(str) if array.dtype.kind == "S" else array)
    matrix = as_matrix(turned)
    if array.dtype == np.float32:
        for code in as_names(options.missing):
            # A code such as -999.9 is another number in single precision.
            with suppress(ValueError), np.errstate(over="ignore"):
                matrix[matrix == float(np.float32(code))] = np.nan
    return Dataset(default_names(matrix.shape[1]), (Block.consecutive(matrix),))


def _open_frame(source: Any) -> "Table":
    import pyarrow as pa

    from cvxdag.data.formats.dataframes import arrow_table, pandas_table, polars_table

    if frame_library(source) == "polars":
        return polars_table(source)
    if isinstance(source, pa.Table | pa.RecordBatch):
        return arrow_table(source)
    if not isinstance(source, pd.DataFrame | pd.Series):
        try:
            source = pd.DataFrame(source)
        except (TypeError, ValueError) as error:
            raise InputError(f"The data is not a table: {error}.") from error
    return pandas_table(source)


@contextmanager
def errors_naming_file(label: str) -> Iterator[None]:
    """Turn whatever goes wrong with a file into an error that names it, if there is a label."""
    if not label:
        yield
        return
    try:
        yield
    except InputError as error:
        raise InputError(prefixed(f"{label}: ", message_of(error))) from error
    except UnicodeError as error:
        raise refusal(
            f"{label}: Cannot be decoded ({error}). See ", Option(encoding=...), "."
        ) from error
    except OSError as error:
        raise InputError(f"{label}: Cannot be read: {error.strerror or error}.") from error
    except _DAMAGED_FILE_ERRORS as error:
        raise InputError(f"{label}: The file is damaged or cut short: {error}.") from error


def named_blocks(blocks: Iterable[Block], label: str) -> Iterator[Block]:
    """Yield the blocks of a long file. Errors raised while they are read get the file's name."""
    with errors_naming_file(label):
        yield from blocks


def _open_file(file: File, options: ReadOptions) -> "Table | Dataset":
    """Choose the format by the file's first bytes, because its extension may be wrong."""
    start = file.start(16)
    if start.startswith(b"\x93NUMPY"):
        return _open_npy(file, options)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls or a protected workbook. Save it as xlsx or CSV.")
    if start.startswith(b"PAR1") and not start[4:5].isalnum() and start[4:5] not in b",;\t ":
        from cvxdag.data.formats.dataframes import parquet_table

        return parquet_table(file, options)
    if archive := open_archive(file, start, options):
        data, how = archive
        opened = _open_array(data, options) if isinstance(data, np.ndarray) else _open_frame(data)
        if isinstance(opened, Dataset):
            return replace(opened, notes=(f"Read as {how}.",))
        return replace(opened, description=how)
    if start.startswith(b"PK\x03\x04"):
        from cvxdag.data.formats.workbook import workbook_table

        try:
            return workbook_table(file, options)
        except SyntaxError as error:  # What both of openpyxl's XML parsers raise.
            raise InputError(f"The workbook is damaged: {error}.") from error
    from cvxdag.data.formats.delimited import text_table

    return text_table(file, options)


def _npy_blocks(file: File, shape: tuple[int, ...]) -> Iterator[Block]:
    file.raw().close()
    size = max(1, 2**21 // int(np.prod(shape[1:])))
    for start in range(0, shape[0], size):
        # The file is mapped anew for each block, which frees the pages already read.
        rows = np.load(file.path, mmap_mode="r")[start : start + size]
        yield Block.consecutive(np.array(rows, float).reshape(len(rows), -1), first=not start)


def _open_npy(file: File, options: ReadOptions) -> "Table | Dataset":
    with file.raw() as stored:
        long = stored.read(1) == b"\x93" and file.version[0] > files.HELD_BYTES
    try:
        with file.open() as stream:
            array = np.load(file.path, mmap_mode="r") if long else np.load(stream)
    except MemoryError as error:
        raise InputError(
            f"The array does not fit in memory, or the file is cut short: {error}."
        ) from error
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        raise InputError(
            "It holds Python objects, which are unsafe to load. Save numbers."
        ) from error
    if not long or array.dtype.kind not in "fiub" or needs_table(options) or options.transposed:
        return _open_array(array, options)
    check_array(array)
    names = default_names(array.shape[1] if array.ndim == 2 else 1)
    return Dataset(names, LazyBlocks(_npy_blocks, file, array.shape))
