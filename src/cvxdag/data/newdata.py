"""New data for a fitted model: read as the same series, with the same transforms."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.findings import message_of, prefixed
from cvxdag.core.text import counted, listed
from cvxdag.data import Dataset, Restore, read
from cvxdag.data.blocks import Block, History, ends_unmarked_run
from cvxdag.data.dataset import default_names
from cvxdag.data.metadata import Metadata
from cvxdag.data.preprocessing import baseline
from cvxdag.data.preprocessing.outliers import find_spikes
from cvxdag.data.preprocessing.transforms import take_differences
from cvxdag.data.restore import Baseline
from cvxdag.errors import FitWarning, InputError

# A trend fitted to fewer rows would absorb much of the signal.
_TREND_ROWS = 20


def read_like_fit(metadata: Metadata, data: Any) -> Dataset:
    """Read the fit's series from other data, and log, difference and detrend them likewise."""
    dataset = _read_fitted_series(metadata, data)
    for note in dataset.warnings:
        if note.code == "missing code":
            warnings.warn(note, FitWarning, stacklevel=3)
    source = dataset.source
    wanted = _transformed_columns(metadata.restore)
    if dataset.restore != Restore():
        same_baseline = _baseline_terms(dataset.restore) == _baseline_terms(metadata.restore)
        if _transformed_columns(dataset.restore) != wanted or not same_baseline:
            raise InputError(
                "This dataset was transformed in another way than the fitted one. Pass the "
                "original values: the fit's transforms are applied to them."
            )
        return dataset
    logged, differenced, detrended = wanted
    dataset = read(dataset, log=[metadata.names[j] for j in logged])
    levels: tuple[tuple[int, float], ...] = ()
    rows = Block.joined(dataset.blocks)
    infinite = np.isinf(rows.values).any(axis=0)
    if infinite.any():
        raise InputError(f"Infinite values in {_names(metadata, infinite)}. Replace them first.")
    if differenced:
        # `read` would refuse a constant difference, which a few rows may well have.
        if not (rows.steps == 1).any():
            raise InputError("The fit used differences, which take at least two consecutive rows.")
        last = np.where(rows.steps[-1] == 1, rows.values[-1], np.nan)
        levels = tuple((j, float(last[j])) for j in differenced)
        rows = Block.joined(take_differences([rows], differenced))
    shortest = np.diff(np.flatnonzero(np.isinf(rows.steps)), append=len(rows)).min()
    if (plan := _baseline_terms(metadata.restore)) is not None:
        rows, plan = _refit_baseline(metadata, rows, plan, int(shortest))
        restore = Restore((), levels, tuple(logged), plan)
        return Dataset(metadata.names, (rows,), restore=restore, source=source)
    if detrended and shortest < _TREND_ROWS:
        raise InputError(
            f"The fit removed a line from each recording, and {counted(shortest, 'row')} cannot "
            f"fix one. Pass the whole history, and at least {_TREND_ROWS} rows of each recording."
        )
    dataset = read(Dataset(metadata.names, (rows,)), detrend=[metadata.names[j] for j in detrended])
    restore = Restore(dataset.restore.trend, levels, tuple(logged))
    return replace(dataset, restore=restore, source=source)


def _baseline_terms(restore: Restore) -> Baseline | None:
    """Return which terms a baseline has, without its fitted values and its shifts."""
    if (fit := restore.baseline) is None:
        return None
    return Baseline(fit.levels, fit.periods, (), fit.spikes, fit.lines, drift=fit.drift)


def _refit_baseline(
    metadata: Metadata, rows: Block, plan: Baseline, shortest: int
) -> tuple[Block, Baseline]:
    """Fit a baseline of the same kind to other rows, whose levels and phases are their own."""
    history, fit = History(rows.values, rows.steps), metadata.restore.baseline
    shifted = fit is not None and bool(fit.shifts)
    needed = max(
        [_TREND_ROWS * bool(plan.levels or plan.drift or shifted), *(2 * p for p in plan.periods)]
    )
    if len(rows) < needed or (plan.lines and shortest < _TREND_ROWS):
        raise InputError(
            "The fit removed levels, lines or cycles, and these rows are too few to fix them. Pass "
            f"the whole history, and at least {max(needed, _TREND_ROWS):.0f} rows."
        )
    if plan.spikes:
        history = history.with_values(np.where(find_spikes(history), np.nan, history.values))
    if shifted:
        # A shift at step 0 stands for the level that these rows start from.
        found, _ = baseline.detect_cycles_and_shifts(history, plan, cycles=False, shifts=True)
        plan = replace(plan, shifts=found.shifts or (0,))
    values, plan = baseline.subtract_baseline(history, plan)
    return Block(values, rows.steps), plan


def last_rows(dataset: Dataset, P: int) -> Floats:
    """Return the last P rows (P, N), with NaN for those that the last segment lacks."""
    tail = np.full((P, len(dataset.names)), np.nan)
    for segment in dataset.segments():
        known = min(P, len(segment))
        tail[: P - known], tail[P - known :] = np.nan, segment[len(segment) - known :]
    return tail


def complete_windows(segment: Floats, P: int) -> Ints:
    """Return the first row of each window of P + 1 rows that has no missing cell."""
    return np.flatnonzero(ends_unmarked_run(np.asarray(np.isnan(segment).any(axis=1)), P + 1)) - P


def require_complete(metadata: Metadata, tail: Floats, restore: Restore) -> None:
    """Refuse to forecast from rows with missing cells."""
    missing = np.asarray(np.isnan(tail).any(axis=0))
    missing[[j for j, level in restore.difference if np.isnan(level)]] = True
    if missing.any():
        needed = counted(len(tail) + bool(restore.difference), "consecutive row")
        raise InputError(
            f"A forecast starts from the last {needed}, and values of {_names(metadata, missing)} "
            "are missing there. Pass data= that ends with that many complete rows."
        )


def _names(metadata: Metadata, marked: Any) -> str:
    return listed(metadata.names[j] for j in np.flatnonzero(marked))


def _transformed_columns(restore: Restore) -> tuple[list[int], list[int], list[int]]:
    """Return the columns that were logged, differenced and detrended."""
    differenced, detrended = (
        sorted(entry[0] for entry in entries) for entries in (restore.difference, restore.trend)
    )
    return sorted(restore.log), differenced, detrended


def _has_no_names(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and (isinstance(data[0], int | float) or _has_no_names(data[0]))
    return isinstance(data, np.ndarray | np.number) and data.dtype.names is None


def _read_fitted_series(metadata: Metadata, data: Any) -> Dataset:
    names, keywords = metadata.names, metadata.source.keywords()
    if not _has_no_names(data):
        try:
            return read(data, **(keywords | {"columns": names}))
        except InputError as error:
            text = prefixed("Reading the fitted series from the data: ", message_of(error))
            raise InputError(text) from error
    dataset = read(data, **keywords)
    # Series that were picked from an array still carry the numbers of its columns.
    if names != default_names(len(names)) and set(names) <= set(dataset.names):
        return read(dataset, columns=names)
    if len(dataset.names) != len(names):
        raise InputError(
            f"The array has {counted(len(dataset.names), 'column')}, but the fit has "
            f"{len(names)} series: {listed(names)}. Rows are time steps."
        )
    return replace(dataset, names=names)
