"""The plain inner solver: dense accelerated projected gradient.

It is the paper's method and the baseline of the benchmarks, and it takes any acyclicity function.
Steps are found by backtracking, and the momentum restarts whenever it points uphill. A step costs
two products with the Gram matrix and two evaluations of h, one of each for the backtracking test.
"""

import numpy as np

from cvxdag.backends.base import Step
from cvxdag.backends.multipliers.acyclicity import Acyclicity
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats
from cvxdag.core.sparse import Sparse, table_of
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.noise import objective_unit

_ITERATIONS = 10_000
_STATIONARY = 1e-6


class DenseInner:
    """Step 1 of the multipliers for a least-squares score. `B` (N, D) is the iterate."""

    def __init__(
        self, columns: LassoProblem, function: Acyclicity, steps: int | None, run: Run
    ) -> None:
        self.columns, self.function, self.run = columns, function, run
        self.steps = steps or _ITERATIONS
        self.unit = objective_unit(columns)
        self.tolerance = 1e-8
        loops = np.eye(columns.N, columns.D, dtype=bool)
        self.lower, self.upper = (np.where(loops, 0.0, b) for b in (columns.lower, columns.upper))
        self.B = np.clip(0.0, self.lower, self.upper)
        self.length = 1 / (columns.weight.max() * np.diag(columns.gram).max())

    @property
    def iterate(self) -> Sparse:
        """The coefficients (N, D)."""
        return table_of(np.nan_to_num(self.B))

    def _quadratic(self, B: Floats) -> tuple[float, Floats]:
        """Return the smooth part of the objective, less its constant, and its gradient."""
        columns = self.columns
        own, weight = columns.gram[: columns.N], columns.weight[:, None]
        curved = weight * (B @ columns.gram) + columns.ridge * B
        linear = weight * own + columns.pull
        return float(np.vdot(B, 0.5 * curved - linear)), curved - linear

    def _cycles(self, B: Floats) -> tuple[float, Floats]:
        h, slope = self.function.evaluate(np.abs(B[:, : self.columns.N].T))
        return h, slope.T

    def minimise(self, alpha: float, c: float) -> Step:
        columns, N = self.columns, self.columns.N
        ahead, momentum = self.B, 1.0
        for _ in range(self.steps):
            h, slope = self._cycles(ahead)
            if not np.isfinite(h):
                ahead, momentum = self.B, 1.0
                h, slope = self._cycles(ahead)
            value, gradient = self._quadratic(ahead)
            # h grows with each magnitude, so its linear model acts as more L1 penalty.
            cycle_penalty = (alpha + c * h) * slope
            l1 = np.array(np.broadcast_to(columns.l1, ahead.shape))
            l1[:, :N] += cycle_penalty
            while True:
                goal = ahead - self.length * gradient
                new = np.sign(goal) * np.maximum(np.abs(goal) - self.length * l1, 0.0)
                new = np.clip(new, self.lower, self.upper)
                move, new_h = new - ahead, self._cycles(new)[0]
                rise = self._quadratic(new)[0] - value - np.vdot(gradient, move)
                rise += alpha * (new_h - h) + 0.5 * c * (new_h**2 - h**2)
                rise -= np.vdot(cycle_penalty, np.abs(new[:, :N]) - np.abs(ahead[:, :N]))
                rounding = 1e-13 * (abs(value) + (alpha + c * h) * N)
                if rise <= np.vdot(move, move) / (2 * self.length) + rounding:
                    break
                self.length /= 2
            if np.vdot(move, new - self.B) < 0:
                momentum = 1.0
            following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            ahead = new + (momentum - 1) / following * (new - self.B)
            self.B, momentum = new, following
            if self.run.stopped or np.linalg.norm(move) <= _STATIONARY * np.linalg.norm(new):
                break
        return Step(self._cycles(self.B)[0], alpha, c, float(columns.costs(self.B).sum()))
