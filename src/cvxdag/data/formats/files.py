"""Opening files: compression, encodings, and noticing that one has changed."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from cvxdag.errors import InputError

# A table that takes more bytes than this is read in chunks, at each pass.
HELD_BYTES = 64 * 2**20

_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&|\x17rE8)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_CP1252_FALLBACK = "cvxdag-cp1252"


def _decode_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_CP1252_FALLBACK, _decode_as_cp1252)


@dataclass(frozen=True)
class File:
    """A file on disk as it was when first seen, or the bytes of a pipe."""

    path: Path
    version: tuple[int, int] = (0, 0)
    content: bytes | None = None

    @classmethod
    def at(cls, path: Path) -> "File":
        """Note the state of a file. A pipe can be read only once, so it is held."""
        if path.is_dir():
            raise InputError("This folder holds no files.")
        if not path.exists():
            raise InputError(f"There is no such file (looked for {path.absolute()}).")
        if not path.is_file():
            return cls(path, content=path.read_bytes())
        return cls(path.absolute(), _size_and_mtime(path))

    def raw(self) -> IO[bytes]:
        """Open the bytes as they are stored."""
        if self.content is not None:
            return io.BytesIO(self.content)
        if not self.path.exists() or _size_and_mtime(self.path) != self.version:
            raise InputError(f"{self.path} has changed since it was read. Read it again.")
        return self.path.open("rb")

    def open(self) -> IO[bytes]:
        """Open the bytes, unpacked if they are compressed."""
        with self.raw() as stream:
            start = stream.read(8)
        stored = self.path if self.content is None else io.BytesIO(self.content)
        for magic, unpack in _DECOMPRESSORS.items():
            if re.match(magic, start):
                return unpack(stored)
        if start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(stored) as archive:
                inside = [n for n in archive.namelist() if not re.search(r"^__MACOSX|/$", n)]
                if len(inside) == 1:
                    return _open_zip_member(archive, inside[0])
        return self.raw()

    def start(self, size: int) -> bytes:
        """Return the first bytes, unpacked."""
        with self.open() as stream:
            return stream.read(size)

    def text(self, encoding: str, *, strict: bool) -> IO[str]:
        """Open as text, with every kind of line end turned into a line feed."""
        codec = "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding
        return io.TextIOWrapper(self.open(), codec, "strict" if strict else _CP1252_FALLBACK)


def files_in(folder: Path) -> tuple[list[Path], list[Path]]:
    """Return a folder's files of the commonest kind, with 2 before 10, and its other files."""

    def natural(path: Path) -> str:
        return re.sub(r"\d+", lambda number: number[0].zfill(20), path.name)

    visible = (path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    paths = sorted(filter(Path.is_file, visible), key=natural)
    data = [path for path in paths if path.stem.lower() not in ("readme", "license")]
    kinds = Counter(path.suffix.lower() for path in data)
    data = [path for path in data if path.suffix.lower() == kinds.most_common(1)[0][0]]
    return data, sorted(set(paths) - set(data))


def _open_zip_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    if archive.getinfo(name).flag_bits & 1:
        raise InputError("The zip file is protected by a password. Unpack it first.")
    try:
        return archive.open(name)
    except (NotImplementedError, RuntimeError) as error:
        raise InputError(
            f"The zip file is compressed by a method that Python lacks ({error}). Unpack it first."
        ) from error


def _size_and_mtime(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def detect_encoding(start: bytes) -> str:
    """Name the encoding of a text that begins with these bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > max(2, len(start) / 20):
        raise InputError(
            "This is not text, xlsx, Parquet, .npy, .npz, .mat or .dta. Save it as one of those."
        )
    decoded = codecs.getincrementaldecoder("utf-8")("replace").decode(start)
    broken = decoded.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", decoded)) >= 2 * broken:
        return "utf-8"
    words = b" ".join(dict.fromkeys(re.findall(rb"[\x40-\xff]*[\x80-\xff][\x40-\xff]*", start)))
    # Detecting an encoding from a few words is unreliable, and lone accents are mostly cp1252.
    if not re.search(
        rb"[\x80-\xff]{3}|[\x81-\x83\x86-\x90]|(?<![A-Za-z])[\xc0-\xff]{2}(?![A-Za-z])", words
    ):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
