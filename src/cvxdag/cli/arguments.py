"""The commands and their flags. A flag that is not given is left to the library's default."""

import argparse
import csv
import math
from collections.abc import Iterable
from dataclasses import Field, fields
from typing import Any, get_args

from cvxdag.core.options import ProblemOptions, SolveOptions, TermOptions, listed_values
from cvxdag.data.options import ReadOptions

_ON_OFF = argparse.BooleanOptionalAction
_EDGE = "CAUSE,EFFECT[,LAG]"
FORMULATION_OPTIONS = (*fields(TermOptions), *fields(ProblemOptions))


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *given: Any) -> None:  # type: ignore[override]
        import cvxdag

        print(f"cvxdag {cvxdag.__version__}")
        parser.exit()


def cells(text: str) -> list[str]:
    """Split a list at its commas. A name that holds one goes in double quotes."""
    found = next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])
    if not found or not all(found):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty name")
    return found


def _edge(text: str) -> tuple[str, str, int | None]:
    parts = cells(text)
    if len(parts) not in (2, 3) or not all(part.isdecimal() for part in parts[2:]):
        raise argparse.ArgumentTypeError(f"write an edge as {_EDGE}, not {text!r}")
    return parts[0], parts[1], int(parts[2]) if parts[2:] else None


def _setting(text: str) -> tuple[str, list[float]]:
    name, _, values = text.rpartition("=")
    try:
        if name and values:
            return name, [float(value.strip() or "nan") for value in values.split(",")]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"write it as NAME=1.5 or NAME=1,nan,2, not {text!r}")


def _lags(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 or auto, not {text!r}")
    return text if text == "auto" else int(text)


def _draws(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(
            f"must be a number of draws from 1, not {text!r}. Put the files before the flag"
        )
    return int(text)


def _limit(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0, not {text!r}")
    return int(text)


def _tolerance(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number, 0 or more, not {text!r}")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = argparse.ArgumentParser(
        prog="cvxdag",
        description="Learn a DAG of instantaneous effects, and the lagged effects, from a time "
        "series.",
        epilog="Try: cvxdag demo",
    )
    about = "show the version and exit"
    parser.add_argument(
        "--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help=about
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, usage, text, fill in [
        ("discover", "FILE... [options]", "check the data and choose how to fit them", _discover),
        ("learn", "FILE... [options]", "learn a graph from data", _learn),
        ("read", "FILE... [options]", "show how data are read, and fit nothing", _read),
        (
            "certify",
            "FILE... --candidate GRAPH [options]\n       %(prog)s RESULT",
            "bound how far a graph is from the best one, or recheck a saved result",
            _certify,
        ),
        ("forecast", "RESULT [FILE...] [options]", "forecast with a saved result", _forecast),
        (
            "attribute",
            "RESULT FILE... --series NAME [options]",
            "split each value of a series among the shocks that brought it",
            _attribute,
        ),
        ("simulate", "[options]", "draw a random graph and data that follow it", _simulate),
        ("demo", "[--seed SEED]", "learn a small simulated graph and prove it optimal", _demo),
    ]:
        fill(
            commands.add_parser(
                name,
                help=text,
                usage=f"%(prog)s {usage}",
                description=f"{text.capitalize()}.",
                argument_default=argparse.SUPPRESS,
                allow_abbrev=False,
            )
        )
    return parser


def _add_options(group: Any, options: Iterable[Field[Any]]) -> None:
    """Add a flag for each option of a fit, of the kind that the option's type calls for."""
    for option in options:
        values, types = listed_values(option.type), get_args(option.type) or [option.type]
        words = [value for value in values if isinstance(value, str)]
        kind: dict[str, Any]
        if option.name == "lags":
            # Each command adds this flag itself, since they differ in its default.
            continue
        if option.name == "certify":
            kind = {"action": "store_true"}
        elif words and True in values:
            kind = {"nargs": "?", "const": "all", "choices": ["all", *words]}
        elif values:
            kind = {"choices": words} if words else {"action": _ON_OFF}
        else:
            number = next((one for one in (float, int) if one in types), None)
            kind = {"type": number, "metavar": option.metadata["metavar"]}
        text = option.metadata["help"].replace("%", "%%")
        group.add_argument("--" + option.name.replace("_", "-"), help=text, **kind)


def _discover(parser: argparse.ArgumentParser) -> None:
    _fitting(parser, "auto")
    text = "print every edge, choice, note and warning, and the solver's details"
    parser.add_argument("-v", "--verbose", action="store_true", help=text)
    group = parser.add_argument_group("choices", "What is given is kept, and the rest is chosen.")
    _add_options(group, [one for one in FORMULATION_OPTIONS if one.metadata["discover"]])
    add = group.add_argument
    add("--no-signed", dest="signed", action="store_false", help="allow no negative effects")
    add("--consensus", action=_ON_OFF, help="choose the links by a vote among many fits")
    _knowledge(parser)
    group = parser.add_argument_group("selection and solving")
    _add_options(group, [one for one in fields(SolveOptions) if one.metadata["discover"]])
    _reading(parser)


def _fitting(parser: argparse.ArgumentParser, lags: str) -> None:
    _data(parser)
    add = parser.add_argument
    add("--lags", type=_lags, metavar="P", help=f"the number of lags, or auto (default: {lags})")
    add("--format", choices=["table", "csv", "json", "graphml", "dot"], default="table",
        help="what to print (default: table)")  # fmt: skip
    add("--out", metavar="DIR", help="also write the edges, the saved result and an HTML report")
    add("--compare", metavar="COLUMN",
        help="fit by recording, and test whether the groups that it names differ")  # fmt: skip
    add("--bootstrap", type=_draws, nargs="?", const=200, metavar="DRAWS",
        help="also refit resampled data, for frequencies and bands (default: 200)")  # fmt: skip


def _learn(parser: argparse.ArgumentParser) -> None:
    _fitting(parser, "1")
    _add_options(parser.add_argument_group("formulation"), FORMULATION_OPTIONS)
    _knowledge(parser)
    group = parser.add_argument_group("selection and solving")
    _add_options(group, fields(SolveOptions))
    add = group.add_argument
    add("--margins", action="store_true", help="also prove what each edge is worth to the score")
    _reading(parser)


def _read(parser: argparse.ArgumentParser) -> None:
    _data(parser)
    _reading(parser)


def _certify(parser: argparse.ArgumentParser) -> None:
    _data(parser)
    add = parser.add_argument
    add("--candidate", action="append", metavar="GRAPH",
        help="a saved result, an edge table, or matrices as .npz, .npy or CSV; "
        "repeat it for W and then each A")  # fmt: skip
    add("--transpose", action="store_true", help="the matrices are [effect, cause]")
    add("--lags", type=int, metavar="P", help="the number of lags (default: the candidate's)")
    add("--gap", type=_tolerance, help="exit with 3 if the relative gap is wider than this")
    add("--time-limit", type=float, metavar="SECONDS", help="stop then, with the bound so far")
    _add_options(parser.add_argument_group("formulation"), FORMULATION_OPTIONS)
    _knowledge(parser)
    _reading(parser)


def _question(parser: argparse.ArgumentParser, files: str) -> None:
    """Add what the commands that put a question to a saved result share."""
    add = parser.add_argument
    add("result", metavar="RESULT", help="a saved result, such as the result.cvxdag of --out")
    add("files", nargs=files, metavar="FILE", help="the data, before the fit's transforms")
    add("-q", "--quiet", action="store_true", help="leave out the reading notes")
    add("--format", choices=["table", "csv"], default="table",
        help="what to print (default: table)")  # fmt: skip
    add("--weights-of", metavar="RECORDING", help="after a fit by recording, use this one's")
    _reading(parser)


def _forecast(parser: argparse.ArgumentParser) -> None:
    _question(parser, "*")
    add = parser.add_argument
    add("--steps", type=int, help="the number of rows (default: as many as --do gives, or 10)")
    add("--do", action="append", type=_setting, metavar="NAME=VALUES",
        help="set a series to one number, or one a step; nan leaves a step free")  # fmt: skip


def _attribute(parser: argparse.ArgumentParser) -> None:
    _question(parser, "+")
    parser.add_argument("--series", required=True, metavar="NAME", help="the series to explain")


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-N", "--series", dest="N", type=int, help="the number of series (default: 50)")
    add("-T", "--rows", dest="T", type=int, help="the number of complete windows (default: 5000)")
    add("--lags", type=int, metavar="P", help="the number of lags (default: 2)")
    add("--out", metavar="FILE", help="write the data here, as CSV or .npy, and not to the output")
    add("--truth", metavar="FILE", help="write the true graph here, as an edge table")
    add("--protocol", choices=["authors", "text"], help="the paper's code (default) or its text")
    add("--graph", choices=["erdos-renyi", "scale-free"], help="how the edges of W are placed")
    add("--edges", type=int, help="the number of edges of W")
    add("--weights", type=float, nargs=2, metavar=("LOW", "HIGH"), help="their range of sizes")
    add("--noise", choices=["gaussian", "laplace", "exponential", "gumbel", "student"],
        help="the law of the noise")  # fmt: skip
    add("--noise-scale", type=float, nargs="+", metavar="SD", help="its spread, or a range")
    add("--signed", nargs="?", const="all", choices=["all", "lags"],
        help="draw negative effects too, or with 'lags' only lagged ones")  # fmt: skip
    add("--autocorrelation", type=float, metavar="R", help="each series' effect on itself at lag 1")
    add("--feedback", action=_ON_OFF, help="let lagged edges close loops through time")
    add("--seed", type=int, help="the seed of the graph and the noise (default: 0)")


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="the seed of the simulation")


def _data(parser: argparse.ArgumentParser) -> None:
    text = (
        "a table, an array or a folder, or - for standard input; several are recordings or series"
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help=text)
    parser.add_argument("-q", "--quiet", action="store_true", help="leave out the reading notes")


def _knowledge(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("prior knowledge", "Each flag can be repeated.").add_argument
    add("--forbid", action="append", type=_edge, metavar=_EDGE, help="no such edge, at any lag")
    add("--require", action="append", type=_edge, metavar=_EDGE, help="a positive edge, at lag 0")
    add("--require-negative", action="append", type=_edge, metavar=_EDGE, help="a negative one")
    names: dict[str, Any] = {"type": cells, "metavar": "NAMES"}
    add("--tier", action="append", help="one tier, earliest first; no edge goes back", **names)
    add("--only-cause", action="extend", help="series that no other affects", **names)
    add("--only-effect", action="extend", help="series that affect no other", **names)
    add = parser.add_argument_group("limits", "A series' own past does not count.").add_argument
    add("--max-causes", type=_limit, metavar="K", help="at most K other series move each one")
    add("--max-effects", type=_limit, metavar="K", help="each series moves at most K others")


def _reading(parser: argparse.ArgumentParser) -> None:
    text = "What is not given is worked out from the data. NAMES is a list with commas."
    group = parser.add_argument_group("reading", text)
    kinds: dict[str, dict[str, Any]] = {
        "names": {"action": "append", "metavar": "NAMES"},
        "names or flag": {"action": "append", "metavar": "NAMES", "nargs": "?", "const": True},
        "flag": {"action": _ON_OFF},
        "text": {"metavar": "TEXT"},
        "count": {"type": int, "metavar": "N"},
    }
    for option in fields(ReadOptions):
        flag, about = "--" + option.name.replace("_", "-"), option.metadata
        group.add_argument(flag, help=about["help"].replace("%", "%%"), **kinds[about["kind"]])
