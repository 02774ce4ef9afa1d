"""Checking that a command can write its output files, before it starts a long fit."""

import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from cvxdag.core.atomic import try_writing
from cvxdag.errors import InputError


def check_file(flag: str, path: Path, inputs: Iterable[str] = (), *, parents: bool = False) -> None:
    """Refuse a path that cannot be written, or that holds an input. Nothing is left behind.

    With `parents`, the folders above it need not exist yet.
    """
    try:
        if path.exists():
            if any(_same_file(path, name) for name in inputs):
                raise InputError(f"{flag} would overwrite the input {path}. Choose another place.")
            if path.is_dir() or not os.access(path, os.W_OK):
                fault = "a folder" if path.is_dir() else "read-only"
                raise InputError(f"{flag} cannot be written: {path} is {fault}.")
            if not path.is_file():
                return
        folder = Path(os.path.realpath(path)).parent
        while parents and not os.path.lexists(folder):
            folder = folder.parent
        # Permissions do not reveal a read-only disk, so write a trial file.
        try_writing(folder)
    except OSError as error:
        raise InputError(f"{flag} cannot be written: {path}: {error.strerror}.") from error


def _same_file(path: Path, name: str) -> bool:
    with suppress(OSError, ValueError):
        other = os.fstat(sys.stdin.fileno()) if name == "-" else Path(name).expanduser().stat()
        # The files of a folder that is read are inputs too.
        return any(os.path.samestat(own.stat(), other) for own in (path, path.parent))
    return False
