"""A formulation's convex problem, compiled once, with the forbidden edges as a Parameter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxdag.arrays import Floats, Mask
from cvxdag.convex.rescale import Rescaler
from cvxdag.convex.solvers import Attempt, Compiled, Status, ladder
from cvxdag.errors import FormulationError
from cvxdag.formulation import Formulation, Point
from cvxdag.run import Run
from cvxdag.terms.base import Constraint


@dataclass(frozen=True, eq=False)
class Answer:
    """The end of one solve.

    Attributes
    ----------
    status : {"solved", "inaccurate", "infeasible", "unbounded", "failed"}
    value : float
        The objective that the solver reached, or inf.
    bound : float
        What the minimum is known to reach: inf if infeasible, and −inf unless solved.
    point : Point or None
        Inside the bounds and the mask exactly, and inside other constraints as the solver left it.
    precision : (N,) array or None
    """

    status: Status
    value: float = math.inf
    bound: float = -math.inf
    point: Point | None = None
    precision: Floats | None = None


def natural_sizes(formulation: Formulation) -> Floats:
    """Return the size (D, N) at which each coefficient would explain all of its effect."""
    spread = np.sqrt(np.maximum(np.diag(formulation.design.gram), 1e-300))
    return spread[: formulation.N] / spread[:, None]


def objective_size(formulation: Formulation, point: Point) -> float:
    """Return the size of the objective near a good point, which tolerances are relative to."""
    if formulation.likelihood:
        # A likelihood can be zero by chance, and its differences have no unit.
        scores = [form for form in formulation.column_forms if form.likelihood]
        return sum(float(np.mean(form.weight)) for form in scores)
    offset = np.zeros(formulation.N)
    with np.errstate(all="ignore"):
        near, far = (abs(formulation.value(Point(B, offset))) for B in (point.B, 0 * point.B))
    sizes = [size for size in (near, 1e-6 * far) if 0 < size < math.inf]
    return max(sizes, default=1.0)


class Masked:
    """The problem without acyclicity, in scaled variables, to be solved under many masks.

    Parameters
    ----------
    formulation : Formulation
    size : float or None
        The usual size of the objective. With None the objective is left out, and the problem is
        to find the feasible point nearest to `target`, in the weighted 1-norm that `toll` gives.
    attempts : sequence of Attempt, optional
    lifted : bool
        Add the lifted log-det constraint.
    tolled : bool
        Add ``Σ toll·|W|`` to the objective.
    support : (D, N) mask, optional
        Leave every other coefficient out for good, which makes the problem smaller.

    Attributes
    ----------
    target, toll : (D, N) arrays
        They can be changed between solves. With an objective, only the top N rows of `toll` count.
    lifts : bool
        Whether the objective reads the lifted variable, without which lifting gains little.
    """

    def __init__(
        self,
        formulation: Formulation,
        size: float | None,
        attempts: Sequence[Attempt] | None = None,
        *,
        lifted: bool = False,
        tolled: bool = False,
        support: Mask | None = None,
    ) -> None:
        self.formulation, self.size, self.attempts = formulation, size, attempts or ladder()
        N, D = formulation.N, formulation.design.D
        program = formulation.program(lifted=lifted)
        m = program.model
        self.support = np.ones((D, N), dtype=bool) if support is None else support
        self._spread = np.sqrt(np.diag(formulation.design.gram)[:N])
        self._units = self._choose_units()
        self.target, self.toll = np.zeros((D, N)), np.zeros((D, N))
        self._z = z = cp.Variable((D, N))
        self._precision = cp.Variable(N) if formulation.likelihood else None
        self._offset = None if m.offset is None else cp.Variable(N)

        scale = self._units * self.support / (self._spread if formulation.likelihood else 1.0)
        blocks = zip(m.scaled.variables(), [slice(N), slice(N, None)], strict=False)
        swaps = {id(old): cp.multiply(scale[rows], z[rows]) for old, rows in blocks}
        swaps[id(m.scaled)] = cp.multiply(scale, z)
        usual = {z: (0.0, 1 / math.sqrt(D))}
        if self._precision is not None:
            swaps[id(m.precision)] = cp.multiply(1 / self._spread, self._precision)
            usual[self._precision] = (1.0, 0.1)
        if self._offset is not None:
            swaps[id(m.offset)] = cp.multiply(self._spread, self._offset)
            usual[self._offset] = (0.0, 0.1)
        rescaler = Rescaler(swaps, usual, m.scaled if (formulation.lower >= 0).all() else None)
        strict = has_general_constraints(formulation)
        constraints = [rescaler.constraint(c, strict=strict) for c in program.constraints]
        self._forbidden = cp.Parameter((N, N), value=np.zeros((N, N)))
        constraints.append(cp.multiply(self._forbidden, z[:N]) == 0)

        rows = D if size is None else N
        self._toll = cp.Parameter((rows, N), nonneg=True, value=np.zeros((rows, N)))
        self._target = cp.Parameter((D, N), value=np.zeros((D, N)))
        if size is None:
            distance = cp.Variable((D, N))
            objective = cp.sum(cp.multiply(self._toll, distance))
            constraints.append(cp.abs(z - self._target) <= distance)
            constraints += [] if self._precision is None else [self._precision == 1]
        else:
            objective = rescaler.expression(cp.Constant(0.0) + program.objective) / size
            if tolled:
                objective += cp.sum(cp.multiply(self._toll, cp.abs(z[:N])))
        self._tolled = tolled or size is None
        self.lifts = any(variable is m.lifted for variable in objective.variables())
        for node in [objective, *constraints]:
            for parameter in node.parameters():
                if parameter.value is None:
                    raise FormulationError(f"the Parameter {parameter.name()} has no value")
        self._fits_offset = size is not None and self._offset is not None
        self.compiled = Compiled(objective, constraints)

    def _choose_units(self) -> Floats:
        """Return the size (D, N) that each coefficient is measured in."""
        formulation = self.formulation
        units = natural_sizes(formulation)
        if self.size is not None and not formulation.likelihood:
            # A heavy penalty keeps a coefficient far below its natural size.
            l1 = sum(np.asarray(form.l1) for form in formulation.column_forms)
            units = units / np.maximum(1.0, l1 * units / self.size)
        lower, upper = formulation.lower.T, formulation.upper.T
        reach = np.maximum(np.abs(lower), np.abs(upper))
        units = np.where(reach > 0, np.minimum(units, reach), units)
        return np.maximum(units, np.abs(np.clip(0.0, lower, upper)))

    def solve(
        self, allowed: Mask | None, run: Run | None, attempts: Sequence[Attempt] | None = None
    ) -> Answer:
        """Minimise with W held at zero outside `allowed` (N, N). A stopped `run` makes it fail."""
        formulation, N, size = self.formulation, self.formulation.N, self.size or 1.0
        loops = np.eye(N, dtype=bool)
        allowed = ~loops if allowed is None else allowed & ~loops
        free = self.support.copy()
        free[:N] &= allowed
        if (formulation.required & ~free).any():
            return Answer("infeasible", bound=math.inf)
        self._forbidden.value = (~allowed & ~loops).astype(np.float64)
        if self._tolled:
            self._toll.value = (self.toll * self._units / size)[: self._toll.shape[0]]
            self._target.value = self.target / self._units
        reply = self.compiled.solve(attempts or self.attempts, run)
        if reply.status not in ("solved", "inaccurate"):
            return Answer(
                reply.status, bound=math.inf if reply.status == "infeasible" else -math.inf
            )
        precision = np.ones(N) if self._precision is None else self._precision.value
        with np.errstate(all="ignore"):
            B = self._z.value * self._units / precision
        if not np.isfinite(B).all():
            return Answer("failed")
        B = np.where(free, np.clip(B, formulation.lower.T, formulation.upper.T), 0.0)
        offset = None
        if self._fits_offset and self._offset is not None:
            offset = self._offset.value * self._spread
        bound = size * (reply.value - reply.error) if reply.status == "solved" else -math.inf
        return Answer(reply.status, size * reply.value, bound, Point(B, offset), precision)


def has_general_constraints(formulation: Formulation) -> bool:
    """Tell whether any constraint is more than bounds on single coefficients."""
    return any(isinstance(term, Constraint) for term in formulation.inseparable)
