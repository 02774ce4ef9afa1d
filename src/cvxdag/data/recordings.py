"""Pooling datasets as separate recordings, and selecting series from a dataset."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import TypeVar, cast

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.findings import Finding, Option, prefixed, refusal
from cvxdag.core.text import listed
from cvxdag.data.blocks import Block, piped
from cvxdag.data.dataset import Dataset, positions
from cvxdag.data.moments import Moments, sum_windows
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.restore import Baseline, Restore
from cvxdag.data.source import TRAIT, Source
from cvxdag.data.vocabulary import MEASURE
from cvxdag.errors import InputError

Remark = TypeVar("Remark", bound=str)


def _select(blocks: Iterable[Block], columns: list[int], codes: Sequence[float]) -> Iterator[Block]:
    """Keep some columns, with the values in `codes` made missing."""
    for block in blocks:
        values = block.values[:, columns]
        values[np.isin(values, codes)] = np.nan
        yield replace(block, values=values)


@dataclass(frozen=True)
class _ChainedBlocks:
    parts: tuple[Iterable[Block], ...]

    def __iter__(self) -> Iterator[Block]:
        for part in self.parts:
            yield from part

    def moments(self, N: int, P: int) -> Moments:
        """Let each part sum its own windows, as a Dask DataFrame does on its workers."""

        def extend(total: Moments, part: Moments) -> Moments:
            total.merge(part).end = part.end
            return total

        return reduce(extend, (sum_windows(part, N, P) for part in self.parts))


def _baseline_of_columns(baseline: Baseline, columns: list[int]) -> Baseline:
    def take(row: tuple[float, ...]) -> tuple[float, ...]:
        return row and tuple(row[j] for j in columns)

    return replace(
        baseline,
        lines=tuple(place for place, j in enumerate(columns) if j in baseline.lines),
        level=take(baseline.level),
        slope=take(baseline.slope),
        cosines=tuple(map(take, baseline.cosines)),
        sines=tuple(map(take, baseline.sines)),
    )


def _take_columns(dataset: Dataset, columns: list[int], codes: tuple[float, ...] = ()) -> Dataset:
    if columns == list(range(len(dataset.names))) and not codes:
        return dataset
    new = {j: place for place, j in enumerate(columns)}
    old = dataset.restore
    return replace(
        dataset,
        names=tuple(dataset.names[j] for j in columns),
        blocks=piped(dataset.blocks, _select, columns, codes),
        restore=Restore(
            tuple((new[j], level, slope) for j, level, slope in old.trend if j in new),
            tuple((new[j], level) for j, level in old.difference if j in new),
            tuple(new[j] for j in old.log if j in new),
            old.baseline and _baseline_of_columns(old.baseline, columns),
        ),
    )


def select_series(dataset: Dataset, options: ReadOptions) -> Dataset:
    """Apply `columns`, `exclude` and `missing` to series that are already numbers."""
    names = dataset.names
    columns = positions(as_names(options.columns), names, "columns") or list(range(len(names)))
    excluded = set(positions(as_names(options.exclude), names, "exclude"))
    if set(columns) <= excluded:
        raise InputError("No series is left: exclude names them all.")
    codes = []
    for code in as_names(options.missing):
        # A code that is a word cannot occur here, but may be meant for a file in the same list.
        with suppress(ValueError):
            codes.append(float(code))
    return _take_columns(dataset, [j for j in columns if j not in excluded], tuple(codes))


def merge_notes(remarks: Sequence[Sequence[Remark]], labels: Sequence[str]) -> list[Remark]:
    """List each note or warning once, prefixed with its tables unless it is true of them all."""
    sources: dict[Remark, list[str]] = {}
    for own, label in zip(remarks, labels, strict=True):
        for remark in own:
            sources.setdefault(remark, []).append(label)
    merged = []
    for remark, where in sources.items():
        some = ", ".join(where[:3]) + (f" and {len(where) - 3} more" if len(where) > 3 else "")
        everywhere = len(where) == len(labels)
        merged.append(remark if everywhere else cast(Remark, prefixed(f"{some}: ", remark)))
    return merged


def _overlap_warnings(datasets: Sequence[Dataset], labels: Sequence[str]) -> list[Finding]:
    """Warn of recordings that cover the same dates, because they may be different series."""
    spans = sorted(
        (one.source.span, label)
        for one, label in zip(datasets, labels, strict=True)
        if one.source.span
    )
    names = datasets[0].names
    for ((start, end), first), ((later, _), second) in pairwise(spans):
        if later - start < (end - start) / 2:
            facts = f"{first} and {second} cover the same times, and both have {listed(names, 3)}"
            different = (". If they hold different series, pass ", Option(join=True))
            repeated = ("; if they are recordings of the same ones, pass ", Option(join=False))
            words = (re.sub(r"[\W_]+", " ", name.casefold()) for name in names)
            if len(names) == 1 or all(map(MEASURE.fullmatch, words)):
                raise refusal(facts, *different, *repeated, ".")
            return [Finding.of("join", (), facts, ", which were pooled", *different, *repeated)]
    return []


def _named_recordings(sources: Sequence[Source]) -> Source:
    """Return the last source, with the names and the traits of the recordings of them all."""
    names = [name for source in sources for name in source.recordings]
    traits = [dict(source.traits) for source in sources]
    shared = [column for column in traits[0] if all(column in own for own in traits)]
    joined = tuple((column, sum((own[column] for own in traits), ())) for column in shared)
    pinned = tuple(pin for pin in sources[-1].pinned if all(pin in one.pinned for one in sources))
    return replace(sources[-1], recordings=tuple(names), traits=joined, pinned=pinned)


def without_traits(dataset: Dataset) -> Dataset:
    """Take the series that are constant in each recording, and differ between them, as traits."""
    places, levels = np.arange(len(dataset.names)), list[Floats]()
    for block in dataset.blocks:
        for start, stop in pairwise(
            np.union1d(np.flatnonzero(np.isinf(block.steps)), [0, len(block)])
        ):
            values = block.values[start:stop]
            if np.isinf(block.steps[start]):
                levels.append(np.full(len(dataset.names), np.nan))
            levels[-1][places] = level = np.fmax(
                levels[-1][places], np.fmax.reduce(values[:, places])
            )
            places = places[~(np.fmin.reduce(values[:, places]) < level)]
            if not len(places):
                return dataset
    table = np.array(levels)
    traits = {
        dataset.names[j]: table[:, j]
        for j in places
        if np.fmin.reduce(table[:, j]) < np.fmax.reduce(table[:, j])
    }
    if not 0 < len(traits) < len(dataset.names):
        return dataset
    roles = tuple(
        (own[0], "trait", TRAIT) if own[0] in traits else own for own in dataset.source.roles
    )
    return replace(
        select_series(dataset, ReadOptions(exclude=list(traits))),
        notes=(*dataset.notes, f"Left out: {listed(traits)} ({TRAIT})."),
        source=replace(dataset.source.described(traits), roles=roles),
    )


def pool_recordings(
    datasets: Sequence[Dataset], labels: Sequence[str], options: ReadOptions
) -> Dataset:
    """Join separate recordings, with their columns matched by name."""
    names = datasets[0].names
    parts = []
    for dataset, label in zip(datasets, labels, strict=True):
        absent = [name for name in names if name not in dataset.names]
        extra = [name for name in dataset.names if name not in names]
        if absent or extra:
            faults = [f"lacks {listed(absent)}"] if absent else []
            faults += [f"adds {listed(extra)}"] if extra else []
            shared = [name for name in names if all(name in one.names for one in datasets)]
            raise refusal(
                f"The recordings have different series: compared with {labels[0]}, {label} "
                f"{' and '.join(faults)}.",
                *(" Keep the shared ones with ", Option(columns=shared), ".") * bool(shared),
                " Tables of different series that have a time can be matched on it with ",
                *(Option(join=True if all(one.source.span for one in datasets) else ...), "."),
            )
        parts.append(_take_columns(dataset, positions(names, dataset.names, "columns")))
    if len({(part.restore.log, *(j for j, _ in part.restore.difference)) for part in parts}) > 1:
        raise InputError("The recordings were transformed in different ways.")

    notes = [f"Joined {len(parts):,} separate recordings."] * (len(parts) > 1)
    notes += merge_notes([dataset.notes for dataset in datasets], labels)
    warnings = merge_notes([dataset.warnings for dataset in datasets], labels)
    warnings += _overlap_warnings(datasets, labels) if options.join is None else []
    codes = tuple(dict.fromkeys(code for part in parts for code in part.source.missing))
    source = replace(_named_recordings([part.source for part in parts]), missing=codes)
    source = replace(source, dates=tuple(one for part in parts for one in part.source.dates))
    blocks: Iterable[Block] = _ChainedBlocks(tuple(part.blocks for part in parts))
    if all(isinstance(part.blocks, tuple) for part in parts):
        blocks = tuple(blocks)
    return replace(
        parts[-1], blocks=blocks, notes=tuple(notes), warnings=tuple(warnings), source=source
    )
