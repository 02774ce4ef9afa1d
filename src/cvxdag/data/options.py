"""The options of ``read``. Imports nothing heavy: the command line builds its flags from here."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypedDict

from cvxdag.core.checks import checked_count, is_whole
from cvxdag.core.text import suggestion
from cvxdag.errors import InputError

Names = str | Sequence[str]


class ReadKeywords(TypedDict, total=False):
    """The fields of `ReadOptions` as keywords, for type checkers."""

    columns: Names | None
    exclude: Names | None
    time: Names | bool | None
    recording: Names | bool | None
    missing: str | float | Sequence[str | float] | None
    log: Names | bool
    difference: Names | bool
    detrend: Names | bool
    levels: bool | None
    season: float | Sequence[float] | bool
    shifts: int | Sequence[int] | bool
    drift: int | bool
    spikes: bool | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    thousands: str | None
    header: bool | None
    skip_rows: int | None
    sheet: str | int | None
    date_format: str | None
    dayfirst: bool | None
    gaps: bool | None
    empty_rows: str | None
    pivot: Names | bool | None
    join: bool | None
    transposed: bool | None
    bridge: int | None
    fill: int | None


# _option returns a dataclass field, which the linter cannot see.
# ruff: noqa: RUF009
def _option(kind: str, text: str, default: Any = None) -> Any:
    return field(default=default, metadata={"help": text, "kind": kind})


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a table. An option left at None is worked out from the data.

    Each field's metadata holds its ``help`` and its ``kind``: "names" (one or several),
    "names or flag", "flag" (True or False), "text" or "count".
    """

    columns: Names | None = _option("names", "the series to keep, in this order")
    exclude: Names | None = _option("names", "columns to leave out")
    time: Names | bool | None = _option(
        "names or flag",
        "the time column, or the columns that spell it (year, quarter); "
        "'none' takes the rows as consecutive steps",
    )
    recording: Names | bool | None = _option(
        "names or flag", "the column that tells separate recordings apart; 'none' if there is none"
    )
    missing: str | float | Sequence[str | float] | None = _option(
        "names", "further codes for a missing value, such as -999"
    )
    log: Names | bool = _option(
        "names or flag", "take the natural logarithm of all series, or of the named ones", False
    )
    difference: Names | bool = _option(
        "names or flag", "use the change from step to step of all series, or the named ones", False
    )
    detrend: Names | bool = _option(
        "names or flag", "remove a straight line from all series, or from the named ones", False
    )
    levels: bool | None = _option("flag", "give each recording a level of its own")
    season: float | Sequence[float] | bool = _option(
        "names or flag",
        "remove cycles of these lengths in steps, such as 24; alone, find them",
        False,
    )
    shifts: int | Sequence[int] | bool = _option(
        "names or flag",
        "remove jumps in level at these steps, counted from 0; alone, find them",
        False,
    )
    drift: int | bool = _option(
        "names or flag",
        "remove slow swings that take this many steps or more; alone, find that length",
        False,
    )
    spikes: bool | None = _option("flag", "treat rare, wild values as missing")
    encoding: str | None = _option("text", "the text encoding, such as cp1252")
    delimiter: str | None = _option("text", "the character between cells, 'tab' or 'whitespace'")
    decimal: str | None = _option("text", "the decimal mark: '.' or ','")
    thousands: str | None = _option("text", "the mark between groups of three digits")
    header: bool | None = _option("flag", "whether the table starts with a row of names")
    skip_rows: int | None = _option("count", "the number of lines above the table")
    sheet: str | int | None = _option("text", "the worksheet: its name, or its position from 0")
    date_format: str | None = _option("text", "how dates are written, as strptime codes")
    dayfirst: bool | None = _option("flag", "whether 01/02/2024 is the first of February")
    gaps: bool | None = _option(
        "flag", "whether a jump in time is a gap (the default); if not, time only orders the rows"
    )
    empty_rows: str | None = _option(
        "text", "what an empty row inside a table without time is: 'skip' or 'missing'"
    )
    pivot: Names | bool | None = _option(
        "names or flag",
        "the column that names the series, in a table with a row for each time and series; "
        "'none' keeps the table's shape",
    )
    join: bool | None = _option(
        "flag", "whether the files hold different series, to be matched on their times"
    )
    transposed: bool | None = _option("flag", "whether time runs across the columns")
    bridge: int | None = _option(
        "count", "read across gaps of up to this many steps, such as holidays"
    )
    fill: int | None = _option("count", "fill holes of up to this many steps by straight lines")

    def __post_init__(self) -> None:
        for option in fields(self):
            _check_kind(option.name, option.metadata["kind"], getattr(self, option.name))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.thousands and (len(self.thousands) > 1 or self.thousands == self.decimal):
            raise InputError("thousands must be one character, and not the decimal mark.")
        if self.empty_rows not in (None, "skip", "missing"):
            raise InputError(f"empty_rows must be 'skip' or 'missing', not {self.empty_rows!r}.")

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "ReadOptions":
        """Build the options, refusing an unknown one by name."""
        known = [option.name for option in fields(cls)]
        for name in keywords:
            if name not in known:
                raise InputError(
                    f"Unknown option {name!r}.{suggestion(name, known)} "
                    f"The options for reading are: {', '.join(known)}."
                )
        return cls(**keywords)


def _check_kind(name: str, kind: str, value: object) -> None:
    if value is None:
        return
    flag = isinstance(value, bool)
    if kind == "flag" and not flag:
        raise InputError(f"{name} must be True or False, not {value!r}.")
    if kind == "count" or (name == "sheet" and is_whole(value)):
        checked_count(name, value, 0)
    elif kind == "text" and not isinstance(value, str):
        raise InputError(f"{name} must be text, not {value!r}.")
    if kind == "names" and flag:
        raise InputError(f"{name} must be a value or a list of values, not {value!r}.")


def as_names(value: object) -> tuple[str, ...]:
    """Return what an option lists, as text: nothing for None, True and False."""
    if value is None or isinstance(value, bool):
        return ()
    if isinstance(value, str) or not isinstance(value, Iterable):
        return (str(value),)
    return tuple(str(item) for item in value)
