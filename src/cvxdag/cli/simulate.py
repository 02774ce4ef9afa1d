"""``cvxdag simulate``: write a random time series, and the graph that made it."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from inspect import signature
from pathlib import Path

import numpy as np

from cvxdag.cli.destinations import check_file
from cvxdag.cli.settings import given
from cvxdag.cli.terminal import Exit
from cvxdag.core.atomic import replacing, write_text
from cvxdag.graph.writers import csv_lines
from cvxdag.simulation import Simulation, simulate


def run(args: Namespace) -> Exit:
    """Draw a series, and write it and its graph."""
    paths = {name: Path(path).expanduser() for name, path in given(args, ["out", "truth"]).items()}
    for name, path in paths.items():
        check_file(f"--{name}", path)
    if len({os.path.realpath(path) for path in paths.values()}) < len(paths):
        raise ValueError("--out and --truth name the same file")
    if "out" in paths and paths["out"].suffix.lower() in (".parquet", ".xlsx", ".npz", ".gz"):
        raise ValueError(f"--out writes CSV or .npy, not {paths['out'].suffix}")
    simulation = simulate(**given(args, list(signature(simulate).parameters)))
    if "truth" in paths:
        write_text(paths["truth"], _edge_table(simulation))
    if "out" not in paths:
        sys.stdout.writelines(_lines(simulation))
        return Exit.DONE
    with replacing(paths["out"]) as stream:
        if paths["out"].suffix.lower() == ".npy":
            np.save(stream, simulation.data)
        else:
            stream.writelines(line.encode() for line in _lines(simulation))
    return Exit.DONE


def _lines(simulation: Simulation) -> Iterator[str]:
    return csv_lines(simulation.names, (row.tolist() for row in simulation.data))


def _edge_table(simulation: Simulation) -> str:
    names, effects = simulation.names, np.concatenate([simulation.W[None], simulation.A])
    rows = [
        (names[cause], names[effect], lag, float(effects[lag, cause, effect]))
        for lag, cause, effect in np.argwhere(effects)
    ]
    return "".join(csv_lines(["cause", "effect", "lag", "weight"], rows))
