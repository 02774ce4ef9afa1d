"""The exact backend for any DCP formulation: branch and bound over CVXPY problems."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from cvxdag.backends.base import ROUNDING, Backend, Solution
from cvxdag.backends.convex.cost import compile_seconds, full_nonzeros, too_large
from cvxdag.backends.multipliers.backend import Multipliers
from cvxdag.backends.run import NOT_CONVERGED, Run
from cvxdag.core.dag import stack, unstack
from cvxdag.core.lazy import cp
from cvxdag.errors import BackendError
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

if TYPE_CHECKING:
    from cvxdag.backends.convex.masked import MaskedProblem

# Below these sizes the plain tree is small anyway, and above them one lifted solve takes minutes.
_LIFTED_SIZES = range(5, 61)


@dataclass(frozen=True, kw_only=True)
class Conic(Backend):
    """Branch and bound over orderings, which proves the optimum of a small problem.

    It starts from the answer of `Multipliers`. The work grows exponentially with the number of
    series, so beyond a dozen give a time limit: the best DAG then comes with its gap.

    Parameters
    ----------
    solver : str, optional
        Any installed CVXPY solver. By default Clarabel, and SCS where that fails.
    options : mapping, optional
        Settings for that solver, or for Clarabel. Each bound is lowered by ten times the loosest
        tolerance among them, so a proof needs 1e-8 or less. Clarabel, SCS, OSQP, ECOS and HiGHS
        are asked for 1e-9; other solvers are taken to reach 1e-6 unless their options say more.
    lifted : bool, optional
        Whether to bound nodes by the lifted log-det relaxation too. By default, where it pays.
    """

    name = "conic"

    solver: str | None = None
    options: Mapping[str, Any] | None = None
    lifted: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.options, Mapping | None):
            raise BackendError(f"options must map a solver's settings to values: {self.options!r}")
        if not isinstance(self.lifted, bool | None):
            raise BackendError(f"lifted must be True, False or None, not {self.lifted!r}")
        if self.solver is not None:
            installed = cp.installed_solvers()
            if not isinstance(self.solver, str) or self.solver.upper() not in installed:
                raise BackendError(
                    f"the solver {self.solver!r} is not installed; CVXPY has {', '.join(installed)}"
                )
            object.__setattr__(self, "solver", self.solver.upper())

    def refusal(self, problem: Formulation) -> str | None:
        if problem.graph_terms:
            return problem.why_inseparable()
        reason = too_large(full_nonzeros(problem))
        size = f"{problem.N} series, {problem.P} lags and {problem.T} windows"
        return reason and f"{reason} to compile it for {size}"

    def solve(self, problem: Formulation, run: Run) -> Solution:
        from cvxdag.backends.convex.branch_and_bound import BranchAndBound
        from cvxdag.backends.convex.incumbents import as_incumbent
        from cvxdag.backends.convex.masked import MaskedProblem, objective_size
        from cvxdag.backends.convex.solvers import fallback_solvers

        first = Multipliers().solve(problem, run.part(run.remaining / 2))
        if run.stopped or compile_seconds(full_nonzeros(problem)) > run.remaining:
            return replace(first, stopped=run.stopped or "time limit")
        point = Point(stack(first.W, first.A), first.offset, first.precision, first.variables)
        size = objective_size(problem, point)
        plain = MaskedProblem(problem, size, fallback_solvers(self.solver, self.options))
        tree = BranchAndBound(plain, as_incumbent(problem, point), self._relaxation(problem, size))
        stopped = tree.search(run)
        if stopped == ROUNDING and first.stopped == NOT_CONVERGED:
            stopped = NOT_CONVERGED
        order, bound = first.order, tree.lower_bound
        if tree.best is not None and tree.best.order is not None:
            point, order = tree.best.point, tree.best.order
        return Solution(
            *unstack(point.coefficients),
            lower_bound=bound if bound < math.inf else -math.inf,
            evidence=tree.evidence() if math.isfinite(bound) else None,
            stopped=stopped,
            history=first.history,
            offset=point.offset,
            order=order,
            precision=point.precision,
            variables=point.variables,
        )

    def _relaxation(self, problem: Formulation, size: float) -> "MaskedProblem | None":
        """Return the lifted problem if it was asked for, or if it is likely to pay."""
        from cvxdag.backends.convex.masked import MaskedProblem
        from cvxdag.backends.convex.solvers import fallback_solvers, lifted_tolerance

        if not (problem.N in _LIFTED_SIZES if self.lifted is None else self.lifted):
            return None
        attempts = fallback_solvers(self.solver, self.options, lifted_tolerance(problem.N))
        lifted = MaskedProblem(problem, size, attempts, lifted=True)
        pays = lifted.lifts and (self.solver is None or lifted.canonical.suits(self.solver))
        return lifted if self.lifted or pays else None
