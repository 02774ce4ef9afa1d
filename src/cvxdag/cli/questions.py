"""What ``cvxdag forecast`` and ``cvxdag attribute`` share: reading the data, and printing."""

from argparse import Namespace

from cvxdag.cli.settings import read_data, reading
from cvxdag.cli.terminal import write_document
from cvxdag.core.lazy import pd
from cvxdag.core.text import aligned, printable
from cvxdag.data import Dataset
from cvxdag.errors import InputError
from cvxdag.graph.writers import cell
from cvxdag.results.result import Result


def fitted_series(result: Result, args: Namespace) -> Dataset | None:
    """Read the result's series from the files, if there are any, with the fit's missing codes."""
    if not getattr(args, "files", None):
        if unused := list(reading(args)):
            raise InputError(f"--{unused[0].replace('_', '-')} needs a data file after the result.")
        return None
    known = {key: value for key, value in result._metadata.source.keywords().items() if value}
    if not {"columns", "exclude"} & vars(args).keys():
        known["columns"] = result.names
    flags = {key: _as_flag(value) for key, value in known.items()}
    return read_data(Namespace(**flags | vars(args)))


def _as_flag(value: object) -> object:
    """Spell names as the parser gives them: a list, with each in quotes in case it has commas."""
    if not isinstance(value, tuple):
        return value
    return ['"' + name.replace('"', '""') + '"' for name in value]


def print_rows(table: "pd.DataFrame", format: str) -> None:
    """Print a table of numbers after the columns of its index."""
    keys = table.index.to_frame().astype(str).to_numpy().tolist()
    rows = zip(keys, table.to_numpy(), strict=True)
    header = [*map(str, table.index.names), *table.columns]
    if format == "csv":
        lines = [[*map(cell, key), *map(str, values.tolist())] for key, values in rows]
        write_document("\n".join(map(",".join, [list(map(cell, header)), *lines])))
    else:
        lines = [[*map(printable, key), *(f"{x:z.6g}" for x in values)] for key, values in rows]
        align = "<" * table.index.nlevels + ">" * len(table.columns)
        print(*aligned([list(map(printable, header)), *lines], align), sep="\n")
