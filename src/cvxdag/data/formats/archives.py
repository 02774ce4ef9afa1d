"""The files of other programs: MATLAB, NumPy's .npz and Stata are read, and others are named."""

import re
import struct
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxdag.core.findings import Option, refusal
from cvxdag.core.lazy import pd
from cvxdag.core.text import listed
from cvxdag.data.formats.files import File
from cvxdag.data.options import ReadOptions
from cvxdag.errors import InputError

_TO_CSV = 'write.csv({}, "data.csv", row.names = FALSE)'
# By the first bytes: what the file is, and the line that converts it.
_UNREAD = {
    rb"\$FL[23]@": ("an SPSS file", "R", _TO_CSV.format("haven::read_sav(FILE)")),
    rb"RD[XA][23]\n": ("an R workspace", "R", _TO_CSV.format("get(load(FILE)[1])")),
    rb"X\n\x00{3}[\x02\x03]": ("an R object", "R", _TO_CSV.format("readRDS(FILE)")),
    rb"MATLAB 7\.3 MAT": ("a MATLAB 7.3 file", "MATLAB", "load(FILE); save('data.mat', '-v7')"),
}


def open_archive(file: File, start: bytes, options: ReadOptions) -> tuple[Any, str] | None:
    """Return an array or a DataFrame with a note on it, or None for a file of another kind."""
    for magic, (kind, program, line) in _UNREAD.items():
        if re.match(magic, start):
            line = line.replace("FILE", repr(file.path.name))
            raise InputError(
                f"This is {kind}, which cannot be read. Convert it in {program}: {line}"
            )
    if re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00", start):
        return _stata(file), "Stata"
    if start.startswith(b"MATLAB 5.0 MAT"):
        return _choose(dict(_flattened("", _matlab(file))), options, "MATLAB")
    if not start.startswith(b"PK\x03\x04"):
        return None
    with file.open() as stream:
        if not all(name.endswith(".npy") for name in zipfile.ZipFile(stream).namelist()):
            return None
        stream.seek(0)
        archive, arrays = np.load(stream), {}
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError as error:
                # An array of Python objects is unsafe to load, and is listed as left out.
                if "object" not in str(error).lower():
                    raise
                arrays[name] = np.zeros(0)
    return _choose(arrays, options, ".npz")


def _stata(file: File) -> "pd.DataFrame":
    with file.open() as stream:
        try:
            # Labelled values, such as the points of a rating scale, keep their numbers.
            return pd.read_stata(stream, convert_categoricals=False)
        except (struct.error, KeyError, IndexError) as error:
            raise ValueError(error) from error


def _matlab(file: File) -> dict[str, Any]:
    from scipy.io.matlab import MatReadError, loadmat

    with file.open() as stream:
        try:
            variables = loadmat(stream, simplify_cells=True)
        except (MatReadError, TypeError, IndexError) as error:
            raise ValueError(error) from error
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the arrays inside structs and cells, under the names that MATLAB gives them."""
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flattened(f"{name}.{field}" if name else field, inner)
    elif not isinstance(value, list) and getattr(value, "dtype", None) != np.dtype(object):
        yield name, value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    elif all(isinstance(inner, str) for inner in value):
        yield name, np.array(list(value), dtype=str)
    else:
        for number, inner in enumerate(value, 1):
            yield from _flattened(f"{name}{{{number}}}", inner)


def _choose(arrays: dict[str, np.ndarray], options: ReadOptions, kind: str) -> tuple[Any, str]:
    """Take the array that `sheet` names, or else the only matrix, or vectors of one length."""
    numeric = {name: a for name, a in arrays.items() if a.size > 1 and a.dtype.kind in "fiubcM"}
    used = [name for name, array in numeric.items() if array.ndim > 1] or list(numeric)
    if (sheet := options.sheet) is not None:
        by_place = {str(place): name for place, name in enumerate(numeric)}
        used = [name for name in numeric if name == sheet] or [by_place.get(str(sheet), "")]
    shapes = {numeric[name].shape for name in used if name}
    if len(shapes) != 1 or (len(used) > 1 and len(min(shapes)) > 1):
        if not numeric:
            raise InputError("There is no data: the file holds no array of numbers.")
        sizes = [f"{name!r} {array.shape}" for name, array in list(numeric.items())[:12]]
        largest = max(numeric, key=lambda name: numeric[name].size)
        text = f"The file holds the arrays {', '.join(sizes)}. Name one, as in "
        raise refusal(text, Option(sheet=largest), ".")
    data: Any = numeric[used[0]]
    if data.ndim == 1:
        data = pd.DataFrame({name: numeric[name] for name in used})
    elif data.ndim == 2 and not options.transposed:
        words = [n for n, a in arrays.items() if a.dtype.kind == "U" and a.shape == data.shape[1:]]
        if len(words) == 1:
            data, used = pd.DataFrame(data, columns=np.char.strip(arrays[words[0]])), used + words
    rest = [name for name in arrays if name not in used]
    return data, f"{kind}, from {listed(used)}" + f", without {listed(rest)}" * bool(rest)
