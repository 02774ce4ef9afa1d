"""The complete windows of a dataset, in unbroken runs, and their dates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.lazy import pd
from cvxdag.data import Dataset, newdata
from cvxdag.data.blocks import Block
from cvxdag.data.gaps import bridge_gaps, fill_gaps
from cvxdag.data.preprocessing.transforms import take_differences
from cvxdag.graph.process import Process


class Run(NamedTuple):
    """Consecutive complete `rows` (P + n, N), where their n windows end, and their equations."""

    rows: Floats
    ends: Ints
    process: Process


def complete_runs(dataset: Dataset, process: Process) -> Iterator[Run]:
    """Yield the runs of complete windows. A gap, a missing cell or a new recording ends one."""
    P, start = len(process.A), 0
    for segment in dataset.segments():
        kept = newdata.complete_windows(segment, P)
        for firsts in np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1):
            if len(firsts):
                yield Run(segment[firsts[0] : firsts[-1] + P + 1], start + P + firsts, process)
        start += len(segment)


def window_index(dataset: Dataset, ends: Ints) -> "pd.Index":
    """Label windows by their dates, and their recordings if dates repeat, or else by row."""
    source, rows = dataset.source, pd.Index(ends, name="row")
    if not source.dates:
        return rows
    stamps, steps, zones = zip(*source.dates, strict=True)
    # Microseconds from 1970 are exact as floats, so dates are filled and dropped as rows are.
    ticks = np.concatenate(stamps).astype("M8[us]").astype(np.float64)
    times = Dataset(("time",), (Block(ticks[:, None], np.concatenate(steps)),))
    blocks = fill_gaps(bridge_gaps(times, source.bridge), source.fill).blocks
    dated = Block.joined(take_differences(blocks, []) if dataset.restore.difference else blocks)
    if len(set(zones)) > 1 or len(dated) != sum(map(len, dataset.blocks)):
        return rows
    dates = pd.DatetimeIndex(dated.values[ends, 0].astype(np.int64).astype("M8[us]"), name="time")
    if zones[0]:
        dates = dates.tz_localize("UTC").tz_convert(zones[0])
    owners = np.cumsum(np.isinf(dated.steps)) - 1
    if not (owners[-1] and dates.has_duplicates):
        return dates
    names = np.array(source.names_of(owners[-1] + 1), dtype=object)
    return pd.MultiIndex.from_arrays([names[owners[ends]], dates], names=["recording", "time"])
