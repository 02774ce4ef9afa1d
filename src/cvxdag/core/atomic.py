"""Writing files atomically, so that none is ever half written, and naming them in errors."""

import errno
import os
import platform
import re
import secrets
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from cvxdag.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a stream whose bytes replace `path` if the block ends without an error.

    An existing file keeps its permissions, and a symbolic link keeps pointing at it. A killed
    process leaves a hidden file, which the next write to the same path removes.
    """
    given = Path(path).expanduser()
    try:
        if given.exists() and not given.is_file():
            # A pipe or a device must be written to, not replaced. A folder fails here.
            with given.open("wb") as stream:
                yield stream
        else:
            with _write_then_rename(Path(os.path.realpath(given))) as stream:
                yield stream
    except OSError as error:
        if error.errno is None:
            raise
        # The error must name the user's path, not the temporary file.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


def write_text(path: PathLike, text: str) -> None:
    """Replace a file with UTF-8 text, leaving its line ends as they are."""
    with replacing(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))


@contextmanager
def errors_naming(path: PathLike) -> Iterator[None]:
    """Raise any failure to read a file as an `InputError` that starts with the file's path."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: Cannot be read: {error.strerror or error}.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def try_writing(folder: Path) -> None:
    """Raise the OSError that making a file in this folder would, and leave nothing behind."""
    probe = _temporary_path(folder / "cvxdag")
    probe.touch(exist_ok=False)
    probe.unlink()


def _temporary_prefix(target: Path) -> str:
    """Return the start of a temporary name. It identifies the machine, as process ids are local."""
    return f".{target.name[:40]}.{zlib.crc32(platform.node().encode()):08x}-"


def _temporary_path(target: Path) -> Path:
    # Not `tempfile`, whose files are private whatever the umask says, and which on Windows takes a
    # denied folder for a clash of names and tries two billion others.
    return target.with_name(f"{_temporary_prefix(target)}{os.getpid()}-{secrets.token_hex(4)}.tmp")


def _remove_stale_temporaries(target: Path) -> None:
    """Remove what killed processes left while they wrote this target."""
    pattern = re.compile(re.escape(_temporary_prefix(target)) + r"(\d{1,9})-[0-9a-f]{8}\.tmp")
    with suppress(OSError):
        for match in filter(None, map(pattern.fullmatch, os.listdir(target.parent))):
            import psutil

            if not psutil.pid_exists(int(match[1])):
                target.with_name(match[0]).unlink()


@contextmanager
def _write_then_rename(target: Path) -> Iterator[BinaryIO]:
    old = target.stat() if target.exists() else None
    if old and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    _remove_stale_temporaries(target)
    temporary = _temporary_path(target)
    try:
        with temporary.open("xb") as stream:
            if old:
                with suppress(OSError, AttributeError):
                    os.chown(temporary, -1, old.st_gid)
                with suppress(OSError):
                    temporary.chmod(stat.S_IMODE(old.st_mode))
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    except BaseException:
        with suppress(OSError):
            temporary.unlink()
        raise
    # Syncing the folder makes the rename survive a power cut. Windows cannot open a folder.
    with suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
