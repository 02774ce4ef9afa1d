"""What every kind of evidence for a lower bound offers."""

from abc import ABC, abstractmethod
from importlib import import_module
from typing import ClassVar

from cvxdag.columns import Columns
from cvxdag.formulation import Formulation

OPTIMAL_GAP = 1e-6

_KINDS = {
    "log-det": ("cvxdag.bounds.logdet", "LogDetEvidence"),
    "subsets": ("cvxdag.bounds.subsets", "SubsetEvidence"),
    "branches": ("cvxdag.bounds.branches", "BranchEvidence"),
}


class Evidence(ABC):
    """A frozen dataclass of arrays, numbers and text, so that it can be stored without pickle."""

    kind: ClassVar[str]

    @abstractmethod
    def recheck(self, columns: Columns | None, formulation: Formulation | None) -> float:
        """Return the bound that this evidence proves, or −inf if it proves none.

        A stored result has `columns` if it separates by effect, and never a `formulation`.
        """


def evidence_class(kind: str) -> type[Evidence]:
    """Return the class of a stored kind of evidence."""
    module, name = _KINDS[kind]
    return getattr(import_module(module), name)


def relative_gap(objective: float, lower_bound: float) -> float:
    """Return ``(objective − lower_bound) / |objective|``, and never less than 0."""
    if objective <= lower_bound:
        return 0.0
    finite = 0 < abs(objective) < float("inf")
    return (objective - lower_bound) / abs(objective) if finite else float("inf")
