"""The record of what `discover` chose, and the call of `learn` that states it."""

from dataclasses import dataclass
from typing import Any

from cvxdag.model.terms.among import Among
from cvxdag.model.terms.base import Term

PINNED = "as given"


@dataclass(frozen=True)
class Choice:
    """One decision, and the evidence for it, each in a few words."""

    topic: str
    choice: str
    evidence: str

    def __str__(self) -> str:
        return f"{self.topic}: {self.choice} ({self.evidence})"


def as_source(value: Any) -> str:
    """Write the value of an option as Python, for code that starts with ``import cvxdag as cd``."""
    if isinstance(value, Among):
        # The repr of a term abbreviates a long list, and the call must hold every pair.
        return f"cd.Among({value.pairs!r})"
    if isinstance(value, Term):
        return f"{'cd.' * type(value).__module__.startswith('cvxdag.')}{value!r}"
    return f"[{', '.join(map(as_source, value))}]" if isinstance(value, list) else repr(value)
