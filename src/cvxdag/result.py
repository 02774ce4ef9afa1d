"""What a solve returns."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cvxdag.arrays import Floats
from cvxdag.bounds.certificate import Certificate
from cvxdag.dag import stack
from cvxdag.errors import FormulationError
from cvxdag.formulation import Formulation, Point
from cvxdag.frame import Frame
from cvxdag.graph import Graph
from cvxdag.refit import Refitter
from cvxdag.solution import Step

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """The minimiser, what is proved about it, and the graph to report.

    Attributes
    ----------
    graph : Graph
        The minimiser's edges that the data support, refitted without the penalties.
    certificate : Certificate
        The minimiser, its objective and the lower bound, with the evidence for it.
    backend, reason : str
        The method that ran, and why that one.
    stopped : str or None
        ``"time limit"``, ``"interrupt"``, ``"iteration limit"`` or ``"memory limit"`` if the work
        was cut short.
    history : tuple of Step
        h, α, c and the objective at each outer iteration of the multipliers.
    settings : mapping
        The formulation and the options, as plain values.
    warnings : tuple of str
        Reasons to doubt the fit.
    seconds : float
        The time that the solve took.
    """

    graph: Graph
    certificate: Certificate
    backend: str
    reason: str
    stopped: str | None
    history: tuple[Step, ...]
    settings: Mapping[str, Any]
    warnings: tuple[str, ...]
    seconds: float
    _frame: Frame

    @property
    def names(self) -> tuple[str, ...]:
        """The series, in the order of the matrices."""
        return self._frame.names

    @property
    def lags(self) -> int:
        """The number of lags, P."""
        return len(self.A)

    @property
    def rows(self) -> int:
        """The number of complete windows that were fitted, T."""
        return self._frame.T

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data were read, and what was left out."""
        return self._frame.notes

    @property
    def problem(self) -> Formulation | None:
        """The problem that was solved. A loaded result has none."""
        return self.certificate._formulation

    @property
    def W(self) -> Floats:
        """The minimiser's instantaneous effects (N, N), exactly acyclic, as [cause, effect]."""
        return self.certificate.W

    @property
    def A(self) -> Floats:
        """The minimiser's lagged effects (P, N, N), as [lag − 1, cause, effect]."""
        return self.certificate.A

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

    def edges(self) -> "pd.DataFrame":
        """Return the edges of `graph`: cause, effect, lag, weight, std_error and t."""
        return self.graph.edges()

    def prune(self, threshold: float) -> Graph:
        """Return another graph: the minimiser's weights above `threshold`, refitted.

        Every constraint and the score are kept, and this result does not change.
        """
        if not (isinstance(threshold, numbers.Real) and 0 <= threshold < math.inf):
            raise ValueError(f"threshold must be a number, 0 or more, not {threshold!r}")
        source = self.certificate._columns or self.problem
        if source is None:
            raise FormulationError(
                "refitting this formulation needs its terms and its data, which are not stored: "
                "solve the problem again, or filter edges() by weight"
            )
        return Refitter(self._frame, source, Point(stack(self.W, self.A))).by_threshold(threshold)
