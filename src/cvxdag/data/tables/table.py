"""What every file format and DataFrame becomes before its columns are interpreted."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time
from decimal import Decimal
from math import isfinite
from numbers import Integral, Real
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from cvxdag.core.arrays import Ints
from cvxdag.errors import InputError


@dataclass(frozen=True)
class Cells:
    """Some rows of a table.

    Attributes
    ----------
    columns : dict
        An Arrow array for each position that was asked for.
    rows : (n,) array
        The number by which the user knows each row.
    place : str
        How a message points at a row, with {} for its number.
    notes : tuple of str
        What was left out of these rows.
    """

    columns: dict[int, pa.Array]
    rows: Ints
    place: str = "row {}"
    notes: tuple[str, ...] = ()
    # The answers of `id_codes`, which many steps ask for.
    codes: dict[tuple[int, ...], Ints] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, row: int | np.integer) -> str:
        """Point at one of the rows."""
        return self.place.format(self.rows[row])

    @classmethod
    def joined(cls, chunks: Iterable["Cells"]) -> "Cells":
        """Put one or more chunks end to end."""
        parts = list(chunks)
        parts = [part for part in parts if len(part) or part.notes] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        return cls(
            {j: concatenate([part.columns[j] for part in parts]) for j in parts[0].columns},
            np.concatenate([part.rows for part in parts]),
            parts[0].place,
            tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        )


def concatenate(arrays: list[pa.Array]) -> pa.Array:
    """Put columns end to end, as text if any is and their types differ."""
    types = {array.type for array in arrays} - {pa.null()}
    if len(types) > 1:
        common = pa.large_string() if any(map(is_text, arrays)) else pa.float64()
    else:
        common = types.pop() if types else pa.null()
    return pa.concat_arrays([array.cast(common, safe=False) for array in arrays])


class Stream(Protocol):
    """A table too long to hold, which can be read again and again. It must pickle."""

    def chunks(self, wanted: Collection[int]) -> Iterator[Cells]:
        """Yield all rows in order, with at least the columns at these positions."""


@dataclass(frozen=True)
class Table:
    """Named columns of raw cells.

    Attributes
    ----------
    names : tuple of str
        Empty for a column without a name.
    sample : Cells
        All rows, or the first ones if there is a stream.
    labels : frozenset of int
        The columns that are the index of a DataFrame.
    delimiter : str
        Of a text file: a clue to its decimal mark.
    page : bool
        Whether it was laid out for people to read, and so may end in a row of totals.
    description : str
        How the file was read.
    """

    names: tuple[str, ...]
    sample: Cells
    stream: Stream | None = None
    labels: frozenset[int] = field(default_factory=frozenset)
    delimiter: str = ""
    page: bool = False
    description: str = ""


def is_text(column: pa.Array) -> bool:
    """Say whether a column holds strings."""
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def sample_cells(column: pa.Array, count: int) -> pa.Array:
    """Return about `count` evenly spaced cells of a column."""
    return column.take(np.arange(0, len(column), max(1, len(column) // count)))


def decode_column(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return a column as one array, without dictionary encoding or an extension type."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    if pa.types.is_dictionary(column.type):
        return decode_column(column.dictionary).take(column.indices)
    return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column


def from_objects(values: Sequence[Any], name: str) -> pa.Array:
    """Make a column from Python objects of any mix of types, with None for a missing one."""
    kinds = {type(value) for value in values} - {type(None)}
    if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
        raise complex_column_error(name)
    if all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
        numbers = np.array([np.nan if value is None else value for value in values], dtype=float)
        return pa.array(numbers, from_pandas=True)
    return pa.array([_as_text(value) for value in values], pa.large_string())


def complex_column_error(name: str) -> InputError:
    """Return the refusal of complex numbers."""
    return InputError(f"Column {name!r} is complex. Pass its real part or its magnitude.")


def _as_text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, datetime | date | time):
        return value.isoformat()
    if isinstance(value, Real | Decimal) and not isinstance(value, Integral) and isfinite(value):
        # Digits and an exponent need no decimal mark, so they parse alike under either mark.
        sign, digits, exponent = Decimal(repr(float(value))).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return str(value)
