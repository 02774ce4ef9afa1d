"""A formulation's convex problem, compiled once, with the forbidden edges as a Parameter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxdag.backends.convex.finishing import least_size, natural_sizes
from cvxdag.backends.convex.solvers import Attempt, CanonicalProblem, Status, fallback_solvers
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Mask
from cvxdag.errors import FormulationError
from cvxdag.model.formulation import Formulation
from cvxdag.model.lasso.problem import gram_rounding
from cvxdag.model.point import Point
from cvxdag.model.rescale import Rescaler

# A coefficient that exceeds its unit this many times has the problem compiled in larger units.
_OUTGROWN = 30.0


@dataclass(frozen=True, eq=False)
class MaskedSolution:
    """The end of one solve.

    Attributes
    ----------
    status : {"solved", "inaccurate", "infeasible", "unbounded", "failed"}
    value : float
        The objective that the solver reached, or inf.
    bound : float
        A lower bound on the minimum: inf if infeasible, and −inf unless solved.
    point : Point or None
        Inside the bounds and the mask exactly, and inside other constraints as the solver left it.
    precision : (N,) array or None
    """

    status: Status
    value: float = math.inf
    bound: float = -math.inf
    point: Point | None = None
    precision: Floats | None = None


@dataclass(frozen=True, eq=False)
class L1Distance:
    """``Σ weight·|B − target|``, with both arrays (N, D). Its minimum is a feasible point."""

    target: Floats
    weight: Floats


def objective_size(formulation: Formulation, point: Point) -> float:
    """Return the size of the objective near a good point, which tolerances are relative to."""
    if formulation.fits_scale:
        # A likelihood's value can be near zero by chance, so its weight serves as its size.
        scores = [form for form in formulation.column_forms if form.likelihood]
        return sum(float(np.mean(form.weight)) for form in scores)
    B, zero = point.coefficients, np.zeros(formulation.N)
    with np.errstate(all="ignore"):
        near = abs(formulation.value(Point(B, zero if point.offset is None else point.offset)))
        floor = least_size(formulation, formulation.value(Point(0 * B, zero)))
    return max((size for size in (near, floor) if 0 < size < math.inf), default=1.0)


class MaskedProblem:
    """The problem without acyclicity, in scaled variables, to be solved under many masks.

    Parameters
    ----------
    formulation : Formulation
    goal : float or L1Distance
        The usual size of the objective, or a distance to minimise in place of the objective.
    attempts : sequence of Attempt, optional
    lifted : bool
        Add the lifted log-det constraint.
    support : (N, D) mask, optional
        Leave every other coefficient out of all solves, which makes the problem smaller.

    Attributes
    ----------
    size : float or None
        The size of the objective, or None if that is left out.
    lifts : bool
        Whether the objective reads the lifted variable, without which lifting gains little.
    """

    def __init__(
        self,
        formulation: Formulation,
        goal: float | L1Distance,
        attempts: Sequence[Attempt] | None = None,
        *,
        lifted: bool = False,
        support: Mask | None = None,
    ) -> None:
        self.formulation, self.attempts = formulation, attempts or fallback_solvers()
        self.size = None if isinstance(goal, L1Distance) else goal
        N, D = formulation.N, formulation.design.D
        self.support = np.ones((N, D), dtype=bool) if support is None else support
        self._spread = np.sqrt(np.diag(formulation.design.gram)[:N])
        self._goal, self._lifted = goal, lifted
        self._constraints_alone: list[MaskedProblem] = []
        self._compile(self._choose_units())

    def _compile(self, units: Floats) -> None:
        """State the problem with the coefficients measured in `units` (N, D)."""
        formulation, goal, self._units = self.formulation, self._goal, units
        N, D = formulation.N, formulation.design.D
        program = formulation.program(lifted=self._lifted)
        m = program.model
        whole = cp.Constant(0.0) + program.objective
        signed = isinstance(goal, L1Distance) or not whole.is_nonneg()
        self._least = -math.inf if signed else 0.0
        self._z = z = cp.Variable((D, N))
        scale = (self._units * self.support).T / (self._spread if formulation.fits_scale else 1.0)
        blocks = zip(m.scaled.variables(), [slice(N), slice(N, None)], strict=False)
        swaps = {id(old): cp.multiply(scale[rows], z[rows]) for old, rows in blocks}
        swaps[id(m.scaled)] = cp.multiply(scale, z)
        positive = m.scaled if (formulation.lower >= 0).all() else None
        rescaler = Rescaler(m, swaps, z, positive)
        self._precision, self._offset = rescaler.precision, rescaler.offset
        strict = bool(formulation.general_constraints)
        constraints = [rescaler.constraint(c, strict=strict) for c in program.constraints]
        self._forbidden = cp.Parameter((N, N), value=np.zeros((N, N)))
        constraints.append(cp.multiply(self._forbidden, z[:N]) == 0)

        if isinstance(goal, L1Distance):
            priced = np.flatnonzero(self.support & (goal.weight > 0))
            away = cp.vec(z, order="F")[priced] - (goal.target / self._units).flat[priced]
            objective = cp.Constant(0.0)
            if len(priced):
                objective = (goal.weight * self._units).flat[priced] @ cp.abs(away)
            constraints += [] if self._precision is None else [self._precision == 1]
        else:
            objective = rescaler.expression(whole) / goal
        self.lifts = any(variable is m.lifted for variable in objective.variables())
        for node in [objective, *constraints]:
            for parameter in node.parameters():
                if parameter.value is None:
                    raise FormulationError(f"the Parameter {parameter.name()} has no value")
        self._fits_offset = self.size is not None and any(
            variable is self._offset
            for node in [objective, *constraints]
            for variable in node.variables()
        )
        self.canonical = CanonicalProblem(objective, constraints)

    def _choose_units(self) -> Floats:
        """Return the size (N, D) that each coefficient is measured in."""
        formulation = self.formulation
        units = natural_sizes(formulation)
        if self.size is not None and not formulation.fits_scale:
            # A heavy penalty keeps a coefficient far below its natural size.
            l1 = sum(np.transpose(form.l1) for form in formulation.column_forms)
            units = units / np.maximum(1.0, l1 * units / self.size)
        lower, upper = formulation.lower, formulation.upper
        reach = np.maximum(np.abs(lower), np.abs(upper))
        units = np.where(reach > 0, np.minimum(units, reach), units)
        return np.maximum(units, np.abs(np.clip(0.0, lower, upper)))

    def solve(
        self, allowed: Mask | None, run: Run | None, attempts: Sequence[Attempt] | None = None
    ) -> MaskedSolution:
        """Minimise with W held at zero outside `allowed` (N, N). A stopped `run` makes it fail."""
        answer = self._solve(allowed, run, attempts)
        if answer.status != "failed" or not self.formulation.general_constraints:
            return answer
        # Constraints can force weights far beyond their natural sizes, and a solver then takes
        # the problem for infeasible. Without the objective they are easier to judge.
        for alone in self._without_objective():
            other = alone._solve(allowed, run, None)
            if other.status == "infeasible":
                return other
            needed = 0.0 if other.point is None else np.abs(other.point.coefficients)
            if (needed > _OUTGROWN * self._units).any():
                self._compile(np.maximum(self._units, needed))
                return self._solve(allowed, run, attempts)
        return answer

    def _without_objective(self) -> "list[MaskedProblem]":
        """Return the problem of the smallest feasible point, in these units and in units of 1."""
        for units in [] if self._constraints_alone else [self._units, np.ones_like(self._units)]:
            norm = L1Distance(0 * units, 1 / units)
            alone = MaskedProblem(self.formulation, norm, support=self.support)
            alone._compile(units)
            self._constraints_alone.append(alone)
        return self._constraints_alone

    def _rounding(self, B: Floats, precision: Floats) -> float:
        """Return how far the rounding of Gram matrices may have moved the objective at B."""
        formulation, total = self.formulation, 0.0
        rounding = 2 * gram_rounding(formulation.T, B.shape[1])
        for form in formulation.column_forms if self.size is not None else []:
            if form.gram is not None:
                spread = np.sqrt(np.diag(form.gram))
                size = spread[: formulation.N] + np.abs(B) @ spread
                size *= precision / self._spread if formulation.fits_scale else 1.0
                total += rounding * float(np.sum(form.weight * size**2)) / 2
        return total

    def _solve(
        self, allowed: Mask | None, run: Run | None, attempts: Sequence[Attempt] | None
    ) -> MaskedSolution:
        formulation, N, size = self.formulation, self.formulation.N, self.size or 1.0
        loops = np.eye(N, dtype=bool)
        allowed = ~loops if allowed is None else allowed & ~loops
        free = self.support.copy()
        free[:, :N] &= allowed.T
        if (formulation.required_entries & ~free).any():
            return MaskedSolution("infeasible", bound=math.inf)
        self._forbidden.value = (~allowed & ~loops).astype(np.float64)
        reply = self.canonical.solve(attempts or self.attempts, run)
        if reply.status not in ("solved", "inaccurate"):
            bound = math.inf if reply.status == "infeasible" else -math.inf
            return MaskedSolution(reply.status, bound=bound)
        precision = np.ones(N) if self._precision is None else self._precision.value
        with np.errstate(all="ignore"):
            B = self._units * self._z.value.T / precision[:, None]
        if not np.isfinite(B).all():
            return MaskedSolution("failed")
        B = np.where(free, np.clip(B, formulation.lower, formulation.upper), 0.0)
        offset = None
        if self._fits_offset and self._offset is not None:
            offset = self._offset.value * self._spread
        bound = max(size * (reply.value - reply.error) - self._rounding(B, precision), self._least)
        bound = bound if reply.status == "solved" else -math.inf
        return MaskedSolution(reply.status, size * reply.value, bound, Point(B, offset), precision)
