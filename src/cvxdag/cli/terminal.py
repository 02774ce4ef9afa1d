"""Exit codes and printing. Results go to standard output, and all else to standard error."""

import io
import os
import sys
from contextlib import suppress
from enum import IntEnum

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


# Warnings are remembered so that each is printed once: a fit repeats those of reading the data.
_warned: set[str] = set()


def prepare_streams() -> None:
    """Make both streams exist, and escape the characters that their encoding lacks."""
    _warned.clear()
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: SIM115
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def say(text: str) -> None:
    """Write a line to standard error. A closed pipe is ignored, so the work goes on."""
    with suppress(OSError):
        print(f"cvxdag: {printable(text)}", file=sys.stderr, flush=True)


def show_warning(message: Warning | str, *details: object, **more: object) -> None:
    """Replace `warnings.showwarning`, to print no file name and no line of source."""
    warn(message_of(message) if isinstance(message, Warning) else message)


def warn(text: str) -> None:
    """Write a warning to standard error, once, with its remedies as flags."""
    if text not in _warned:
        _warned.add(text)
        say(f"warning: {for_shell(text)}")


def write_document(text: str) -> None:
    """Write a file format to standard output, as UTF-8 unless that is a terminal."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
    sys.stdout.write(text if text.endswith("\n") else text + "\n")
