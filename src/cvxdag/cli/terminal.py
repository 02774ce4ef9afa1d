"""The two streams and the exit code: results on standard output, all else on standard error."""

import io
import os
import re
import sys
from contextlib import suppress
from dataclasses import fields
from enum import IntEnum
from typing import TextIO

from cvxdag.core.findings import Finding
from cvxdag.core.text import printable
from cvxdag.data.options import ReadOptions


class Exit(IntEnum):
    """How a command ended. The last two are what a shell reports for SIGINT and SIGPIPE."""

    DONE = 0
    BAD_INPUT = 2
    GAP_TOO_WIDE = 3
    INFEASIBLE = 4
    NOT_VERIFIED = 5
    INTERRUPTED = 130
    CLOSED_PIPE = 141


_KINDS = {option.name: option.metadata["kind"] for option in fields(ReadOptions)}
_SETTINGS = ["backend", "lags", "max_lags", "select", "time_limit"]
# Quoted text comes first, so that a column's name passes through as it is.
_KEYWORD = re.compile(
    rf"(?<!\w)'[^']*'|\b({'|'.join([*_KINDS, *_SETTINGS])})=(True|False|\[.*?\]|(?=[-\w'\"]))?"
)


def prepare_streams() -> None:
    """Make sure that no name, in any script, can fail to print."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: SIM115
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def say(text: str) -> None:
    """Write a line to standard error. A reader that has left does not stop the work."""
    with suppress(OSError):
        print(f"cvxdag: {printable(text)}", file=sys.stderr, flush=True)


def show_warning(
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: TextIO | None = None,
    line: str | None = None,
) -> None:
    """Print a warning without the line of source that raised it."""
    say(f"warning: {message}")


def write_document(text: str) -> None:
    """Write a file format to standard output, as UTF-8 unless a person is reading it."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
    sys.stdout.write(text if text.endswith("\n") else text + "\n")


def as_flags(message: str) -> str:
    """Spell the Python keywords in a message as flags: ``gaps=False`` becomes ``--no-gaps``."""

    def flag(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        name, value = match[1].replace("_", "-"), match[2]
        if value == "False":
            return f"--no-{name}" if _KINDS.get(match[1]) == "flag" else f"--{name} none"
        if value in (None, "True"):
            return f"--{name}"
        return f"--{name}={value[1:-1].replace(', ', ',')}" if value else f"--{name} "

    return message if isinstance(message, Finding) else _KEYWORD.sub(flag, message)
