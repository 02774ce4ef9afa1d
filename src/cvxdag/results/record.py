"""The fields of a result, which storage and the summary read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cvxdag.backends.base import Step
from cvxdag.core.arrays import Floats
from cvxdag.core.dag import topological_order
from cvxdag.data.metadata import Metadata
from cvxdag.graph.graph import Graph
from cvxdag.graph.links import Votes
from cvxdag.model.formulation import Formulation
from cvxdag.model.stored import StoredFormulation
from cvxdag.results.certificate import Certificate


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Record:
    """What a solve found. `cvxdag.Result` describes the fields, and adds the methods."""

    graph: Graph
    certificate: Certificate
    backend: str
    reason: str
    stopped: str | None
    history: tuple[Step, ...]
    settings: Mapping[str, Any]
    warnings: tuple[str, ...]
    seconds: float
    _metadata: Metadata
    _order: tuple[int, ...] | None = None
    _votes: Votes | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The series, in the order of the matrices."""
        return self._metadata.names

    @property
    def lags(self) -> int:
        """The number of lags, P."""
        return len(self.A)

    @property
    def rows(self) -> int:
        """The number of complete windows that were fitted, T."""
        return self._metadata.T

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data were read, and what was left out."""
        return self._metadata.notes

    @property
    def problem(self) -> Formulation | None:
        """The problem that was solved. A loaded result has none."""
        stated = self.certificate._formulation
        return None if isinstance(stated, StoredFormulation) else stated

    @property
    def W(self) -> Floats:
        """The minimiser's instantaneous effects (N, N), exactly acyclic, as [cause, effect]."""
        return self.certificate.W

    @property
    def A(self) -> Floats:
        """The minimiser's lagged effects (P, N, N), as [lag − 1, cause, effect]."""
        return self.certificate.A

    @property
    def order(self) -> tuple[int, ...]:
        """The minimiser's ordering, as positions. ``to_cvxpy(order=result.order)`` gives it too."""
        return self._order or tuple(topological_order(self.W).tolist())

    @property
    def objective(self) -> float:
        """The objective at the minimiser."""
        return self.certificate.objective

    @property
    def lower_bound(self) -> float:
        """A value that no feasible DAG can beat, or −inf if none was computed."""
        return self.certificate.lower_bound

    @property
    def gap(self) -> float:
        """``(objective − lower_bound) / |objective|``."""
        return self.certificate.gap

    @property
    def status(self) -> str:
        """``"optimal"`` if the gap is proved to be at most 1e-6, and otherwise ``"feasible"``."""
        return "optimal" if self.certificate.optimal else "feasible"
