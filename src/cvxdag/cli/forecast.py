"""``cvxdag forecast``: the next rows, with some series set from outside if asked."""

from argparse import Namespace

from cvxdag.cli.questions import fitted_series, print_rows
from cvxdag.cli.terminal import Exit
from cvxdag.errors import InputError
from cvxdag.results.result import load


def run(args: Namespace) -> Exit:
    """Print the forecast of a saved result, after its own rows or those of the files."""
    result, settings = load(args.result), getattr(args, "do", [])
    do = {name: values if values[1:] else values[0] for name, values in settings}
    if len(do) < len(settings):
        raise InputError("--do names a series twice. Give its values once, with commas between.")
    steps = getattr(args, "steps", next((len(path) for _, path in settings if path[1:]), 10))
    data, recording = fitted_series(result, args), getattr(args, "weights_of", None)
    print_rows(result.forecast(steps, data, do=do, recording=recording), args.format)
    return Exit.DONE
