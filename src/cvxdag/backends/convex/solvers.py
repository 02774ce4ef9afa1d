"""Calling CVXPY's solvers, one after another, until one gives an answer that can be trusted."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from cvxdag.backends.convex.dual_checks import CHECKED_SOLVERS, dual_shortfall, proves_infeasible
from cvxdag.backends.convex.scs_process import solve_by_scs
from cvxdag.backends.convex.solver_calls import check_options, interruptibly
from cvxdag.backends.run import Run
from cvxdag.errors import BackendError

Status = Literal["solved", "inaccurate", "infeasible", "unbounded", "failed"]

TIGHT = 1e-9
_TOLERANCE_OPTIONS = {
    "CLARABEL": ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
    "SCS": ("eps_abs", "eps_rel"),
    "OSQP": ("eps_abs", "eps_rel"),
    "ECOS": ("abstol", "reltol", "feastol"),
    "HIGHS": ("primal_feasibility_tolerance", "dual_feasibility_tolerance"),
}
# Any other solver is assumed to reach this, too loose for a proof, unless its options set one.
_UNKNOWN_TOLERANCE = 1e-6
_TIME_LIMIT_OPTIONS = {
    "CLARABEL": "time_limit",
    "SCS": "time_limit_secs",
    "OSQP": "time_limit",
    "HIGHS": "time_limit",
    "GUROBI": "TimeLimit",
}
_STATUSES: dict[str, Status] = {
    cp.OPTIMAL: "solved",
    cp.OPTIMAL_INACCURATE: "inaccurate",
    cp.USER_LIMIT: "inaccurate",
    cp.UNBOUNDED: "unbounded",
}
# The charge for a dual residual assumes that the optimum is near. Above this share it may not be.
_MOST_SHORTFALL = 1e-4
# Compiling with Parameters takes memory in the square of their number. Past this many, each solve
# compiles afresh, which then takes no longer than the solve.
_MOST_PARAMETERS = 6000
# An interior-point step factors a dense block for each semidefinite cone. Past this many
# operations SCS, which needs only the cone's eigenvalues, is the quicker solver.
_LARGE_BLOCKS = 2e7


@dataclass(frozen=True)
class Attempt:
    """A solver and its options."""

    solver: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def at(cls, solver: str, tolerance: float, own: Mapping[str, Any] | None = None) -> "Attempt":
        """Ask a solver for a tolerance. The user's `own` options take precedence."""
        options: dict[str, Any] = dict.fromkeys(_TOLERANCE_OPTIONS.get(solver, ()), tolerance)
        options |= {"max_iters": 10_000} if solver == "SCS" else {}
        return cls(solver, options | dict(own or {}))

    @property
    def tolerance(self) -> float:
        """The loosest tolerance among the options."""
        return _loosest(self.options) or _UNKNOWN_TOLERANCE


def _loosest(options: Mapping[str, Any]) -> float:
    found = [0.0]
    for name, value in options.items():
        if isinstance(value, Mapping):
            found.append(_loosest(value))
        elif isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
            named = any(word in str(name).lower() for word in ("tol", "eps"))
            # Clarabel's reduced tolerances only define its "almost solved".
            found += [float(value)] if named and not str(name).startswith("reduced") else []
    return max(found)


def fallback_solvers(
    solver: str | None = None, options: Mapping[str, Any] | None = None, tolerance: float = TIGHT
) -> tuple[Attempt, ...]:
    """Return the attempts to make in turn. Without a `solver`, the `options` are Clarabel's."""
    first = [Attempt.at(solver or "CLARABEL", t, options) for t in (tolerance, 10 * tolerance)]
    first = first[:1] if first[0] == first[1] else first
    return (*first, *([] if solver else [Attempt.at("SCS", 10 * tolerance)]))


def lifted_tolerance(N: int) -> float:
    """Return the tolerance for the lifted relaxation. Past 20 series no proof is in reach."""
    return 1e-8 if N <= 20 else 1e-6


@dataclass(frozen=True)
class SolverReply:
    """How a solve ended, its value, and how far that value can be off if it is "solved".

    It is "infeasible" only with a certificate that was checked.
    """

    status: Status
    value: float = math.nan
    error: float = math.inf


class CanonicalProblem:
    """A minimisation with Parameters, which CVXPY compiles once for each solver that is used."""

    def __init__(self, objective: cp.Expression, constraints: Sequence[cp.Constraint]) -> None:
        self._goal, self._constraints = cp.Minimize(objective), list(constraints)
        self._problems: dict[str, cp.Problem] = {}
        self._current: dict[str, Any] = {}
        self._refusals: dict[str, str] = {}
        self._first_order: bool | None = None
        self._scs_start: Mapping[str, Any] = {}
        self._least_doubt = math.inf
        self.nonzeros = 0
        self.blocks = 0.0

    def _data(self, solver: str) -> Any:
        """Return the solver's input at the Parameters' values, or None if it lacks a cone."""
        if solver in self._refusals:
            return None
        if solver not in self._problems:
            self._problems[solver] = cp.Problem(self._goal, self._constraints)
        problem = self._problems[solver]
        if solver not in self._current:
            many = sum(parameter.size for parameter in problem.parameters()) > _MOST_PARAMETERS
            try:
                self._current[solver] = problem.get_problem_data(
                    solver, ignore_dpp=many or not problem.is_dpp(), solver_opts={}
                )
            except cp.SolverError as error:
                self._refusals[solver] = str(error)
        return self._current.get(solver)

    def suits(self, solver: str) -> bool:
        """Tell whether a solver has the cones that the problem needs."""
        return self._data(solver) is not None

    def measure(self) -> bool:
        """Set `nonzeros` and `blocks`, the sizes of the data, and tell if SCS should go first."""
        if self._first_order is None:
            if (compiled := self._data("CLARABEL")) is not None:
                data = compiled[0]
                self.nonzeros = int(data["A"].nnz)
                self.blocks = sum((n * (n + 1) / 2) ** 3 for n in data["dims"].psd)
            self._first_order = self.blocks > _LARGE_BLOCKS
        return self._first_order

    def solve(self, attempts: Sequence[Attempt], run: Run | None) -> SolverReply:
        """Solve, leaving the answer in the variables. Without a `run`, nothing cuts it short."""
        best, self._current, self._least_doubt = SolverReply("failed"), {}, math.inf
        # Filters of warnings belong to the whole process, and this runs on threads.
        with np.errstate(all="ignore"):
            if len({attempt.solver for attempt in attempts}) > 1 and self.measure():
                attempts = sorted(attempts, key=lambda attempt: attempt.solver != "SCS")
            for attempt in attempts:
                if run is not None and run.stopped:
                    break
                reply = self._try(attempt, run)
                if reply.status not in ("failed", "inaccurate"):
                    return reply
                best = reply if reply.status == "inaccurate" else best
                # After SCS on a large cone, an interior-point method would take far longer.
                if self.blocks > 100 * _LARGE_BLOCKS and best.status == "inaccurate":
                    break
        if all(attempt.solver in self._refusals for attempt in attempts):
            solver = attempts[0].solver
            raise BackendError(f"{solver} cannot take this problem: {self._refusals[solver]}")
        return best

    def _try(self, attempt: Attempt, run: Run | None) -> SolverReply:
        solver, options = attempt.solver, dict(attempt.options)
        if (compiled := self._data(solver)) is None:
            return SolverReply("failed")
        problem, (data, chain, inverse) = self._problems[solver], compiled
        if run is not None and solver in _TIME_LIMIT_OPTIONS and math.isfinite(run.remaining):
            clock = _TIME_LIMIT_OPTIONS[solver]
            options[clock] = min(options.get(clock) or math.inf, max(run.remaining, 1e-3))
        try:
            if solver == "SCS":
                raw = solve_by_scs(data, options, self._scs_start, run)
            else:
                call = partial(chain.solve_via_data, problem, data, False, False, options)
                raw = interruptibly(call, solver, data)
        except (TypeError, AttributeError) as error:
            raise BackendError(f"{solver} refused its options: {error}") from None
        except (cp.SolverError, ArithmeticError, ValueError):
            if not (run and run.stopped):
                check_options(solver, attempt.options)
            return SolverReply("failed")
        try:
            solution = chain.invert(raw, inverse)
            status = _STATUSES.get(solution.status, "failed")
            if status in ("solved", "inaccurate"):
                value = float(solution.opt_val)
                if not math.isfinite(value):
                    return SolverReply("failed")
                doubt = 10 * attempt.tolerance * max(1.0, abs(value))
                if solver in CHECKED_SOLVERS:
                    shortfall = dual_shortfall(solver, data, raw)
                    if shortfall > max(_MOST_SHORTFALL * max(1.0, abs(value)), 10 * doubt):
                        status = "inaccurate"
                    doubt = max(doubt, shortfall)
                if status == "inaccurate" and doubt > self._least_doubt:
                    return SolverReply("failed")
                self._least_doubt = doubt
                self._scs_start = raw if (solver, status) == ("SCS", "solved") else self._scs_start
                problem.unpack(solution)
                return SolverReply(status, value, doubt)
            if solution.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
                shown = solver in CHECKED_SOLVERS and proves_infeasible(solver, data, raw)
                return SolverReply("infeasible" if shown else "failed")
        except (cp.SolverError, TypeError, ValueError, KeyError):
            return SolverReply("failed")
        return SolverReply(status)
