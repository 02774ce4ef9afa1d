"""``cvxdag read``: show how files are read, and fit nothing."""

from argparse import Namespace
from dataclasses import replace

from cvxdag.cli.settings import read_files
from cvxdag.cli.terminal import Exit


def run(args: Namespace) -> Exit:
    """Print each column's role, the notes and warnings, the first rows and the flags."""
    dataset = read_files(args)
    print(replace(dataset, notes=()) if "quiet" in args else dataset)
    return Exit.DONE
