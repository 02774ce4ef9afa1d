"""Logarithms, differences and detrending, in that order, a block at a time.

Levels, cycles and shifts are fitted together with the lines, on rows in memory: see `baseline`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.findings import Finding, Option, refusal
from cvxdag.core.text import listed
from cvxdag.data.blocks import Block, History, piped
from cvxdag.data.dataset import Dataset, positions
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.preprocessing import baseline
from cvxdag.data.restore import Restore
from cvxdag.errors import InputError

_NOTE_PREFIXES = {"log": "Took logarithms of", "difference": "Differenced", "detrend": "Detrended"}


def _take_logs(
    blocks: Iterable[Block], columns: list[int], names: Sequence[str]
) -> Iterator[Block]:
    for block in blocks:
        chosen = block.values[:, columns]
        if (bad := chosen <= 0).any():
            bad_names = [names[columns[j]] for j in np.flatnonzero(bad.any(axis=0))]
            rest = [names[j] for j in columns if names[j] not in bad_names]
            raise refusal(
                f"Cannot take the logarithm of {listed(bad_names)}: it needs positive values, and "
                f"there is {chosen[bad][0]:g}. Name only the positive columns, with ",
                Option(log=rest or False),
                ".",
            )
        values = block.values.copy()
        values[:, columns] = np.log(chosen)
        yield replace(block, values=values)


def take_differences(blocks: Iterable[Block], columns: list[int]) -> Iterator[Block]:
    """Difference some columns. The first row of each segment is dropped."""
    before, passed = np.full((1, len(columns)), np.nan), 0.0
    for block in blocks:
        levels = np.vstack([before, block.values[:, columns]])
        kept = np.flatnonzero(block.steps == 1)
        values = block.values[kept]
        values[:, columns] = levels[kept + 1] - levels[kept]
        # The steps of dropped rows are added to the next kept row, so its time stays the same.
        steps = np.add.reduceat(np.append(block.steps, 0.0), np.append(0, kept + 1))
        steps[0] += passed
        before, passed = levels[-1:], steps[-1]
        yield Block(values, steps[:-1], block.notes)


def _split_by_recording(blocks: Iterable[Block]) -> Iterator[tuple[int, Floats, Block]]:
    """Cut blocks at new recordings. Yield each part with its recording and its rows' times."""
    recording, now = -1, 0.0
    for block in blocks:
        cuts = np.union1d(np.flatnonzero(np.isinf(block.steps)), [0, len(block)])
        for start, stop in pairwise(cuts):
            part = replace(block[start:stop], notes=block.notes)
            if np.isinf(part.steps[0]):
                recording, now = recording + 1, 0.0
            times = now + np.cumsum(np.where(np.isinf(part.steps), 0, part.steps))
            now = times[-1]
            yield recording, times, part


class _RunningLineFit:
    """The least-squares lines of some columns through one recording, updated stably."""

    def __init__(self, width: int) -> None:
        self.count, self.time, self.level, self.spread, self.rise = np.zeros((5, width))
        self.end = 0.0

    def add(self, times: Floats, values: Floats) -> None:
        known = ~np.isnan(values)
        count = known.sum(axis=0)
        time = times @ known / np.maximum(count, 1)
        level = np.nansum(values, axis=0) / np.maximum(count, 1)
        offsets = (times[:, None] - time) * known
        share = count / np.maximum(self.count + count, 1)
        later = (time - self.time) * self.count * share
        self.spread += (offsets**2).sum(axis=0) + later * (time - self.time)
        self.rise += np.nansum(offsets * (values - level), axis=0) + later * (level - self.level)
        self.time += share * (time - self.time)
        self.level += share * (level - self.level)
        self.count += count
        self.end = times[-1]

    def slope(self) -> Floats:
        return self.rise / np.where(self.spread > 0, self.spread, 1)

    def at(self, times: Floats) -> Floats:
        return self.level + self.slope() * (times[:, None] - self.time)


def _subtract_lines(
    blocks: Iterable[Block], columns: list[int], lines: list[_RunningLineFit]
) -> Iterator[Block]:
    for recording, times, part in _split_by_recording(blocks):
        values = part.values.copy()
        values[:, columns] -= lines[recording].at(times)
        yield replace(part, values=values)


def chosen_columns(dataset: Dataset, options: ReadOptions, option: str) -> list[int]:
    """Return the columns that an option names, which is all of them if it is True."""
    value = getattr(options, option)
    if value is True:
        return list(range(len(dataset.names)))
    return sorted(set(positions(as_names(value), dataset.names, option)))


def _scan_range(blocks: Iterable[Block], names: tuple[str, ...]) -> tuple[Floats, Floats, Floats]:
    """Return each series' lowest and highest value, and the last row that follows another."""
    low, high, last = np.full((3, len(names)), np.nan)
    for block in filter(len, blocks):
        low = np.fmin(low, np.fmin.reduce(block.values))
        high = np.fmax(high, np.fmax.reduce(block.values))
        following = np.flatnonzero(block.steps == 1)
        last = block.values[following[-1]].copy() if len(following) else last
    infinite = np.isinf(low) | np.isinf(high)
    _refuse_columns(
        names, infinite, "infinite", "Infinite values in {}. Replace them first, or use "
    )
    return low, high, last


def _refuse_columns(names: tuple[str, ...], marked: Mask, code: str, message: str) -> None:
    if marked.any():
        found = [names[j] for j in np.flatnonzero(marked)]
        raise InputError(
            Finding.of(code, found, message.format(listed(found)), Option(exclude=found), ".")
        )


def apply_transforms(dataset: Dataset, options: ReadOptions) -> Dataset:
    """Apply the transforms that the options ask for."""
    chosen = {option: chosen_columns(dataset, options, option) for option in _NOTE_PREFIXES}
    fitted = baseline.is_requested(options)
    if not any(chosen.values()) and not fitted:
        return dataset
    # A baseline comes last in any case, so it can follow an earlier logarithm or difference.
    before = dataset.restore
    out_of_order = before != Restore() and (chosen["log"] or chosen["difference"])
    if before.trend or before.baseline or out_of_order:
        raise InputError("This dataset is already transformed. Ask for all transforms in one read.")
    names = dataset.names
    blocks, restore = dataset.blocks, replace(before, log=before.log or tuple(chosen["log"]))
    if chosen["log"]:
        blocks = piped(blocks, _take_logs, chosen["log"], names)
    low, high, last = _scan_range(blocks, names)
    if columns := chosen["difference"]:
        blocks = piped(blocks, take_differences, columns)
        restore = replace(restore, difference=tuple((j, float(last[j])) for j in columns))
    remarks: list[str] = []
    if fitted:
        left, fitted_baseline, remarks = baseline.remove_baseline(
            History.of(blocks), options, chosen["detrend"]
        )
        remarks += dict.fromkeys(note for block in blocks for note in block.notes)
        blocks = (Block(left.values, left.steps),)
        restore = replace(restore, baseline=fitted_baseline)
    elif columns := chosen["detrend"]:
        lines: list[_RunningLineFit] = []
        for recording, times, part in _split_by_recording(blocks):
            if recording == len(lines):
                lines.append(_RunningLineFit(len(columns)))
            lines[-1].add(times, part.values[:, columns])
        blocks = piped(blocks, _subtract_lines, columns, lines)
        for line in lines[-1:]:
            ends = zip(columns, line.at(np.array([line.end]))[0], line.slope(), strict=True)
            restore = replace(restore, trend=tuple((j, float(a), float(b)) for j, a, b in ends))
    if chosen["difference"] or chosen["detrend"] or fitted:
        # A detrended straight line is only rounding errors, which must not be fitted.
        done = "removing levels, cycles or shifts" if fitted else "differencing or detrending"
        least, most, _ = _scan_range(blocks, names)
        rounding = 64 * np.finfo(float).eps * np.maximum(np.abs(low), np.abs(high))
        flat = most - least <= rounding + (1e-9 * (high - low) if fitted else 0.0)
        _refuse_columns(names, flat, "constant", f"Constant after {done}: {{}}. Leave it out with ")
    notes = [
        f"{_NOTE_PREFIXES[option]} "
        f"{'all series' if len(columns) == len(names) else listed(names[j] for j in columns)}."
        for option, columns in chosen.items()
        if columns
    ]
    return replace(
        dataset, blocks=blocks, notes=(*dataset.notes, *notes, *remarks), restore=restore
    )
