"""Notes, warnings and errors as text that also carries its series and its advised options."""

import shlex
from collections.abc import Iterable
from typing import Any

from cvxdag.errors import InputError

# These flags take names, so they are turned off by the word "none" and not by a --no- form.
_TAKES_NAMES = {"time", "recording", "pivot", "log", "difference", "detrend"}
_TAKES_NAMES |= {"season", "shifts", "drift"}


class Option:
    """A keyword of `learn` or `read` with its value, as part of a finding.

    The value ``...`` is one that only the user can supply.
    """

    def __init__(self, **keyword: Any) -> None:
        ((self.name, self.value),) = keyword.items()

    @property
    def arguments(self) -> list[str]:
        """The option as command-line arguments."""
        name, value = self.name.replace("_", "-"), self.value
        if value is True or value is ...:
            return [f"--{name}"]
        if value is False:
            return [f"--{name}", "none"] if self.name in _TAKES_NAMES else [f"--no-{name}"]
        if isinstance(value, list) or self.name in _TAKES_NAMES:
            value = ",".join(map(_csv_cell, value if isinstance(value, list) else [value]))
        text = str(value)
        # argparse takes a word that starts with a dash for a flag, unless it is a plain number.
        dashed = text.startswith("-") and not text[1:].replace(".", "", 1).isdecimal()
        return [f"--{name}={text}"] if dashed else [f"--{name}", text]

    @property
    def flag(self) -> str:
        """The flag, ready for a shell. A list of names is left for the reader to fill in."""
        words = (Option(**{self.name: ...}) if isinstance(self.value, list) else self).arguments
        return shlex.join(words)

    @property
    def keyword(self) -> str:
        """The option as Python."""
        value = repr(self.value)
        if isinstance(self.value, str) and value == f"'{self.value}'" and '"' not in value:
            value = f'"{self.value}"'
        return f"{self.name}={'' if self.value is ... else value}"

    def __str__(self) -> str:
        return f"{self.keyword} ({self.flag})"


def _csv_cell(item: object) -> str:
    text = str(item)
    special = text != text.lstrip() or "," in text or '"' in text
    return '"' + text.replace('"', '""') + '"' if special else text


Part = str | Option


class Finding(str):
    """A text, made of words and `Option`s, that keeps the facts it was made from.

    Attributes
    ----------
    code : str
        The kind of finding, such as ``"trend"``.
    series : tuple of str
        The series that it is about.
    options : dict
        The keywords that it advises, the first choice first.
    parts : tuple of str and Option
    """

    code: str
    series: tuple[str, ...]
    options: dict[str, Any]
    parts: tuple[Part, ...]

    @classmethod
    def of(cls, code: str, series: Iterable[str], *parts: Part) -> "Finding":
        """Join the parts into a finding. The options of nested findings are kept."""
        finding = cls("".join(map(str, parts)))
        finding.code, finding.series, finding.options = code, tuple(series), {}
        finding.parts = tuple(piece for part in parts for piece in getattr(part, "parts", [part]))
        for option in finding.remedies:
            finding.options.setdefault(option.name, option.value)
        return finding

    @property
    def remedies(self) -> list[Option]:
        """The options that can be applied as they stand, each one on its own."""
        return [part for part in self.parts if isinstance(part, Option) and part.value is not ...]


def message_of(error: BaseException) -> str:
    """Return the text of an error, as the finding that it was raised with if there is one."""
    return error.args[0] if error.args and isinstance(error.args[0], Finding) else str(error)


def prefixed(prefix: str, text: str) -> str:
    """Put a prefix before a text, keeping the options of a `Finding`."""
    if isinstance(text, Finding):
        return Finding.of(text.code, text.series, prefix, text)
    return prefix + text


def refusal(*parts: Part) -> InputError:
    """Return the error for bad input, with its remedies as options."""
    return InputError(Finding.of("bad input", (), *parts))


def for_python(text: str) -> str:
    """Spell the options of a finding as keywords alone. Any other text stays as it is."""
    parts = text.parts if isinstance(text, Finding) else [text]
    return "".join(p.keyword if isinstance(p, Option) else p for p in parts)


def for_shell(text: str) -> str:
    """Spell the options of a finding as flags alone. Any other text stays as it is."""
    parts = text.parts if isinstance(text, Finding) else [text]
    return "".join(shlex.join(p.arguments) if isinstance(p, Option) else p for p in parts)
