"""``--bootstrap``, ``--margins`` and ``--compare``: the tables that follow the edges of a fit."""

import math
import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from cvxdag.backends.run import Run
from cvxdag.cli.settings import given
from cvxdag.cli.terminal import say
from cvxdag.core.atomic import write_text
from cvxdag.core.lazy import pd
from cvxdag.core.text import aligned, counted, printable
from cvxdag.graph.writers import table_csv
from cvxdag.margins import margins
from cvxdag.recipes.bootstrap import bootstrap
from cvxdag.results.draws import Bootstrap
from cvxdag.results.result import Result
from cvxdag.results.summary import Table, comparison_table

BOOTSTRAP_FILE = "bootstrap.csv"
MARGINS_FILE = "margins.csv"
COMPARISON_FILE = "comparison.csv"
RECORDINGS_FILE = "recordings.csv"


def _show(lines: Iterable[str], format: str, path: Path | None, csv: str) -> None:
    """Write a table's `csv` to any path, and print its `lines` even if the writing fails."""
    try:
        if path is not None:
            write_text(path, csv)
            say(f"wrote {path.name} in {path.parent}")
    finally:
        # In any other format standard output holds a graph file, which a table would corrupt.
        print("", *lines, sep="\n", file=sys.stdout if format == "table" else sys.stderr)


def show_recordings(result: Result, args: Namespace, folder: Path | None) -> None:
    """Write each recording's weights into any folder, and print any comparison of groups."""
    if folder is not None:
        write_text(folder / RECORDINGS_FILE, table_csv(result.recordings()))
        say(f"wrote {RECORDINGS_FILE} in {folder}")
    if "compare" in args:
        lines, path = (
            comparison_table(result, args.compare).lines(),
            folder and folder / COMPARISON_FILE,
        )
        _show(lines, args.format, path, table_csv(result.compare(args.compare)))


def show_bootstrap(result: Result, args: Namespace, folder: Path | None) -> Bootstrap:
    """Refit the draws, print their table, and write it into the folder if there is one."""
    sample = bootstrap(result, args.bootstrap, **given(args, ["seed", "n_jobs", "progress"]))
    path = folder and folder / BOOTSTRAP_FILE
    _show(_bootstrap_table(sample).lines(), args.format, path, table_csv(sample.edges()))
    return sample


def _bootstrap_table(sample: Bootstrap) -> Table:
    rows = [
        [
            *(printable(edge.cause), "->", printable(edge.effect), str(edge.lag)),
            f"{edge.frequency:.0%}",
            "" if math.isnan(edge.reverse_frequency) else f"{edge.reverse_frequency:.0%}",
            *(f"{edge.lower:.4g}", f"{edge.upper:.4g}"),
            "" if edge.weight else "not in the graph",
        ]
        for edge in sample.edges(min_frequency=0.2).itertuples()
    ]
    title = f"Bootstrap: {counted(sample.draws, 'draw')}, with {sample.level:.0%} intervals"
    header = ["cause", "", "effect", "lag", "in draws", "reversed", "lower", "upper", ""]
    return Table(title, header, "<<<>>>>><", rows, [] if rows else ["no edges"])


def show_margins(
    result: Result, args: Namespace, folder: Path | None
) -> tuple["pd.DataFrame", bool]:
    """Prove, print and write the margins. Return them, and whether Ctrl-C cut them short."""
    assert result.problem is not None
    run = Run(getattr(args, "time_limit", None), progress=getattr(args, "progress", None))
    table = margins(result.problem, result, run)
    _show(_margin_lines(table), args.format, folder and folder / MARGINS_FILE, table_csv(table))
    return table, run.stopped == "interrupt"


def _number(value: float, at_least: bool) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else "impossible"
    return f"{'>= ' if at_least else ''}{value:.4g}"


def _margin_lines(table: "pd.DataFrame") -> list[str]:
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
