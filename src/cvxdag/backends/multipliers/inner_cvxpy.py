"""The inner solver for any DCP formulation: CVXPY subproblems, with h replaced by its tangent.

h grows with each magnitude, so its tangent acts as more L1 penalty, and the subproblem is convex.
Its solution gives a direction, along which the augmented Lagrangian itself is lowered.
"""

import math
from collections.abc import Sequence

import numpy as np

from cvxdag.backends.base import Step
from cvxdag.backends.convex.masked import Masked
from cvxdag.backends.convex.solvers import Attempt
from cvxdag.backends.multipliers.acyclicity import Acyclicity
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats

_LENGTHS = (1.0, 0.75, 0.5, 0.25, 0.1, 0.03, 0.01)


class LinearisedInner:
    """Step 1 of the multipliers. `W` (N, N) is the iterate, and starts inside the domain of h.

    `relaxed` is the first subproblem's W, which shows the edges that the objective would like.
    """

    def __init__(
        self,
        problem: Masked,
        attempts: Sequence[Attempt],
        function: Acyclicity,
        W: Floats,
        steps: int,
        unit: float,
        tolerance: float,
        run: Run,
    ) -> None:
        self.problem, self.attempts, self.function, self.run = problem, attempts, function, run
        self.W, self.relaxed, self.steps = W, np.zeros_like(W), steps
        self.unit, self.tolerance = unit, tolerance
        self._value, self._precision = math.inf, np.ones(len(W))

    def _h(self, W: Floats) -> float:
        return self.function.evaluate(np.abs(W))[0]

    def minimise(self, alpha: float, c: float) -> Step:
        for _ in range(self.steps):
            before = self.W
            if not self._step(alpha, c):
                # An infinite h ends the outer loop, and the last stage finds out what is wrong.
                return Step(math.inf, alpha, c, self._value)
            if self.run.stopped or np.allclose(self.W, before, rtol=0.01, atol=1e-5):
                break
        return Step(self._h(self.W), alpha, c, self._value)

    def _step(self, alpha: float, c: float) -> bool:
        N, problem = len(self.W), self.problem
        h, slope = self.function.evaluate(np.abs(self.W))
        # Past this multiple of the unit a penalty forbids its edge, and more upsets the solver.
        cycle_penalty = min(alpha + c * h, 1e6 * self.unit) * slope / self._precision
        problem.cycle_penalty = cycle_penalty
        answer = problem.solve(None, self.run, self.attempts)
        problem.cycle_penalty = 0 * cycle_penalty
        if answer.point is None or answer.precision is None:
            return False
        goal, self._precision = answer.point.B[:N], answer.precision
        value = answer.value - float(np.sum(cycle_penalty * np.abs(goal) * answer.precision))
        if self._value == math.inf:
            # The start need not be feasible, so the first step goes as far as h allows.
            self.relaxed, self._value = goal, value
            points = (self.W + length * (goal - self.W) for length in _LENGTHS)
            self.W = next((W for W in points if self._h(1.05 * W) < math.inf), self.W)
            return True
        # The objective is convex, so it lies under its chord. The subproblem's optimality gives
        # its slope at the goal, and with that a parabola which is exact for least squares.
        end_slope = -float(np.sum(cycle_penalty * (np.abs(goal) - np.abs(self.W))))
        bend = max(self._value - value + end_slope, 0.0)
        best, start, level = math.inf, self.W, self._value
        for length in _LENGTHS:
            W = start + length * (goal - start)
            f = level + length * (value - level) - bend * length * (1 - length)
            h = self._h(W)
            if h < math.inf and (merit := f + alpha * h + c * h * h / 2) < best:
                best, self.W, self._value = merit, W, f
        return True
