"""``--bootstrap``: how often each edge comes back in resampled data, after a fit."""

import math
import sys
from argparse import Namespace
from pathlib import Path

from cvxdag.cli.settings import given
from cvxdag.cli.terminal import say
from cvxdag.core.atomic import write_text
from cvxdag.core.text import counted, printable
from cvxdag.graph.writers import edges_csv
from cvxdag.recipes.bootstrap import bootstrap
from cvxdag.results.draws import Bootstrap
from cvxdag.results.result import Result
from cvxdag.results.summary import Table

BOOTSTRAP_FILE = "bootstrap.csv"
_OFTEN = 0.2


def show_bootstrap(result: Result, args: Namespace, folder: Path | None) -> Bootstrap:
    """Refit the draws, print their table, and write it into the folder if there is one."""
    sample = bootstrap(result, args.bootstrap, **given(args, ["seed", "n_jobs", "progress"]))
    try:
        if folder is not None:
            write_text(folder / BOOTSTRAP_FILE, edges_csv(sample.edges()))
            say(f"wrote {BOOTSTRAP_FILE} in {folder}")
    finally:
        # Standard output may hold a graph file, which must stay readable.
        stream = sys.stdout if args.format == "table" else sys.stderr
        print("", *_table(sample).lines(), sep="\n", file=stream)
    return sample


def _table(sample: Bootstrap) -> Table:
    rows = [
        [
            *(printable(edge.cause), "->", printable(edge.effect), str(edge.lag)),
            f"{edge.frequency:.0%}",
            "" if math.isnan(edge.reverse_frequency) else f"{edge.reverse_frequency:.0%}",
            *(f"{edge.lower:.4g}", f"{edge.upper:.4g}"),
            "" if edge.weight else "not in the graph",
        ]
        for edge in sample.edges(min_frequency=_OFTEN).itertuples()
    ]
    title = f"Bootstrap: {counted(sample.draws, 'draw')}, with {sample.level:.0%} intervals"
    header = ["cause", "", "effect", "lag", "in draws", "reversed", "lower", "upper", ""]
    return Table(title, header, "<<<>>>>><", rows, [] if rows else ["no edges"])
