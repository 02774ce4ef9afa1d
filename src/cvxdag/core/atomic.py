"""Writing a file so that it is at every moment either the old one or the new one, whole."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a stream whose bytes replace `path` if the block ends without an error.

    An existing file keeps its permissions, and a symbolic link keeps pointing at it.
    """
    given = Path(path).expanduser()
    try:
        if given.exists() and not given.is_file():
            # A pipe or a device must be written to, not replaced. A folder fails here.
            with given.open("wb") as stream:
                yield stream
        else:
            with _beside(Path(os.path.realpath(given))) as stream:
                yield stream
    except OSError as error:
        if error.errno is None:
            raise
        # The name of the temporary file would only puzzle.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


def write_text(path: PathLike, text: str) -> None:
    """Replace a file with UTF-8 text, leaving its line ends as they are."""
    with replacing(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))


@contextmanager
def _beside(target: Path) -> Iterator[BinaryIO]:
    old = target.stat() if target.exists() else None
    if old and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    # Not `tempfile`, whose files are private whatever the umask says.
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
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
    # This makes the new name outlast a power cut, on the systems that can open a folder.
    with suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
