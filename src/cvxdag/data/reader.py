"""One entry point for every kind of data. pandas and Arrow load only when the source needs them."""

import io
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from cvxdag.core.findings import Finding, message_of, prefixed
from cvxdag.core.text import listed
from cvxdag.data.blocks import piped
from cvxdag.data.dataset import Dataset
from cvxdag.data.formats.files import files_in
from cvxdag.data.formats.opening import Input, errors_naming_file, frame_library, named_blocks
from cvxdag.data.gaps import bridge_gaps, fill_gaps
from cvxdag.data.options import ReadKeywords, ReadOptions, as_names
from cvxdag.data.preprocessing.outliers import warn_of_outliers
from cvxdag.data.preprocessing.transforms import apply_transforms
from cvxdag.data.recordings import pool_recordings, select_series, without_traits
from cvxdag.errors import InputError


def read(source: Any, **options: Unpack[ReadKeywords]) -> Dataset:
    """Read series from a file, an array or a DataFrame.

    Parameters
    ----------
    source : path, open file, array, DataFrame, Dataset, or a list of these
        Rows are time steps and columns are series. Files may be delimited text, xlsx, Parquet,
        .npy, .npz, .mat or .dta; DataFrames may come from pandas, Polars or Dask. The items of a
        list, and the files of a folder, are separate recordings, whose columns are matched by
        name, or different series to be joined.
    **options
        Such as `columns`, `time`, `missing`, `log` and `difference`. docs/input.md lists them all.

    Returns
    -------
    Dataset
        Its `notes` say how it was read, and its `warnings` which guesses changed the rows.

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
    source, skipped = _open_folders(source)
    if _is_several(source):
        dataset, files = _read_several(source, settings), _file_names(source)
    else:
        dataset, files = _read_one(Input.of(source), settings), _file_names([source])
    if skipped:
        text = (
            f"left out {listed(skipped)}, unlike the folder's other files. Name the files to choose"
        )
        dataset = replace(dataset, warnings=(*dataset.warnings, Finding.of("folder", (), text)))
    done = apply_transforms(fill_gaps(dataset, settings.fill), settings)
    remembered = dataset.source.read_with(settings)
    if not isinstance(source, Dataset):
        remembered = remembered.pinning(_stated(settings, dict(remembered.pinned)))
    if files:
        remembered = replace(remembered, files=files)
    if done is dataset and isinstance(source, Dataset) and remembered == dataset.source:
        return dataset
    return replace(done, warnings=dataset.warnings, source=remembered)


def _stated(options: ReadOptions, found: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that were given, joined with the exclusions that the reader `found`."""
    stated = {
        option.name: list(value) if isinstance(value, tuple) else value
        for option in fields(options)
        if (value := getattr(options, option.name)) is not option.default
        and not (value is True and option.name in found)
    }
    if "exclude" in stated:
        stated["exclude"] = list(
            dict.fromkeys([*as_names(options.exclude), *found.get("exclude", [])])
        )
    return stated


def _open_folders(source: Any) -> tuple[Any, list[str]]:
    """Put the files of each folder in its place, and name those that are left out."""
    items = source if isinstance(source, list | tuple) and _is_several(source) else [source]
    opened, skipped = [], list[str]()
    for item in items:
        inside: list[Path] = []
        if isinstance(item, str | os.PathLike) and os.path.isdir(
            folder := os.path.expanduser(item)
        ):
            with errors_naming_file(os.fspath(item)):
                inside, others = files_in(Path(folder))
            skipped += [path.name for path in others]
        opened += inside or [item]
    return (opened if items is source or len(opened) > 1 else opened[0]), skipped


def _file_names(sources: Sequence[Any]) -> tuple[str, ...]:
    names: list[str] = []
    for source in sources:
        if isinstance(source, Dataset):
            names += source.source.files
        elif isinstance(source, str | os.PathLike):
            names.append(os.path.basename(source))
    return tuple(names)


def _is_several(source: object) -> bool:
    """Tell a list of recordings from a list of rows."""
    if not isinstance(source, list | tuple) or not source:
        return False
    first = source[0]
    if isinstance(first, str | os.PathLike | Dataset | io.IOBase) or frame_library(first):
        return True
    if isinstance(first, np.ndarray) and first.ndim == 1:
        lengths = {np.shape(item) for item in source}
        return first.dtype.names is not None or len(source) == 1 or len(lengths) > 1
    if isinstance(first, np.ndarray):
        return first.ndim > 1
    if isinstance(first, list | tuple | Mapping):
        inner = next(iter(first.values() if isinstance(first, Mapping) else first), None)
        return isinstance(inner, list | tuple | np.ndarray)
    return False


def _read_one(item: Input, options: ReadOptions) -> Dataset:
    with errors_naming_file(item.label):
        opened = item.open(options)
        if isinstance(opened, Dataset):
            dataset = bridge_gaps(select_series(opened, options), options.bridge)
            if opened is not item.data:
                first = next(iter(dataset.blocks)).values
                where = "row {} (counting from 0)".format
                outliers = warn_of_outliers(dataset.names, first, where, options)
                dataset = replace(dataset, warnings=outliers)
        else:
            from cvxdag.data.tables.assemble import assemble

            dataset = assemble(opened, options)
            if frame_library(item.data) == "dask":
                from cvxdag.data.formats.partitions import sum_on_workers

                dataset = sum_on_workers(dataset)
    if isinstance(dataset.blocks, tuple) or not item.label:
        return dataset
    return replace(dataset, blocks=piped(dataset.blocks, named_blocks, item.label))


@contextmanager
def _errors_naming_item(item: Input, label: str) -> Iterator[None]:
    """Add the label of a list's item to an input error, unless the error already names a file."""
    try:
        yield
    except InputError as error:
        if item.label:
            raise
        raise InputError(prefixed(f"In {label}: ", message_of(error))) from error


def _read_several(sources: Sequence[Any], options: ReadOptions) -> Dataset:
    items = [Input.of(source) for source in sources]
    labels = [
        item.label if isinstance(source, str | os.PathLike) else f"recording {number}"
        for number, (item, source) in enumerate(zip(items, sources, strict=True), 1)
    ]
    if options.join:
        return _read_joined(items, labels, options)
    datasets = []
    try:
        for item, label in zip(items, labels, strict=True):
            with _errors_naming_item(item, label):
                datasets.append(_read_one(item, options))
            if item.label == label and not datasets[-1].source.recordings:
                named = replace(
                    datasets[-1].source, recordings=(Path(label).name.partition(".")[0] or label,)
                )
                datasets[-1] = replace(datasets[-1], source=named)
    except InputError:
        # If the tables hold different series, `columns` and `exclude` may name series that one of
        # them lacks. Joining them then succeeds.
        if options.join is None and (options.columns or options.exclude):
            with suppress(InputError):
                return _read_joined(items, labels, options)
        raise
    if options.join is None and not set(datasets[0].names) & set(datasets[-1].names):
        try:
            return _read_joined(items, labels, options)
        except InputError:
            # If every table has a time, the error from joining is the more helpful one.
            if all(dataset.source.span for dataset in datasets):
                raise
    pooled = pool_recordings(datasets, labels, options)
    tables = not options.columns and all(dataset.source.roles for dataset in datasets)
    fresh = not any(isinstance(source, Dataset) for source in sources)
    return without_traits(pooled) if tables and fresh else pooled


def _read_joined(items: Sequence[Input], labels: Sequence[str], options: ReadOptions) -> Dataset:
    from cvxdag.data.tables.assemble import join_tables, read_rows

    tables, parts = [], []
    for item, label in zip(items, labels, strict=True):
        with _errors_naming_item(item, label), errors_naming_file(item.label):
            table = item.open(replace(options, join=True))
        assert not isinstance(table, Dataset)
        tables.append(table)
    # If every table has all the wanted columns, select them before joining; otherwise after.
    wanted, unwanted = as_names(options.columns), as_names(options.exclude)
    each = bool(wanted) and all(set(wanted) <= set(table.names) for table in tables)
    for item, label, table in zip(items, labels, tables, strict=True):
        own = [name for name in unwanted if name in table.names]
        early = replace(options, columns=wanted if each else None, exclude=own)
        with _errors_naming_item(item, label), errors_naming_file(item.label):
            parts.append(read_rows(table, early))
    others = [name for name in unwanted if all(name not in table.names for table in tables)]
    late = ReadOptions(columns=None if each else wanted, exclude=others)
    return select_series(join_tables(parts, labels, options), late)
