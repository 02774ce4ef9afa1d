"""One entry point for every kind of data. pandas and Arrow load only when the source needs them."""

import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from cvxdag.core.lazy import pd
from cvxdag.data.blocks import Block
from cvxdag.data.dataset import Dataset, as_array, as_matrix, check_array, default_names
from cvxdag.data.formats import files
from cvxdag.data.formats.files import File
from cvxdag.data.holes import bridged, filled
from cvxdag.data.options import ReadKeywords, ReadOptions, as_names
from cvxdag.data.recordings import combined, selected
from cvxdag.data.transforms import transformed
from cvxdag.errors import InputError

_DAMAGE = (EOFError, ValueError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


def read(source: Any, **options: Unpack[ReadKeywords]) -> Dataset:
    """Read series from a file, an array or a DataFrame.

    Parameters
    ----------
    source : path, open file, array, DataFrame, Dataset, or a list of these
        Rows are time steps and columns are series. Files may be delimited text, xlsx, Parquet
        or .npy; DataFrames may come from pandas, Polars or Dask. The items of a list are
        separate recordings, whose columns are matched by name.
    **options
        The fields of `ReadOptions`.

    Returns
    -------
    Dataset
        Its `notes` say what was guessed and what was left out.

    Raises
    ------
    InputError
        If the data cannot be read, or could be read in more than one way.

    Examples
    --------
    >>> import cvxdag as cd
    >>> cd.read({"x": [1, 2, 4, 3], "y": [2, 1, 5, 9]}, difference=True).names
    ('x', 'y')
    """
    settings = ReadOptions.from_keywords(options)
    dataset = (
        _read_several(source, settings) if _is_several(source) else _read_one(source, settings)
    )
    if isinstance(source, Dataset):
        dataset = bridged(dataset, settings.bridge)
    done = transformed(filled(dataset, settings.fill), settings)
    remembered = dataset.source.read_with(settings)
    if done is dataset and remembered == dataset.source:
        return dataset
    return replace(done, warnings=dataset.warnings, source=remembered)


def _read_several(source: Any, settings: ReadOptions) -> Dataset:
    labels = [
        os.fspath(item) if isinstance(item, str | os.PathLike) else f"recording {number}"
        for number, item in enumerate(source, 1)
    ]
    datasets = []
    for item, label in zip(source, labels, strict=True):
        try:
            datasets.append(_read_one(item, settings))
        except InputError as error:
            if isinstance(item, str | os.PathLike):
                raise
            raise InputError(f"In {label}: {error}") from error
    return combined(datasets, labels)


def _library(source: object) -> str:
    """Name the library that a table comes from, without importing any."""
    homes = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    known = homes & {"pandas", "polars", "pyarrow", "dask", "dask_expr"}
    return min(known, default="").removesuffix("_expr")


def _is_several(source: object) -> bool:
    """Tell a list of recordings from a list of rows."""
    if not isinstance(source, list | tuple) or not source:
        return False
    first = source[0]
    if isinstance(first, str | os.PathLike | Dataset | io.IOBase) or _library(first):
        return True
    if isinstance(first, np.ndarray) and first.ndim == 1:
        lengths = {np.shape(item) for item in source}
        return first.dtype.names is not None or len(source) == 1 or len(lengths) > 1
    if (
        isinstance(first, list | tuple | np.ndarray | Mapping)
        and getattr(first, "shape", None) != ()
    ):
        inner = next(iter(first.values() if isinstance(first, Mapping) else first), None)
        return isinstance(inner, list | tuple | np.ndarray) or getattr(first, "ndim", 0) > 1
    return False


def _read_one(source: Any, options: ReadOptions) -> Dataset:
    if isinstance(source, Dataset):
        if _names_keys(options):
            raise InputError("A Dataset is already in order: give time= and recording= at first.")
        return selected(source, options)
    if isinstance(source, str | os.PathLike | io.IOBase):
        return _read_file(source, options)
    if _library(source) == "dask" and hasattr(source, "known_divisions"):
        from cvxdag.data.formats.partitions import dask_dataset

        return dask_dataset(source, options)
    records = isinstance(source, list | tuple) and source and isinstance(source[0], Mapping)
    if (
        _library(source) in ("pandas", "polars", "pyarrow")
        or isinstance(source, Mapping)
        or records
    ):
        return _read_frame(source, options)
    array = as_array(source)
    if array.ndim == 0:
        raise InputError(
            f"Cannot read data from {type(source).__name__}. Pass a path, an array, a DataFrame "
            "or a list of them."
        )
    return _read_array(array, options)


def _names_keys(options: ReadOptions) -> bool:
    return bool({*as_names(options.time), *as_names(options.recording)} - {"none"})


def _read_array(array: np.ndarray, options: ReadOptions) -> Dataset:
    check_array(array)
    if array.dtype.names:
        return _read_frame(array.ravel(), options)
    if array.dtype.kind not in "fiub" or _names_keys(options) or options.time is True:
        array = as_matrix(array) if hasattr(array, "mask") else array
        return _read_frame(array.astype(str) if array.dtype.kind == "S" else array, options)
    if array.dtype == np.float32 and options.missing is not None:
        return _read_frame(array, replace(options, time=False, recording=False))
    return selected(Dataset.from_segments([array]), options)


def _read_frame(source: Any, options: ReadOptions) -> Dataset:
    import pyarrow as pa

    from cvxdag.data.formats.dataframes import arrow_table, pandas_table
    from cvxdag.data.tables.assemble import assemble

    if _library(source) == "polars":
        source = source.collect() if hasattr(source, "collect") else source
        source = (source.to_frame() if hasattr(source, "to_frame") else source).to_arrow()
    if isinstance(source, pa.Table | pa.RecordBatch):
        return assemble(arrow_table(source), options)
    if not isinstance(source, pd.DataFrame | pd.Series):
        try:
            source = pd.DataFrame(source)
        except (TypeError, ValueError) as error:
            raise InputError(f"The data is not a table: {error}.") from error
    return assemble(pandas_table(source), options)


@contextmanager
def _naming(label: str) -> Iterator[None]:
    """Turn whatever goes wrong with a file into an error that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: {error}") from error
    except UnicodeError as error:
        raise InputError(f"{label}: Cannot be decoded ({error}). See encoding=.") from error
    except OSError as error:
        raise InputError(f"{label}: Cannot be read: {error.strerror or error}.") from error
    except _DAMAGE as error:
        raise InputError(f"{label}: The file is damaged or cut short: {error}.") from error


@dataclass(frozen=True)
class _NamedBlocks:
    """The blocks of a long file, whose faults show only when they are reached."""

    blocks: Iterable[Block]
    label: str

    def __iter__(self) -> Iterator[Block]:
        with _naming(self.label):
            yield from self.blocks


def _read_file(source: Any, options: ReadOptions) -> Dataset:
    opened = isinstance(source, io.IOBase)
    label = str(getattr(source, "name", "the open file")) if opened else os.fspath(source)
    with _naming(label):
        content = source.read() if opened else None
        if isinstance(content, str):
            content, options = content.encode(), replace(options, encoding="utf-8")
        file = File(Path(label), content=content) if opened else File.at(Path(label).expanduser())
        dataset = _read_format(file, options)
    if isinstance(dataset.blocks, tuple):
        return dataset
    return replace(dataset, blocks=_NamedBlocks(dataset.blocks, label))


def _read_format(file: File, options: ReadOptions) -> Dataset:
    """Go by the first bytes, because file names lie."""
    start = file.start(8)
    if start.startswith(b"\x93NUMPY"):
        return _read_npy(file, options)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old .xls or a protected workbook. Save it as xlsx or CSV.")
    from cvxdag.data.tables.assemble import assemble

    if start.startswith(b"PAR1") and not start[4:5].isalnum() and start[4:5] not in b",;\t ":
        from cvxdag.data.formats.dataframes import parquet_table

        return assemble(parquet_table(file), options)
    if start.startswith(b"PK\x03\x04"):
        from cvxdag.data.formats.workbook import workbook_table

        try:
            table = workbook_table(file, options)
        except SyntaxError as error:  # What both of openpyxl's XML parsers raise.
            raise InputError(f"The workbook is damaged: {error}.") from error
        return assemble(table, options)
    from cvxdag.data.formats.delimited import text_table

    return assemble(text_table(file, options), options)


@dataclass(frozen=True)
class _MappedBlocks:
    """The rows of a long .npy file."""

    file: File
    shape: tuple[int, ...]

    def __iter__(self) -> Iterator[Block]:
        self.file.raw().close()
        size = max(1, 2**21 // int(np.prod(self.shape[1:])))
        for start in range(0, self.shape[0], size):
            # Mapped anew each time, so that the pages already read are let go.
            rows = np.load(self.file.path, mmap_mode="r")[start : start + size]
            yield Block.consecutive(np.array(rows, float).reshape(len(rows), -1), first=not start)


def _read_npy(file: File, options: ReadOptions) -> Dataset:
    with file.raw() as stored:
        long = stored.read(1) == b"\x93" and file.version[0] > files.HELD_BYTES
    try:
        with file.open() as stream:
            array = np.load(file.path, mmap_mode="r") if long else np.load(stream)
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        raise InputError(
            "It holds Python objects, which are unsafe to load. Save numbers."
        ) from error
    check_array(array)
    if not long or array.dtype.kind not in "fiub" or _names_keys(options):
        return _read_array(array, options)
    names = default_names(array.shape[1] if array.ndim == 2 else 1)
    return selected(Dataset(names, _MappedBlocks(file, array.shape)), options)
