"""Escaping users' text for display, and helpers for the wording of messages."""

import re
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches

# Control characters, line separators, bidirectional marks, surrogates and non-characters.
_UNPRINTABLE = re.compile(
    "[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def printable(text: str, *, keep: str = "") -> str:
    r"""Spell control characters as Python does (``\n``, ``\x1b``), except those in `keep`."""
    return _UNPRINTABLE.sub(lambda m: m[0] if m[0] in keep else ascii(m[0])[1:-1], text)


def width(text: str) -> int:
    """Return the number of terminal cells that printable text fills."""
    if text.isascii():
        return len(text)
    from wcwidth import wcswidth

    return max(wcswidth(text), 0)


def aligned(rows: Sequence[Sequence[str]], align: str) -> Iterator[str]:
    """Yield rows with their cells padded into columns. `align` has "<" or ">" for each column."""
    widths = [max(map(width, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell + " " * (size - width(cell)) if side == "<" else cell.rjust(size)
            for cell, size, side in zip(row, widths, align, strict=True)
        )
        yield "  ".join(cells).rstrip()


def listed(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names, and count the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def counted(number: int, noun: str) -> str:
    """Write "1 row" or "2,000 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Offer the closest known name, if one is close."""
    spelling = {other.casefold(): other for other in known}
    close = get_close_matches(name.casefold(), spelling, n=1)
    return f" Did you mean {spelling[close[0]]!r}?" if close else ""


def label(value: object) -> str:
    """Spell an id or a group as text. A whole number has no decimal point."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
