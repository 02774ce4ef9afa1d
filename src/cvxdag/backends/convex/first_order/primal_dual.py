"""The convex problem on a support, by the primal-dual method of Chambolle and Pock.

The objective is ``g(x) + Σ f(Kx)``, where g is the separable part and each f a piece. One step is

    x⁺ = argmin g(x) + y·Kx + ‖x − x̄‖²_τ / 2        the compiled column solver
    y⁺ = the slope of f at its prox of  K(2x⁺ − x̄) + s·y

after which x̄ and y move past x⁺ and y⁺. K is only ever applied, and x⁺ keeps every bound.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from cvxdag.backends.convex.first_order.iteration import Iteration
from cvxdag.backends.convex.first_order.step_sizes import StepSizes
from cvxdag.backends.convex.solution import ConvexSolution
from cvxdag.backends.convex.splitting import Splitting
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Mask
from cvxdag.model.point import Point

_CHECK_EVERY = 4
# A nonsmooth problem converges like 1/steps, so the excess is about what the last doubling of the
# steps gained. The solve has stalled once that share of the objective is below this.
_STALLED = 1e-6


@dataclass(frozen=True)
class _Limits:
    """The violation that passes, the least and the most steps, and the work that ends a solve."""

    violation: float
    least: int
    most: int
    work: float

    @classmethod
    def of(cls, tolerance: float) -> "_Limits":
        return cls(1e-4, 24, 120, 2e9) if tolerance > 1e-7 else cls(1e-7, 80, 4000, 10 / tolerance)


class PrimalDual:
    """A `ConvexSolver` for formulations whose terms have all compiled."""

    def __init__(self, problem: Splitting) -> None:
        self.problem, self.columns, N = problem, problem.columns, problem.columns.N
        pairs = zip(problem.pieces, problem.row_targets, strict=True)
        self.steps = [StepSizes(piece, targets, N) for piece, targets in pairs]

    # An iterate may overflow, which ends the solve with an infinite objective.
    @np.errstate(all="ignore")
    def minimise(
        self,
        support: Mask,
        start: ConvexSolution | Point,
        tolerance: float,
        run: Run | None,
        cutoff: float = math.inf,
    ) -> ConvexSolution:
        """Stop once the estimated excess is below `tolerance` times the cost."""
        solve = Iteration(self.problem, self.steps, support, start)
        limits, revision, milestone, earlier = _Limits.of(tolerance), 0.0, 64, math.inf
        for step in itertools.count(1):
            solve.advance()
            stopped = run is not None and run.stopped
            if step % _CHECK_EVERY and not stopped:
                continue
            now, stalled, work = solve.measure(), False, solve.x.work
            if step == milestone:
                gained = abs(earlier - now.level) / now.size
                stalled = max(gained, now.relative_excess / 30) <= _STALLED
                milestone, earlier = 2 * step, now.level
            feasible = now.violation <= limits.violation
            converged = feasible and now.relative_excess <= tolerance
            # An infeasible iterate is no answer, so it gets five times the least number of steps.
            spent = step >= limits.least * (1 if feasible else 5) and work > limits.work
            # A nearly converged iterate stops at half the work, however few steps it has taken.
            spent |= feasible and now.relative_excess <= _STALLED and work > limits.work / 2
            hopeless = now.objective - 10 * now.excess > cutoff or not math.isfinite(now.objective)
            if converged or (stalled and feasible) or stopped or spent or hopeless:
                break
            if step >= limits.most:
                break
            if step >= revision:
                solve.revise()
                revision = 1.25 * step if step > 20 else 0
        fit = solve.fit(now.objective, now.violation <= 1e-3, converged)
        # The search over orderings has no use for a bound.
        final = tolerance <= 1e-7 and math.isfinite(now.objective) and not stopped
        return replace(fit, bound=solve.bound(now.objective)) if final else fit
