"""A candidate answer, a lower bound, and the means to recheck both."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cvxdag.backends.base import OPTIMAL_GAP, Evidence, gap_floor
from cvxdag.core.arrays import Floats
from cvxdag.core.dag import stack
from cvxdag.errors import FormulationError, InputError
from cvxdag.model.accuracy import objective_at, objective_range
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

# The relative difference that `verify` allows between a stored value and the recomputed one.
_TOLERANCE = 0.5 * OPTIMAL_GAP


@dataclass(frozen=True, eq=False, kw_only=True)
class Certificate:
    """How far a candidate can be from the best DAG, in the objective.

    Attributes
    ----------
    objective : float
        The candidate's.
    lower_bound : float
        A value that no feasible DAG can beat, or −inf.
    violations : tuple of str
        Why the candidate is not feasible: a cycle, or a constraint that it breaks.
    names, W, A
        The series and the candidate.
    evidence : Evidence or None
        What `verify` recomputes the bound from.
    """

    objective: float
    lower_bound: float
    violations: tuple[str, ...] = ()
    names: tuple[str, ...] = field(repr=False)
    W: Floats = field(repr=False)
    A: Floats = field(repr=False)
    evidence: Evidence | None = field(default=None, repr=False)
    _formulation: Formulation | None = field(default=None, repr=False)
    # The candidate with its offsets and other variables, so that `verify` need not solve for them.
    _point: Point | None = field(default=None, repr=False)

    @property
    def feasible(self) -> bool:
        """Whether the candidate is a DAG that meets every constraint."""
        return not self.violations

    @property
    def gap(self) -> float:
        """``(objective − lower_bound) / |objective|``, or inf if the candidate is not feasible.

        Near an objective of zero the divisor has a floor, which docs/guarantees.md states.
        """
        if self.feasible and self.objective <= self.lower_bound:
            return 0.0
        columns = None if self._formulation is None else self._formulation.separable
        size = max(abs(self.objective), gap_floor(columns))
        finite = self.feasible and 0 < size < math.inf
        return (self.objective - self.lower_bound) / size if finite else math.inf

    @property
    def optimal(self) -> bool:
        """Whether the candidate is feasible and within 1e-6 of the bound."""
        return self.gap <= OPTIMAL_GAP

    @property
    def kind(self) -> str | None:
        """The evidence, if any: ``"log-det"``, ``"subsets"``, ``"supports"`` or ``"branches"``."""
        return None if self.evidence is None else self.evidence.kind

    def verify(self, problem: Formulation | None = None) -> bool:
        """Recompute the candidate's feasibility and objective, and the bound from its evidence.

        Parameters
        ----------
        problem : Problem, optional
            Check against this problem, instead of the one that the certificate carries. A loaded
            certificate needs it if the formulation is not a lasso on the Gram matrix.

        Returns
        -------
        bool
            True if every claim stands. False too if there is no evidence for a bound.
        """
        formulation = self._formulation if problem is None else problem._now()
        if formulation is None:
            raise FormulationError(
                "this certificate was stored without its terms, which are Python code: state the "
                "problem again and call verify(problem)"
            )
        point = Point(stack(self.W, self.A))
        if self._point and formulation is self._formulation:
            point = replace(self._point, coefficients=point.coefficients)
        if point.coefficients.shape != (formulation.N, formulation.design.D):
            return False
        if self.evidence is None or bool(formulation.violations(point)) == self.feasible:
            return False
        objective, floor = objective_at(formulation, point), gap_floor(formulation.separable)
        low, high = objective_range(formulation, point, objective)
        slack = _TOLERANCE * max(abs(objective), floor) if math.isfinite(objective) else 0.0
        if not low - slack <= self.objective <= high + slack:
            return False
        if self.lower_bound == -math.inf:
            return True
        proved = self.evidence.recheck(formulation.separable, formulation)
        # A recomputed bound above the objective of a feasible candidate must be false.
        if not math.isfinite(proved) or (self.feasible and proved > high + 2 * slack):
            return False
        return self.lower_bound <= proved + _TOLERANCE * max(abs(proved), floor)

    def __str__(self) -> str:
        verdict = "optimal" if self.optimal else "feasible" if self.feasible else "infeasible"
        lines = [f"status       {verdict}", *(f"             {v}" for v in self.violations)]
        lines.append(f"objective    {self.objective:.8g}")
        lines.append(f"lower bound  {self.lower_bound:.8g} ({self.kind or 'none computed'})")
        if math.isfinite(self.gap):
            lines.append(f"gap          {self.gap:.4%}")
        return "\n".join(lines)


def _matrix(given: Any, what: str, names: Sequence[str]) -> Floats:
    """Convert to floats, and put the rows and columns of a labelled table in the data's order."""
    if isinstance(given, list | tuple) and any(hasattr(part, "columns") for part in given):
        return np.array([_matrix(part, what, names) for part in given])
    if hasattr(given, "columns"):
        labels, rows = list(map(str, given.columns)), list(map(str, getattr(given, "index", [])))
        if sorted(labels) == sorted(names):
            values = _matrix(given.to_numpy(), what, names)[:, [labels.index(n) for n in names]]
            rows = rows if sorted(rows) == sorted(names) else labels
            if len(values) % len(names):
                return values
            blocks = values.reshape(-1, len(names), len(names))
            return blocks[:, [rows.index(name) for name in names]].reshape(values.shape)
        if labels != [str(position) for position in range(len(labels))]:
            raise InputError(f"{what} has the columns {labels}, and the data have {list(names)}")
    if hasattr(given, "toarray"):
        given = given.toarray()
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        values = np.array(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from None
    if not np.isfinite(values).all():
        raise InputError(f"{what} holds NaN or infinity")
    return values


def coefficients_of(W: Any, A: Any, names: Sequence[str], P: int) -> Floats:
    """Return W and A as coefficients (N, D), or say what is wrong with their shape or values."""
    N = len(names)
    top = _matrix(W, "W", names)
    rest = np.zeros(0) if A is None else _matrix(A, "A", names)
    if top.shape != (N, N):
        raise InputError(f"W must have the shape {(N, N)} for {N} series, not {top.shape}")
    if rest.shape not in [(P, N, N), (N * P, N)] and (P or rest.size):
        found = "it is missing" if A is None else f"it has {rest.shape}"
        raise InputError(f"A must have the shape {(P, N, N)} or {(N * P, N)} for {P} lags; {found}")
    return stack(top, rest)
