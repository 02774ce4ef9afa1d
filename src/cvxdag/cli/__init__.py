"""The command line. Nothing heavy is imported until a command runs."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from cvxdag.cli.arguments import build_parser
from cvxdag.cli.terminal import Exit, prepare_streams, say, show_warning
from cvxdag.core.findings import for_shell, message_of

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    prepare_streams()
    try:
        code = _run(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("interrupted")
        return Exit.INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return Exit.CLOSED_PIPE
    except OSError as error:
        say(f"error: {error.filename or 'cannot write the output'}: {error.strerror or error}")
        if not error.filename:
            _discard_output()
        return Exit.BAD_INPUT
    except MemoryError:
        say("error: out of memory. Use fewer series, rows or lags.")
        return Exit.BAD_INPUT
    except ValueError as error:
        say(f"error: {for_shell(message_of(error))}")
        return Exit.BAD_INPUT
    return code


def _run(argv: Sequence[str] | None) -> int:
    try:
        args = build_parser().parse_args(argv)
    except SystemExit as leaving:
        return int(leaving.code or 0)
    if args.command == "discover":
        args.words = sys.argv[1:] if argv is None else list(argv)
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        return int(import_module(f"cvxdag.cli.{args.command}").run(args))


def _discard_output() -> None:
    """Keep Python's last flush, at exit, from failing again."""
    if sys.__stdout__ is not None and sys.stdout is sys.__stdout__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.__stdout__.fileno())
