"""``--bootstrap``: how often each edge comes back in resampled data, after a fit."""

import math
from argparse import Namespace
from pathlib import Path

from cvxdag.cli.settings import given
from cvxdag.cli.terminal import show_table
from cvxdag.core.text import counted, printable
from cvxdag.graph.writers import edges_csv
from cvxdag.recipes.bootstrap import bootstrap
from cvxdag.results.draws import Bootstrap
from cvxdag.results.result import Result
from cvxdag.results.summary import Table

BOOTSTRAP_FILE = "bootstrap.csv"


def show_bootstrap(result: Result, args: Namespace, folder: Path | None) -> Bootstrap:
    """Refit the draws, print their table, and write it into the folder if there is one."""
    sample = bootstrap(result, args.bootstrap, **given(args, ["seed", "n_jobs", "progress"]))
    path = folder and folder / BOOTSTRAP_FILE
    show_table(_table(sample).lines(), args.format, path, edges_csv(sample.edges()))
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
        for edge in sample.edges(min_frequency=0.2).itertuples()
    ]
    title = f"Bootstrap: {counted(sample.draws, 'draw')}, with {sample.level:.0%} intervals"
    header = ["cause", "", "effect", "lag", "in draws", "reversed", "lower", "upper", ""]
    return Table(title, header, "<<<>>>>><", rows, [] if rows else ["no edges"])
