"""From parsed flags to the keywords of the library."""

import argparse
import io
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields
from typing import Any

from cvxdag.cli.arguments import FORMULATION_OPTIONS, cells
from cvxdag.cli.terminal import say, warn
from cvxdag.core.findings import for_shell, message_of, refusal
from cvxdag.core.options import FitOptions
from cvxdag.data import Dataset, ReadOptions, read
from cvxdag.errors import InputError
from cvxdag.model.terms.base import Constraint
from cvxdag.model.terms.counting import MaxCauses, MaxEffects
from cvxdag.model.terms.knowledge import Forbid, OnlyCause, OnlyEffect, Require, Tiers

FORMULATION = tuple(option.name for option in FORMULATION_OPTIONS)


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of the named flags that were given, as keywords."""
    found = {name: getattr(args, name) for name in names if name in args}
    if found.get("signed") == "all":
        found["signed"] = True
    for name in found.keys() & {"weights", "noise_scale"}:
        found[name] = tuple(found[name])
    return found


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the options of `learn` or `discover` that the flags state."""
    options = given(args, [option.name for option in fields(FitOptions)])
    if "compare" in args and not options.setdefault("by_recording", True):
        raise ValueError("--compare needs weights for each recording: leave out --no-by-recording")
    if "bootstrap" in args and options.get("by_recording"):
        raise ValueError("--bootstrap refits pooled weights: leave it out of a fit by recording")
    return options


def read_data(args: argparse.Namespace) -> Dataset:
    """Read the files, and print the reader's notes and warnings before the fit starts."""
    try:
        dataset = read_files(args)
    except InputError as error:
        if not getattr(message := message_of(error), "options", None):
            raise
        raise refusal(message, " `cvxdag read FILE` shows what any flags make of it.") from error
    show_notes(args, dataset.notes)
    for warning in dataset.warnings:
        warn(warning)
    return dataset


def read_files(args: argparse.Namespace) -> Dataset:
    """Read the files as the flags say."""
    if args.files.count("-") > 1:
        raise InputError("Standard input can be read only once, and - is given twice.")
    if "-" in args.files and sys.stdin is None:
        raise InputError("Standard input is closed.")
    items: list[Any] = [sys.stdin.buffer if name == "-" else name for name in args.files]
    options, column = reading(args), vars(args).get("compare")
    if column is None:
        return read(items[0] if len(items) == 1 else items, **options)
    piped = sys.stdin.buffer.read() if "-" in args.files else b""

    def attempt(**more: Any) -> Dataset:
        again = [io.BytesIO(piped) if name == "-" else name for name in args.files]
        return read(again[0] if len(again) == 1 else again, **(options | more))

    ids = options.get("recording") or []
    # A time that restarts in each group is refused until the column is named.
    with suppress(InputError):
        dataset = attempt(exclude=[*options.get("exclude", []), column])
        if column in dict(dataset.source.traits):
            return dataset
        ids = dataset.source.id_columns
    # The column marks periods within an id, and no recording may span two of them.
    return attempt(recording=list(dict.fromkeys([*(() if ids is True else ids), column])))


def reading(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `read` that the flags state."""
    options = given(args, [option.name for option in fields(ReadOptions)])
    for name, value in options.items():
        if name == "missing":
            options[name] = [code for text in value for code in _codes(text, args)]
        elif isinstance(value, list):
            options[name] = _names(name, value)
    return options


def _names(option: str, values: list[Any]) -> list[str] | bool:
    if True in values:
        return True
    if values == ["none"] and option not in ("columns", "exclude"):
        return False
    return [name for text in values for name in _split(option, text)]


def _split(option: str, text: str) -> list[str]:
    try:
        return cells(text)
    except argparse.ArgumentTypeError as error:
        raise InputError(f"--{option}: {error}.") from None


def _codes(text: str, args: argparse.Namespace) -> list[str]:
    """Split the codes for a missing value, whose comma may be a decimal mark."""
    if not re.fullmatch(r"[-+]?\d+,\d+", text):
        return _split("missing", text) if text else [text]
    if "decimal" not in args:
        raise InputError(
            f"--missing {text} may be one number or two. Repeat --missing for two codes, or add "
            "--decimal , for one."
        )
    return [text] if args.decimal == "," else cells(text)


def knowledge(args: argparse.Namespace) -> list[Constraint]:
    """Return the constraints that the flags for prior knowledge and for limits state."""
    flags = vars(args)
    terms: list[Constraint] = [Forbid(*edge) for edge in flags.get("forbid", [])]
    for name, negative in [("require", False), ("require_negative", True)]:
        for cause, effect, lag in flags.get(name, []):
            terms.append(Require(cause, effect, lag or 0, negative=negative))
    if "tier" in args:
        if len(args.tier) < 2:
            raise ValueError("give --tier once for each of two tiers or more: --tier a,b --tier c")
        terms.append(Tiers(*args.tier))
    for name, role in [("only_cause", OnlyCause), ("only_effect", OnlyEffect)]:
        if name in args:
            terms.append(role(*flags[name]))
    for name, limit in [("max_causes", MaxCauses), ("max_effects", MaxEffects)]:
        if name in args:
            terms.append(limit(flags[name]))
    return terms


def show_notes(args: argparse.Namespace, notes: Iterable[str]) -> None:
    """Say how the data were read, unless asked not to."""
    for note in () if "quiet" in args else notes:
        say(for_shell(note))
