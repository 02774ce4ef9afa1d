"""``--margins``: the table of margins, after a fit."""

import math
import sys
from argparse import Namespace
from pathlib import Path

from cvxdag.backends.run import Run
from cvxdag.cli.terminal import say
from cvxdag.core.atomic import write_text
from cvxdag.core.lazy import pd
from cvxdag.core.text import printable, width
from cvxdag.graph.writers import cell
from cvxdag.margins import margins
from cvxdag.results.result import Result

MARGINS_FILE = "margins.csv"


def show_margins(
    result: Result, args: Namespace, folder: Path | None
) -> tuple["pd.DataFrame", bool]:
    """Prove, print and write the margins. Return them, and whether Ctrl-C cut them short."""
    assert result.problem is not None
    limit, progress = getattr(args, "time_limit", None), getattr(args, "progress", None)
    run = Run(limit, progress=progress)
    table = margins(result.problem, result, run)
    try:
        if folder is not None:
            safe = table.assign(cause=table["cause"].map(cell), effect=table["effect"].map(cell))
            write_text(folder / MARGINS_FILE, safe.to_csv(index=False, lineterminator="\n"))
            say(f"wrote {MARGINS_FILE} in {folder}")
    finally:
        # Standard output may hold a graph file, which must stay readable.
        print(_text(table), file=sys.stdout if args.format == "table" else sys.stderr)
    return table, run.stopped == "interrupt"


def _number(value: float, at_least: bool) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else "impossible"
    return f"{'>= ' if at_least else ''}{value:.4g}"


def _text(table: "pd.DataFrame") -> str:
    rows = [["cause", "effect", "lag", "without", "reversed", "without, nats", "reversed, nats"]]
    rows += [
        [
            *(printable(edge["cause"]), printable(edge["effect"]), str(edge["lag"])),
            _number(edge["margin"], edge["at_least"]),
            _number(edge["reversed_margin"], edge["reversed_at_least"]),
            _number(edge["log_likelihood"], edge["at_least"]),
            _number(edge["reversed_log_likelihood"], edge["reversed_at_least"]),
        ]
        for edge in table.to_dict("records")
    ]
    shown = 7 if table["log_likelihood"].notna().any() else 5
    sizes = [max(width(row[k]) for row in rows) for k in range(shown)]
    lines = [
        "  ".join(text + " " * (size - width(text)) for text, size in zip(row, sizes, strict=False))
        for row in rows
    ]
    title = "margins: how much worse the best DAG is without each edge, and with it reversed"
    return "\n".join(["", title, *(line.rstrip() for line in lines)])
