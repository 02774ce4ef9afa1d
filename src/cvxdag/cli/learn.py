"""``cvxdag learn``."""

from argparse import Namespace

from cvxdag.cli.settings import FORMULATION, given, knowledge, reading, show_notes, sources
from cvxdag.cli.terminal import Exit, write_document
from cvxdag.recipes import learn

_SOLVING = ("max_lags", "select", "n_jobs", "backend", "time_limit", "seed", "certify", "progress")


def run(args: Namespace) -> Exit:
    """Fit the files, and print the graph."""
    settings = given(args, FORMULATION + _SOLVING) | reading(args)
    result = learn(sources(args), constraints=knowledge(args), **settings)
    show_notes(args, result.notes)
    write_document(result.edges().to_string(index=False))
    return Exit.INTERRUPTED if result.stopped == "interrupt" else Exit.DONE
