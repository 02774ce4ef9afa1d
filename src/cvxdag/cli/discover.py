"""``cvxdag discover``."""

from argparse import Namespace

from cvxdag.cli.learn import output_folder, present
from cvxdag.cli.settings import fit_options, given, knowledge, read_data, reading
from cvxdag.cli.terminal import Exit
from cvxdag.recipes.discovery import discover
from cvxdag.recipes.discovery.preparation import OPTIONS


def run(args: Namespace) -> Exit:
    """Choose a formulation for the files, and print the choices and the graph."""
    folder, constraints = output_folder(args), knowledge(args)
    # `discover` chooses the preparation from the raw series, so it applies these flags itself.
    preparing = {name: value for name, value in reading(args).items() if name in OPTIONS}
    dataset = read_data(Namespace(**{k: v for k, v in vars(args).items() if k not in preparing}))
    options = fit_options(args) | given(args, ["consensus"]) | preparing
    result = discover(dataset, constraints=constraints, quiet=True, **options)
    return present(args, result, len(dataset.notes), folder)
