"""``--margins``: the table of margins, after a fit."""

import math
from argparse import Namespace
from pathlib import Path

from cvxdag.backends.run import Run
from cvxdag.cli.terminal import show_table
from cvxdag.core.lazy import pd
from cvxdag.core.text import printable
from cvxdag.graph.writers import cell
from cvxdag.margins import margins
from cvxdag.results.result import Result
from cvxdag.results.summary import aligned

MARGINS_FILE = "margins.csv"


def show_margins(
    result: Result, args: Namespace, folder: Path | None
) -> tuple["pd.DataFrame", bool]:
    """Prove, print and write the margins. Return them, and whether Ctrl-C cut them short."""
    assert result.problem is not None
    run = Run(getattr(args, "time_limit", None), progress=getattr(args, "progress", None))
    table = margins(result.problem, result, run)
    safe = table.assign(cause=table["cause"].map(cell), effect=table["effect"].map(cell))
    csv = safe.to_csv(index=False, lineterminator="\n")
    show_table(_lines(table), args.format, folder and folder / MARGINS_FILE, csv)
    return table, run.stopped == "interrupt"


def _number(value: float, at_least: bool) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else "impossible"
    return f"{'>= ' if at_least else ''}{value:.4g}"


def _lines(table: "pd.DataFrame") -> list[str]:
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
    title = "margins: how much worse the best DAG is without each edge, and with it reversed"
    return [title, *aligned([row[:shown] for row in rows], "<" * shown)]
