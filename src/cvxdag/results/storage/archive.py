"""A saved result as a zip of one JSON document and its arrays. See docs/architecture.md."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from cvxdag.core.atomic import PathLike, errors_naming, replacing
from cvxdag.core.memory import require_memory
from cvxdag.errors import InputError

FORMAT, VERSION = "cvxdag-result", 3
_DOCUMENT = "result.json"
_ERRORS_OF_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, TokenError),
    *(ValueError, TypeError, LookupError, AttributeError, OverflowError),
)


def write(path: PathLike, document: Mapping[str, Any], version: int = 1) -> None:
    """Replace a file with a document of plain values and arrays, in a version of the format."""
    arrays: dict[str, np.ndarray] = {}
    plain = _encoded({"format": FORMAT, "version": version, **document}, "", arrays)
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_member(_DOCUMENT, True), json.dumps(plain, indent=1, allow_nan=False))
        for name, array in arrays.items():
            # Dense floats are not compressed: they hardly shrink, and compressing them is slow.
            dense = array.dtype.kind == "f" and 2 * np.count_nonzero(array) > array.size
            member = _member(name, not dense or bool(np.isinf(array).any()))
            with archive.open(member, "w", force_zip64=array.nbytes > 2**30) as entry:
                # A transposed view would be written in Fortran order, which not all readers take.
                in_rows = np.asarray(array, order="C") if array.flags.f_contiguous else array
                npy.write_array(entry, in_rows, allow_pickle=False)


def _member(name: str, compress: bool) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)
    member.compress_type = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    member.external_attr = 0o644 << 16
    return member


def _encoded(value: Any, place: str, arrays: dict[str, np.ndarray]) -> Any:
    """Turn a value into strict JSON, and collect its arrays."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays[f"{place}.npy"] = value
        return {"$array": f"{place}.npy"}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    inside = f"{place}/" if place else ""
    if isinstance(value, list | tuple):
        return [_encoded(item, f"{inside}{i}", arrays) for i, item in enumerate(value)]
    if isinstance(value, Mapping) and all(isinstance(k, str) and k[:1] != "$" for k in value):
        return {key: _encoded(item, inside + key, arrays) for key, item in value.items()}
    raise TypeError(f"cannot save {place}: {value!r} is not a plain value")


@contextmanager
def reading(path: PathLike) -> Iterator[dict[str, Any]]:
    """Yield the document in a file. Any fault in it, or in its use, becomes an `InputError`."""
    not_a_result = InputError("This is not a saved cvxdag result.")
    with errors_naming(path), Path(path).expanduser().open("rb") as stream:
        try:
            if not (start := stream.read(4)):
                raise InputError("The file is empty.")
            if not b"PK\x03\x04".startswith(start):
                raise not_a_result
            with zipfile.ZipFile(stream) as archive:
                if _DOCUMENT not in archive.namelist():
                    raise not_a_result
                document = json.loads(archive.read(_DOCUMENT))
                if not isinstance(document, dict) or document.get("format") != FORMAT:
                    raise not_a_result
                _check_version(document["version"])
                yield _decoded(document, archive)
        except InputError:
            raise
        except _ERRORS_OF_DAMAGE as error:
            fault = f"{error} is missing" if isinstance(error, KeyError) else error
            raise InputError(f"The file is damaged or cut short: {fault}.") from error


def _check_version(version: object) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > VERSION:
        raise InputError(
            f"A newer cvxdag saved this file, in version {version} of the format, and this one "
            f"reads up to version {VERSION}. Upgrade cvxdag."
        )


def _decoded(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decoded(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$array" in value:
        return _array(archive, value["$array"])
    return {key: _decoded(item, archive) for key, item in value.items()}


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    if name not in archive.namelist():
        raise KeyError(name)
    size = archive.getinfo(name).file_size
    with archive.open(name) as entry:
        first = npy.read_magic(entry) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(entry)
        # The array must fill its member exactly: zipfile tests the checksum only at the end.
        if dtype.hasobject or entry.tell() + math.prod(shape) * dtype.itemsize != size:
            raise ValueError(f"{name} is not an array of numbers of its stated shape")
    require_memory(size, f"Loading {name}", "Load it on a larger machine.")
    with archive.open(name) as entry:
        array = npy.read_array(entry, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)
