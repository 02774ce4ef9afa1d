"""Gaps and missing cells: filling them, bridging them, and advising which option would help."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from cvxdag.core.findings import Finding, Option, Part
from cvxdag.core.text import counted, listed
from cvxdag.data.blocks import Block, History, piped, window_ends
from cvxdag.data.dataset import Dataset
from cvxdag.data.limits import MIN_WINDOWS

_LONGEST_FILL = 5
_SAMPLE_CELLS = 2**21


def _gaps_as_nan(block: Block, most: int) -> Block:
    """Turn each gap of at most `most` steps into rows of missing values."""
    short = (block.steps > 1) & (block.steps <= most + 1)
    if not short.any():
        return block
    places = np.cumsum(np.where(short, block.steps, 1).astype(np.int64)) - 1
    values = np.full((places[-1] + 1, block.values.shape[1]), np.nan)
    steps = np.ones(len(values))
    values[places], steps[places] = block.values, np.where(short, 1, block.steps)
    return Block(values, steps)


def _interpolated(block: Block, most: int) -> Block:
    """Draw a line across each run of at most `most` missing cells that lies inside a segment."""
    values, segment = block.values.copy(), np.cumsum(block.steps != 1)
    for column in values.T:
        absent = np.isnan(column)
        holes, known = np.flatnonzero(absent), np.flatnonzero(~absent)
        place = np.searchsorted(known, holes)
        inside = (place > 0) & (place < len(known))
        before, after = known[place[inside] - 1], known[place[inside]]
        holes = holes[inside][(after - before <= most + 1) & (segment[before] == segment[after])]
        if len(holes):
            column[holes] = np.interp(holes, known, column[known])
    return Block(values, block.steps)


def _fill(blocks: Iterable[Block], most: int) -> Iterator[Block]:
    # The last rows are held back, because a run of missing cells may end in the next block.
    carry: list[Block] = []
    done = 0
    for block in blocks:
        rows = Block.joined([*carry, _gaps_as_nan(block, most)])
        ready = max(done, len(rows) - most)
        yield replace(_interpolated(rows, most)[done:ready], notes=block.notes)
        start = max(0, ready - most)
        carry, done = [rows[start:]], ready - start
    for rows in carry:
        yield _interpolated(rows, most)[done:]


def _bridge(blocks: Iterable[Block], most: int) -> Iterator[Block]:
    for block in blocks:
        yield replace(block, steps=np.where(block.steps <= most + 1, 1.0, block.steps))


def bridge_gaps(dataset: Dataset, most: int | None) -> Dataset:
    """Take the rows on both sides of a gap of at most `most` steps as consecutive."""
    return replace(dataset, blocks=piped(dataset.blocks, _bridge, most)) if most else dataset


def fill_gaps(dataset: Dataset, most: int | None) -> Dataset:
    """Interpolate holes of at most `most` steps, be they missing cells or missing rows."""
    if not most:
        return dataset
    blocks, cells = piped(dataset.blocks, _fill, most), "cells"
    if isinstance(blocks, tuple):
        cells = counted(_count_known_cells(blocks) - _count_known_cells(dataset.blocks), "cell")
    note = (
        f"Filled {cells} by straight lines, in holes of up to {counted(most, 'step')}. "
        "Filled values blur the lags."
    )
    return replace(dataset, blocks=blocks, notes=(*dataset.notes, note))


def _count_known_cells(blocks: Iterable[Block]) -> int:
    return sum(int((~np.isnan(block.values)).sum()) for block in blocks)


def _sampling_interval(column: np.ndarray) -> int:
    """Return k if a series has a value at every k-th step only, as quarters among months do."""
    spans = np.diff(np.flatnonzero(~np.isnan(column)))
    if len(spans) < 2 or spans.min() < 2:
        return 1
    usual = float(np.median(spans))
    return round(usual) if np.mean(np.abs(spans - usual) <= 0.15 * usual) >= 0.8 else 1


def explain_lost_windows(dataset: Dataset, P: int) -> Finding:
    """Say why windows of P + 1 rows are scarce, with the options that bring most of them back.

    Each option is tried on the first rows before it is advised. The text may be empty.
    """
    names = np.array(dataset.names)
    rows = History.of(dataset.blocks, max(2000, _SAMPLE_CELLS // len(names)))

    def count(block: Block) -> int:
        return int(window_ends(block, P).sum())

    enough = max(MIN_WINDOWS, 1.25 * count(rows))
    parts: list[Part] = []
    periods = np.array([_sampling_interval(column) for column in rows.values.T])
    slow = periods > 1
    if slow.any():
        parts.append(
            f" There is a value of {listed(names[slow])} only every {periods[slow][0]} steps, as "
            "of a quarterly series among monthly ones. Bring all series to one frequency."
        )
    # A series that is often missing is better left out than interpolated.
    sparse = slow | (np.isnan(rows.values).mean(axis=0) > 0.3)
    without_sparse = Block(rows.values[:, ~sparse], rows.steps)
    if 0 < sparse.sum() < len(names) and count(without_sparse) >= enough:
        parts += [" ", Option(exclude=names[sparse].tolist()), " leaves out the sparse series."]
    if not slow.any():
        gains = [
            count(_interpolated(_gaps_as_nan(rows, k), k)) for k in range(1, _LONGEST_FILL + 1)
        ]
        if gains[-1] >= enough:
            most = next(k for k, n in enumerate(gains, 1) if n >= max(enough, 0.9 * gains[-1]))
            parts += [" ", Option(fill=most), " fills short holes by straight lines."]
    if count(Block(rows.values, np.where(np.isinf(rows.steps), np.inf, 1))) >= enough:
        parts += [" No window crosses a gap in time, unless with ", Option(gaps=False), "."]
    elif not parts and count(Block.consecutive(rows.values)) >= enough:
        parts.append(" No window crosses the end of a recording: use fewer lags.")
    return Finding.of("lost windows", names[sparse].tolist(), *parts)
