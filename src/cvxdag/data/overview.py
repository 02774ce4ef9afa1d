"""What was read, in words: each column's role, the recordings, the gaps and the first rows."""

import shlex
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cvxdag.core.findings import Option, for_shell
from cvxdag.core.text import aligned, counted, printable
from cvxdag.data.blocks import Block
from cvxdag.data.source import Source

_ROWS, _SERIES, _COLUMNS = 5, 8, 60


def overview(
    names: Sequence[str], blocks: Iterable[Block], source: Source, remarks: Sequence[str]
) -> Iterator[str]:
    """Yield the lines that describe a dataset. It takes one pass over the rows."""
    rows, gaps, missing, starts, first = 0, 0, np.zeros(len(names), dtype=int), [], None
    for block in blocks:
        first = first or block[:_ROWS]
        starts += (rows + np.flatnonzero(np.isinf(block.steps))).tolist()
        gaps += int(np.count_nonzero(np.isfinite(block.steps) & (block.steps != 1)))
        missing += np.isnan(block.values).sum(axis=0)
        rows += len(block)
    sizes = np.diff([*starts, rows])
    span = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
    size = f"{len(names):,} series, {counted(rows, 'row')}, {counted(len(sizes), 'recording')}"
    yield f"{size}{f' of {span} rows' * (len(sizes) > 1)}, {counted(gaps, 'gap')}"
    yield ""
    yield from _columns(dict(zip(names, missing.tolist(), strict=True)), source)
    yield from [""] * bool(remarks) + [printable(for_shell(remark)) for remark in remarks]
    if first:
        yield ""
        yield from _first_rows(names, first)
    if flags := [word for option in source.pinned for word in Option(**dict([option])).arguments]:
        yield from ["", f"To pin this reading: {printable(shlex.join(flags))}"]


def _columns(missing: dict[str, int], source: Source) -> Iterator[str]:
    roles = [
        (name, "left out", "not asked for") if role == "series" and name not in missing else
        (name, role, reason)
        for name, role, reason in source.roles
    ]  # fmt: skip
    known = {name for name, role, _ in roles if role == "series"}
    roles += [(name, "series", "numbers") for name in missing if name not in known]
    lines, series = [["column", "role", "reason"]], 0
    for name, role, reason in roles:
        series += role == "series"
        holes = missing[name] if role == "series" else 0
        if role != "series" or series <= _COLUMNS:
            lines.append([printable(name), role, reason + f", {holes:,} missing" * bool(holes)])
    yield from aligned(lines, "<<<")
    if series > _COLUMNS:
        yield f"and {series - _COLUMNS:,} more series"


def _first_rows(names: Sequence[str], block: Block) -> Iterator[str]:
    lines = [["first rows", *map(printable, names[:_SERIES])]]
    for row, (step, values) in enumerate(zip(block.steps, block.values, strict=True)):
        mark = "" if step == 1 or not row else "new recording" if np.isinf(step) else "after a gap"
        lines.append([mark, *(f"{value:.6g}" for value in values[:_SERIES])])
    lines = [line + ["..."] * (len(names) > _SERIES) for line in lines]
    yield from aligned(lines, "<" + ">" * (len(lines[0]) - 1))
