"""``cvxdag discover``."""

import shlex
import warnings
from argparse import Namespace
from dataclasses import replace
from functools import partial

from cvxdag.cli.learn import output_folder, present
from cvxdag.cli.settings import fit_options, given, knowledge, read_data, reading
from cvxdag.cli.terminal import Exit, say, warn
from cvxdag.core.text import counted
from cvxdag.errors import FitWarning
from cvxdag.recipes.discovery import discover
from cvxdag.recipes.discovery.preparation import OPTIONS
from cvxdag.results.answer import SHOWN_DOUBTS, Answer, doubts, remedy
from cvxdag.results.result import Result


def run(args: Namespace) -> Exit:
    """Choose a formulation for the files, and print the links, or with --verbose everything."""
    folder, constraints = output_folder(args), knowledge(args)
    if brief := args.format == "table" and "verbose" not in args:
        args.quiet = True
    # `discover` chooses the preparation from the raw series, so it applies these flags itself.
    preparing = {name: value for name, value in reading(args).items() if name in OPTIONS}
    dataset = read_data(Namespace(**{k: v for k, v in vars(args).items() if k not in preparing}))
    options = fit_options(args) | given(args, ["consensus"]) | preparing
    with warnings.catch_warnings():
        if brief:
            warnings.simplefilter("ignore", FitWarning)
        result = discover(dataset, constraints=constraints, quiet=True, **options)
    answer = partial(_show_answer, result, args) if brief else None
    return present(args, result, len(dataset.notes), folder, answer)


def _show_answer(result: Result, args: Namespace) -> None:
    """Print the links. The doubts and the next command follow on standard error."""
    print(replace(Answer.to(result, result.links()), warnings=(), advice=()).text(), flush=True)
    ranked = doubts(result)
    for text in ranked[:SHOWN_DOUBTS]:
        warn(text)
    if rest := ranked[SHOWN_DOUBTS:]:
        say(f"--verbose shows {counted(len(rest), 'more warning')}")
    option = remedy(result, vars(args))
    if option or "out" not in args:
        added = option.arguments if option else ["--out", "fit"]
        say(f"next: {shlex.join(['cvxdag', *args.words, *added])}")
    else:
        say(f"next: open report.html in {args.out}")
