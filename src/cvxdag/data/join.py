"""Several tables that hold different series, matched on their times."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cvxdag.core.findings import Finding, Option, refusal
from cvxdag.core.text import listed
from cvxdag.data.dataset import Dataset
from cvxdag.data.options import ReadOptions
from cvxdag.data.recordings import merge_notes
from cvxdag.data.tables.assemble import to_checked_dataset
from cvxdag.data.tables.reshape import align_on_time
from cvxdag.data.tables.rows import Rows
from cvxdag.errors import InputError


def _short_labels(labels: Sequence[str]) -> list[str]:
    """Return the shortest part of each file's path that differs from file to file."""
    paths = [Path(label) for label in labels]
    for stems in (
        [path.name.partition(".")[0] for path in paths],
        [path.stem for path in paths],
        [path.parent.name for path in paths],
    ):
        if len(set(stems)) == len(stems) and all(stems):
            return [stem.replace("recording ", "") for stem in stems]
    return [str(number) for number in range(1, len(labels) + 1)]


def join_tables(parts: Sequence[Rows], labels: Sequence[str], options: ReadOptions) -> Dataset:
    """Put the series side by side. A name that several tables use gains that of its file."""
    for part, label in zip(parts, labels, strict=True):
        if not part.keys.time:
            raise refusal(
                f"{label} has no time to be joined on. Name it with ", Option(time=...), "."
            )
    every = [name for part in parts for name in part.names]
    if not options.join and len(set(every)) < len(every):
        raise InputError("Series of the same name are joined only on request.")
    named = [
        replace(part, names=tuple(f"{n}_{stem}" if every.count(n) > 1 else n for n in part.names))
        for part, stem in zip(parts, _short_labels(labels), strict=True)
    ]
    rows = align_on_time(named, labels)
    if not rows.ids:
        # Outside the stretch that all series cover, no window is complete.
        covered = np.flatnonzero(~np.isnan(rows.values).any(axis=1))
        rows = rows.take(np.arange(covered[0], covered[-1] + 1)) if len(covered) else rows
    notes = merge_notes([part.notes for part in parts], labels)
    notes.append(f"Joined {len(parts):,} tables on their times, over the stretch that all cover.")
    warnings = merge_notes([part.warnings for part in parts], labels)
    if not options.join:
        warnings.append(
            Finding.of(
                "join",
                (),
                f"{listed(labels, 3)} hold different series, so they were joined on their times. ",
                *("Confirm it with ", Option(join=True)),
            )
        )
    return to_checked_dataset(replace(rows, notes=tuple(notes), warnings=tuple(warnings)), options)
