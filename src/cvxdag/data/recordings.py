"""Several datasets as one, and a dataset with fewer columns."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from cvxdag.core.text import listed
from cvxdag.data.blocks import Block
from cvxdag.data.dataset import Dataset, positions
from cvxdag.data.moments import Moments, gather
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.restore import Restore
from cvxdag.errors import InputError


@dataclass(frozen=True)
class _Picked:
    """Some columns of other blocks, with the values in `codes` made missing."""

    blocks: Iterable[Block]
    columns: list[int]
    codes: tuple[float, ...] = ()

    def __iter__(self) -> Iterator[Block]:
        for block in self.blocks:
            values = block.values[:, self.columns]
            values[np.isin(values, self.codes)] = np.nan
            yield replace(block, values=values)


@dataclass(frozen=True)
class _Chained:
    parts: tuple[Iterable[Block], ...]

    def __iter__(self) -> Iterator[Block]:
        for part in self.parts:
            yield from part

    def moments(self, N: int, P: int) -> Moments:
        """Let each part sum its own windows, as a Dask DataFrame does on its workers."""

        def extend(total: Moments, part: Moments) -> Moments:
            total.merge(part).end = part.end
            return total

        return reduce(extend, (gather(part, N, P) for part in self.parts))


def _picked(dataset: Dataset, columns: list[int], codes: tuple[float, ...] = ()) -> Dataset:
    if columns == list(range(len(dataset.names))) and not codes:
        return dataset
    blocks = _Picked(dataset.blocks, columns, codes)
    new = {j: place for place, j in enumerate(columns)}
    old = dataset.restore
    return replace(
        dataset,
        names=tuple(dataset.names[j] for j in columns),
        blocks=tuple(blocks) if isinstance(dataset.blocks, tuple) else blocks,
        restore=Restore(
            tuple((new[j], level, slope) for j, level, slope in old.trend if j in new),
            tuple((new[j], level) for j, level in old.difference if j in new),
            tuple(new[j] for j in old.log if j in new),
        ),
    )


def selected(dataset: Dataset, options: ReadOptions) -> Dataset:
    """Apply `columns`, `exclude` and `missing` to series that are already numbers."""
    names = dataset.names
    columns = positions(as_names(options.columns), names, "columns") or list(range(len(names)))
    excluded = set(positions(as_names(options.exclude), names, "exclude"))
    if set(columns) <= excluded:
        raise InputError("No series is left: exclude names them all.")
    codes = []
    for code in as_names(options.missing):
        try:
            codes.append(float(code))
        except ValueError:
            # A word cannot occur among numbers, but it may be meant for a file in the same list.
            continue
    return _picked(dataset, [j for j in columns if j not in excluded], tuple(codes))


def combined(datasets: Sequence[Dataset], labels: Sequence[str]) -> Dataset:
    """Join separate recordings, with their columns matched by name."""
    names = datasets[0].names
    parts = []
    for dataset, label in zip(datasets, labels, strict=True):
        absent = [name for name in names if name not in dataset.names]
        extra = [name for name in dataset.names if name not in names]
        if absent or extra:
            faults = [f"lacks {listed(absent)}"] * bool(absent) + [f"adds {listed(extra)}"] * bool(
                extra
            )
            raise InputError(
                f"The recordings have different series: compared with {labels[0]}, {label} "
                f"{' and '.join(faults)}. Name the shared ones with columns=."
            )
        parts.append(_picked(dataset, positions(names, dataset.names, "columns")))
    if len({(part.restore.log, *(j for j, _ in part.restore.difference)) for part in parts}) > 1:
        raise InputError("The recordings were transformed in different ways.")

    sources: dict[str, list[str]] = {}
    for dataset, label in zip(datasets, labels, strict=True):
        for note in dataset.notes:
            sources.setdefault(note, []).append(label)
    notes = [f"Joined {len(parts):,} separate recordings."] * (len(parts) > 1)
    for note, where in sources.items():
        some = ", ".join(where[:3]) + (f" and {len(where) - 3} more" if len(where) > 3 else "")
        notes.append(note if len(where) == len(parts) else f"{some}: {note}")
    blocks: Iterable[Block] = _Chained(tuple(part.blocks for part in parts))
    if all(isinstance(part.blocks, tuple) for part in parts):
        blocks = tuple(blocks)
    return Dataset(names, blocks, tuple(notes), parts[-1].restore)
