"""The check on an answer for one support, and the methods that take over when it fails.

An answer is evaluated under the terms as they were written, and held against the lower bound that
a solver's dual values give. The best feasible point of all that were seen is kept.
"""

import math
from collections.abc import Callable, Iterable

from cvxdag.backends.convex.finishing import (
    drop_numerical_zeros,
    feasible_value,
    shrink_to_feasible,
)
from cvxdag.backends.convex.solution import ConvexSolution, ConvexSolver
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Mask
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

# The share of the objective by which an answer that passes may be above its bound.
ACCEPTED = 5e-5


class CheckedSolve:
    """The best feasible `point` on a support so far, its `value`, and the last `fit`.

    `size_at` gives the size of the objective from its value.
    """

    def __init__(
        self, formulation: Formulation, support: Mask, size_at: Callable[[float], float]
    ) -> None:
        self.formulation, self.support, self.size_at = formulation, support, size_at
        self.point: Point | None = None
        self.fit: ConvexSolution | None = None
        self.value, self._bounds = math.inf, [-math.inf]

    @property
    def size(self) -> float:
        """The size of the objective at the best point."""
        return self.size_at(self.value)

    @property
    def excess(self) -> float:
        """How far the best point may be above the minimum, as a share of the objective."""
        # A bound that a feasible point beats is wrong.
        bound = max(one for one in self._bounds if one <= self.value + ACCEPTED * self.size)
        return (self.value - bound) / self.size

    @property
    def passes(self) -> bool:
        """Whether there is a feasible point that is shown to be near the minimum."""
        return self.excess <= ACCEPTED

    def offer(self, points: Iterable[Point | None]) -> None:
        """Keep any of some points that is on the support, feasible and better."""
        for point in points:
            if point is not None and not point.coefficients[~self.support].any():
                value = feasible_value(self.formulation, point)
                # A gain within rounding is not worth the earlier method's exact zeros.
                if value + 1e-8 * self.size_at(value) < self.value:
                    self.point, self.value = point, value

    def attempt(
        self, solver: ConvexSolver, start: ConvexSolution | Point, tolerance: float, run: Run | None
    ) -> ConvexSolution:
        """Let a solver try, and take its point and its bound for what they are worth."""
        self.fit = fit = solver.minimise(self.support, start, tolerance, run)
        self._bounds += [fit.bound] if math.isfinite(fit.bound) else []
        if math.isfinite(fit.objective) and (fit.feasible or (run and run.stopped)):
            self.offer([shrink_to_feasible(self.formulation, fit.point)])
        return fit

    def restart(self, start: Point) -> ConvexSolution | Point:
        """Return where a further attempt should begin."""
        if self.fit is not None and self.fit.objective <= self.value + 0.01 * self.size:
            return self.fit if math.isfinite(self.fit.objective) else start
        return self.point or start

    def sparse_point(self, run: Run | None) -> Point | None:
        """Return the best point, with exact zeros in place of the solvers' tiny weights."""
        if run and run.stopped and self.formulation.reads_residual:
            return self.point
        return self.point and drop_numerical_zeros(self.formulation, self.point, self.size)
