"""``cvxdag discover``."""

from argparse import Namespace

from cvxdag.cli.learn import output_folder, present
from cvxdag.cli.settings import FORMULATION, given, knowledge, read_data, reading
from cvxdag.cli.terminal import Exit
from cvxdag.recipes.discovery import discover
from cvxdag.recipes.discovery.preparation import OPTIONS

_CHOOSING = ("consensus", "max_lags", "n_jobs", "time_limit", "seed", "progress")


def run(args: Namespace) -> Exit:
    """Choose a formulation for the files, and print the choices and the graph."""
    folder, constraints = output_folder(args), knowledge(args)
    # The preparation is chosen on the series as they were read, so its pins wait until then.
    pins = {name: value for name, value in reading(args).items() if name in OPTIONS}
    dataset = read_data(Namespace(**{k: v for k, v in vars(args).items() if k not in pins}))
    options = given(args, FORMULATION + _CHOOSING) | pins
    result = discover(dataset, constraints=constraints, quiet=True, **options)
    return present(args, result, len(dataset.notes), folder)
