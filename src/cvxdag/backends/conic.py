"""The exact backend for any DCP formulation: branch and bound over CVXPY problems."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from cvxdag.backends.base import Backend
from cvxdag.backends.multipliers import Multipliers
from cvxdag.convex.cost import compile_seconds, too_large
from cvxdag.dag import stack, unstack
from cvxdag.errors import BackendError
from cvxdag.formulation import Formulation, Point
from cvxdag.run import Run
from cvxdag.solution import Solution

# Measured on the paper's formulation: below this the plain tree is the quicker one, and above
# that one lifted solve takes longer than anyone would wait for its bound.
_LIFTED_SIZES = range(7, 61)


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
            import cvxpy as cp

            installed = cp.installed_solvers()
            if not isinstance(self.solver, str) or self.solver.upper() not in installed:
                raise BackendError(
                    f"the solver {self.solver!r} is not installed; CVXPY has {', '.join(installed)}"
                )
            object.__setattr__(self, "solver", self.solver.upper())

    def refusal(self, problem: Formulation) -> str | None:
        return too_large(problem)

    def solve(self, problem: Formulation, run: Run) -> Solution:
        from cvxdag.convex.masked import Masked, objective_size
        from cvxdag.convex.points import candidate
        from cvxdag.convex.solvers import LOOSE, ladder
        from cvxdag.convex.tree import Tree

        first = Multipliers().solve(problem, run.part(run.remaining / 2))
        if run.stopped or compile_seconds(problem) > run.remaining:
            return replace(first, stopped=run.stopped or "time limit")
        point = Point(stack(first.W, first.A), first.offset)
        size, attempts = objective_size(problem, point), ladder(self.solver, self.options)
        lifted = None
        if self.lifted or (self.lifted is None and problem.N in _LIFTED_SIZES):
            lifted = Masked(problem, size, ladder(self.solver, self.options, LOOSE), lifted=True)
            lifted = lifted if self.lifted or lifted.lifts else None
        tree = Tree(Masked(problem, size, attempts), candidate(problem, point), lifted)
        stopped = tree.search(run)
        point, bound = point if tree.best is None else tree.best.point, tree.lower_bound
        return Solution(
            *unstack(point.B),
            lower_bound=bound if bound < math.inf else -math.inf,
            evidence=tree.evidence() if math.isfinite(bound) else None,
            stopped=stopped,
            history=first.history,
            offset=point.offset,
        )
