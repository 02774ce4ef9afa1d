"""The record of what `discover` chose, and the call of `learn` that states it."""

from collections.abc import Mapping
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


def learn_call(options: Mapping[str, Any]) -> str:
    """Write the call of `learn` with these keywords, on a variable named ``data``."""
    keywords = ", ".join(f"{key}={_source(value)}" for key, value in options.items())
    return f"cd.learn(data, {keywords})"


def _source(value: Any) -> str:
    if isinstance(value, Among):
        # The repr of a term abbreviates a long list, and the call must hold every pair.
        return f"cd.Among({value.pairs!r})"
    if isinstance(value, Term):
        return f"{'cd.' * type(value).__module__.startswith('cvxdag.')}{value!r}"
    return f"[{', '.join(map(_source, value))}]" if isinstance(value, list) else repr(value)
