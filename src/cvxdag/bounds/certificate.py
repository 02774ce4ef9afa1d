"""A candidate answer, a lower bound, and the means to recheck both."""

import math
from dataclasses import dataclass, field

from cvxdag.arrays import Floats
from cvxdag.bounds.evidence import OPTIMAL_GAP, Evidence, relative_gap
from cvxdag.columns import Columns
from cvxdag.dag import stack
from cvxdag.errors import FormulationError
from cvxdag.formulation import Formulation, Point, box_violations

_AGREEMENT = 0.5 * OPTIMAL_GAP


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
    _columns: Columns | None = field(default=None, repr=False)
    _formulation: Formulation | None = field(default=None, repr=False)

    @property
    def feasible(self) -> bool:
        """Whether the candidate is a DAG that meets every constraint."""
        return not self.violations

    @property
    def gap(self) -> float:
        """``(objective − lower_bound) / |objective|``, or inf if the candidate is not feasible."""
        return relative_gap(self.objective, self.lower_bound) if self.feasible else math.inf

    @property
    def optimal(self) -> bool:
        """Whether the candidate is feasible and within 1e-6 of the bound."""
        return self.gap <= OPTIMAL_GAP

    @property
    def kind(self) -> str | None:
        """The kind of evidence: ``"log-det"``, ``"subsets"``, ``"branches"`` or None."""
        return None if self.evidence is None else self.evidence.kind

    def verify(self, problem: Formulation | None = None) -> bool:
        """Recompute the candidate's feasibility and objective, and the bound from its evidence.

        Parameters
        ----------
        problem : Problem, optional
            Check against this problem, instead of the one that the certificate carries. A loaded
            certificate needs it if the formulation does not separate by effect.

        Returns
        -------
        bool
            True if every claim stands. False too if there is no evidence for a bound.
        """
        formulation = self._formulation if problem is None else problem
        columns = self._columns if formulation is None else formulation.columns
        B = stack(self.W, self.A)
        if formulation is not None:
            if B.shape != (formulation.design.D, formulation.N):
                return False
            objective, violations = formulation.value(Point(B)), formulation.violations(Point(B))
        elif columns is not None:
            objective = float(columns.costs(B).sum())
            violations = box_violations(B, columns.lower, columns.upper, self.names)
        else:
            raise FormulationError(
                "this certificate was stored without its terms, which are Python code: state the "
                "problem again and call verify(problem)"
            )
        if self.evidence is None or bool(violations) == self.feasible:
            return False
        if not math.isclose(objective, self.objective, rel_tol=_AGREEMENT):
            return False
        proved = self.evidence.recheck(columns, formulation)
        return math.isfinite(proved) and self.lower_bound <= proved + _AGREEMENT * abs(proved)

    def __str__(self) -> str:
        verdict = "optimal" if self.optimal else "feasible" if self.feasible else "infeasible"
        lines = [f"status       {verdict}", *(f"             {v}" for v in self.violations)]
        lines.append(f"objective    {self.objective:.8g}")
        lines.append(f"lower bound  {self.lower_bound:.8g} ({self.kind or 'none computed'})")
        if math.isfinite(self.gap):
            lines.append(f"gap          {self.gap:.4%}")
        return "\n".join(lines)
