"""``cvxdag attribute``: the parts of each value of a series that each series' shocks brought."""

from argparse import Namespace

from cvxdag.cli.questions import fitted_series, print_rows
from cvxdag.cli.terminal import Exit
from cvxdag.results.result import load


def run(args: Namespace) -> Exit:
    """Print the parts. A table leaves out the series whose shocks never arrive."""
    result, recording = load(args.result), getattr(args, "weights_of", None)
    parts = result.attribute(fitted_series(result, args), args.series, recording=recording)
    if args.format == "table":
        parts = parts.loc[:, [*parts.any().iloc[:-1], True]]
    print_rows(parts, args.format)
    return Exit.DONE
