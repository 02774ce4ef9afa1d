"""The two streams and the exit code: results on standard output, all else on standard error."""

import io
import os
import sys
from contextlib import suppress
from enum import IntEnum
from typing import TextIO

from cvxdag.core.findings import for_shell, message_of
from cvxdag.core.text import printable


class Exit(IntEnum):
    """How a command ended. The last two are what a shell reports for SIGINT and SIGPIPE."""

    DONE = 0
    BAD_INPUT = 2
    GAP_TOO_WIDE = 3
    INFEASIBLE = 4
    NOT_VERIFIED = 5
    INTERRUPTED = 130
    CLOSED_PIPE = 141


# The warnings of this command so far: the fit repeats those that the reader has given.
_warned: set[str] = set()


def prepare_streams() -> None:
    """Make sure that no name, in any script, can fail to print."""
    _warned.clear()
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
    warn(message_of(message) if isinstance(message, Warning) else message)


def warn(text: str) -> None:
    """Write a warning to standard error, once, with its remedies as flags."""
    if text not in _warned:
        _warned.add(text)
        say(f"warning: {for_shell(text)}")


def write_document(text: str) -> None:
    """Write a file format to standard output, as UTF-8 unless a person is reading it."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
    sys.stdout.write(text if text.endswith("\n") else text + "\n")
