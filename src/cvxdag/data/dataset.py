"""Named series in time order, cut into segments."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from cvxdag.core.arrays import Floats
from cvxdag.core.findings import Finding, prefixed
from cvxdag.core.memory import require_memory
from cvxdag.core.text import counted, listed, suggestion
from cvxdag.data.blocks import Block
from cvxdag.data.limits import check_width
from cvxdag.data.overview import overview
from cvxdag.data.restore import Restore
from cvxdag.data.source import Source
from cvxdag.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Series that are ready to fit. Make one with `read` or `from_segments`.

    Printing it shows the role of each column, the recordings, the gaps and the first rows.

    Attributes
    ----------
    names : tuple of str
        One unique name for each series.
    blocks : iterable of Block
        The rows. Each pass over a long file reads it again.
    notes : tuple of str
        How the data was read, and what was left out.
    restore : Restore
        Its ``apply(values)`` maps forecasts back to the original units.
    warnings : tuple of str
        The guesses that changed the rows or the series, and values that look wrong. A fit
        repeats them.
    source : Source
        The ``files``, and the ``missing``, ``bridge`` and ``fill`` that they were read with. Its
        ``following(steps)`` gives the dates after the last row.
    """

    names: tuple[str, ...]
    blocks: Iterable[Block]
    notes: tuple[str, ...] = ()
    restore: Restore = field(default_factory=Restore)
    warnings: tuple[Finding, ...] = ()
    source: Source = field(default_factory=Source)

    def __post_init__(self) -> None:
        require_unique(self.names)

    @classmethod
    def from_segments(
        cls, arrays: Iterable[ArrayLike], names: Sequence[str] | None = None
    ) -> "Dataset":
        """Make a dataset from copies of (n, N) arrays, each a recording of consecutive steps.

        Parameters
        ----------
        arrays : iterable of (n, N) arrays
        names : sequence of str, optional
            By default x0, x1, and so on.
        """
        if isinstance(arrays, np.ndarray) and arrays.ndim < 3:
            raise InputError("from_segments takes a list of arrays: wrap a single one in a list.")
        matrices = [as_matrix(array) for array in arrays]
        if not matrices:
            raise InputError("There is no data: the list of segments is empty.")
        labels = default_names(matrices[0].shape[1]) if names is None else tuple(map(str, names))
        for number, matrix in enumerate(matrices, 1):
            if matrix.shape[1] != len(labels):
                raise InputError(
                    f"Segment {number} has {counted(matrix.shape[1], 'column')}, "
                    f"but there are {len(labels)} series."
                )
        return cls(labels, tuple(Block.consecutive(matrix) for matrix in matrices))

    def segments(self) -> Iterator[Floats]:
        """Yield each run of consecutive time steps as a whole (n, N) array, NaN where missing.

        A gap or a new recording starts a new segment. Do not write to the arrays.
        """
        held: list[Block] = []
        for block in self.blocks:
            cuts = np.union1d(np.flatnonzero(block.steps != 1), [0, len(block)])
            for start, stop in pairwise(cuts):
                if held and block.steps[start] != 1:
                    yield _join_segment(held)
                    held = []
                held.append(block[start:stop])
        if held:
            yield _join_segment(held)

    def __str__(self) -> str:
        remarks = [*self.notes, *(prefixed("Warning: ", warning) for warning in self.warnings)]
        return "\n".join(overview(self.names, self.blocks, self.source, remarks))

    def __repr__(self) -> str:
        return f"<Dataset of {len(self.names)} series: {listed(self.names)}>"


def _join_segment(parts: list[Block]) -> Floats:
    if len(parts) > 1:
        size = sum(part.values.nbytes for part in parts)
        require_memory(size, "Holding a whole segment", "Use fewer rows or series.")
    return Block.joined(parts).values


def default_names(N: int) -> tuple[str, ...]:
    """Return the names of unnamed series."""
    return tuple(f"x{j}" for j in range(N))


def require_unique(names: Iterable[str]) -> None:
    """Refuse a name that is used twice."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"Duplicate column names: {listed(repeated)}. Give each its own name.")


def positions(wanted: Iterable[str], names: Sequence[str], option: str) -> list[int]:
    """Find the columns that an option names."""
    places = {name: j for j, name in enumerate(names)}
    # Unnamed series may be given by number.
    places = {name[1:]: j for j, name in enumerate(names) if name == f"x{j}"} | places
    found = []
    for name in wanted:
        if name not in places:
            raise InputError(
                f"{option} names {name!r}, which is not among the columns {listed(names, 20)}."
                + suggestion(name, names)
            )
        found.append(places[name])
    return found


def check_array(array: np.ndarray) -> None:
    """Refuse an array that cannot be a table of real numbers."""
    if array.ndim not in (1, 2):
        hint = " For several recordings, pass list(array)." if array.ndim == 3 else ""
        raise InputError(
            "Expected a table with time steps in rows and series in columns, "
            f"but got {array.ndim} dimensions (shape {array.shape}).{hint}"
        )
    if array.size == 0:
        raise InputError(f"There is no data: the array is empty (shape {array.shape}).")
    if array.dtype.kind == "c":
        raise InputError("The data is complex. Pass its real part or its magnitude.")
    if array.ndim == 2:
        check_width(array.shape[1], len(array))


def as_array(data: ArrayLike) -> np.ndarray:
    """View data as an array, refusing rows of unequal length."""
    try:
        return np.asanyarray(data)
    except ValueError as error:
        raise InputError("The rows of the data are not all of the same length.") from error


def as_matrix(data: ArrayLike) -> Floats:
    """Copy numbers to an (n, N) array, so that later changes by the caller cannot reach a fit."""
    array = as_array(data)
    check_array(array)
    require_memory(8 * array.size, "A copy of the data", "Pass it as a .npy or Parquet file.")
    try:
        with np.errstate(over="ignore"):
            matrix = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"The data is not numeric: {error}.") from error
    if hasattr(array, "mask"):
        matrix[np.ma.getmaskarray(array)] = np.nan
    return matrix.reshape(len(matrix), -1)
