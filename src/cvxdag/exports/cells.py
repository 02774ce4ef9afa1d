"""Names as CSV cells that spreadsheets and table readers keep as text."""

import re

_FORMULA = re.compile(r"[\t\r\n']|\s*[=+\-@＝＋－＠]")
# A plain whole number survives being read as one. These do not: 007, 1.10, 1e5, 5%.
_NUMBER = re.compile(r"(?!(0|[1-9]\d{0,10})\Z)\s*(\d[\d,]*\.?\d*|\.\d+)([eE][+-]?\d+)?%?\s*\Z")
_WORDS = {"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "null", "none", "inf", "true", "false"}


def escaped(name: str) -> str:
    """Put an apostrophe before a name that would become a formula, a number or a missing value."""
    risky = _FORMULA.match(name) or _NUMBER.match(name) or name.lower() in _WORDS
    return f"'{name}" if risky else name


def cell(name: str) -> str:
    """Escape a name, and quote it if any of the usual delimiters would split it."""
    text = escaped(name)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\s]', text) else text
