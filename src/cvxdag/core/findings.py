"""Notes and warnings that code can act on, as well as read."""

from collections.abc import Iterable
from typing import Any


class Option:
    """A keyword of `learn` or `read` with its value, as part of a finding."""

    def __init__(self, **keyword: Any) -> None:
        ((self.name, self.value),) = keyword.items()

    @property
    def flag(self) -> str:
        """The same on the command line. A list of names is left for the reader to fill in."""
        flag = "--" + self.name.replace("_", "-")
        return (
            flag if self.value is True or isinstance(self.value, list) else f"{flag} {self.value}"
        )

    def __str__(self) -> str:
        value = f'"{self.value}"' if isinstance(self.value, str) else repr(self.value)
        return f"{self.name}={value} ({self.flag})"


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
    """

    code: str
    series: tuple[str, ...]
    options: dict[str, Any]

    @classmethod
    def of(cls, code: str, series: Iterable[str], *parts: str | Option) -> "Finding":
        """Join the parts into a finding."""
        finding = cls("".join(map(str, parts)))
        finding.code, finding.series, finding.options = code, tuple(series), {}
        for part in parts:
            if isinstance(part, Option):
                finding.options.setdefault(part.name, part.value)
        return finding
