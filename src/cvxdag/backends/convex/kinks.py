"""The convex problem on a support, for scores that are piecewise linear in each cell.

Absolute deviations, quantiles and the hinge make each target a linear or quadratic programme. It is
solved on a working set of regressors. Its duals then give a duality gap over all of them, and show
which should join. Duals that still close the gap on a new support save that target's solve.
"""

import math
from functools import partial

import numpy as np

from cvxdag.backends.convex.solution import ConvexSolution, off_diagonal
from cvxdag.backends.convex.splitting import Splitting
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Mask, grouped_sums
from cvxdag.kernels.compiler import in_threads
from cvxdag.kernels.interior_point import solve_kinked
from cvxdag.model.compiler.functions import PiecewiseLinear
from cvxdag.model.compiler.pieces import Cost
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.point import Point

# As shares of a target's cost: the gap that a solve aims at, and the one that counts as closed.
_AIM, _CLOSED = 1e-9, 2e-7
_ROUNDS, _BOX = 30, 10.0
# A regressor joins the working set once its slope is this share of its penalty.
_NEAR = 0.8


def has_only_kinks(problem: Splitting) -> bool:
    """Tell whether `KinkSolver` takes a problem."""
    kinked = [isinstance(p, Cost) and type(p.function) is PiecewiseLinear for p in problem.pieces]
    alone = set(problem.linear) <= {problem.leaves.residual} and not problem.columns.weight.any()
    return bool(kinked) and all(kinked) and problem.decouples and alone


class KinkSolver:
    """A `ConvexSolver` for ``Σ max(low·v, high·v) + slope·residual`` and penalties on entries.

    Each v is one of the `cells` of the residual (N, T), less its knot. The kinks are sorted by
    cell, and those of target j start at ``starts[j]``.
    """

    def __init__(self, problem: Splitting) -> None:
        self.problem, self.columns = problem, problem.columns
        N, T, residual = problem.columns.N, problem.design.T, problem.leaves.residual
        places, slopes, self.constant = [], [], problem.constant
        for piece in problem.pieces:
            assert isinstance(piece, Cost) and isinstance(piece.function, PiecewiseLinear)
            x, ends = piece.argument, [[piece.function.low], [piece.function.high]]
            rows, cells, rate = x.picks(residual)  # type: ignore[misc]
            weighted = np.multiply(ends, np.repeat(piece.weights, len(x) // len(piece.weights)))
            self.constant += np.delete((weighted * x.constant).max(axis=0), rows).sum()
            places.append(cells - 1j * x.constant[rows] / rate)
            slopes.append(np.sort(weighted[:, rows] * rate, axis=0))
        # Kinks with the same cell and knot, as in pos(r) + neg(r), become one.
        merged, index = np.unique(np.concatenate(places), return_inverse=True)
        self.cells, self.knots = merged.real.astype(np.int64), merged.imag.copy()
        self.low, self.high = (grouped_sums(index, side, len(merged)) for side in np.hstack(slopes))
        self.targets = self.cells // T
        self.starts = np.searchsorted(self.targets, np.arange(N + 1))
        self.slope = (np.zeros(N * T) + problem.linear.get(residual, 0.0)).reshape(N, T)
        self.goal = problem.regressors[:N].ravel()[self.cells] - self.knots
        self.widths = np.maximum(self._totals(self.high - self.low), 1e-300)
        # A target's scale is that of its distances from the knots in the empty graph.
        self.scale = self._totals((self.high - self.low) * np.abs(self.goal)) / self.widths
        self.scale = np.where(self.scale > 0, self.scale, self.columns.spread[:N])

    def _totals(self, values: Floats) -> Floats:
        return grouped_sums(self.targets, values, self.columns.N)

    def minimise(
        self,
        support: Mask,
        start: ConvexSolution | Point,
        tolerance: float,
        run: Run | None,
        cutoff: float = math.inf,
    ) -> ConvexSolution:
        """See `ConvexSolver`."""
        problem, columns = self.problem, self.columns.restricted(off_diagonal(support))
        point = start.point if isinstance(start, ConvexSolution) else start
        B = np.array(np.clip(point.coefficients, columns.lower, columns.upper), order="C")
        known = point.offset if problem.fits_offset else np.zeros(len(B))
        offset = np.array(problem.first_offset(B) if known is None else known)
        warm = start.state if isinstance(start, ConvexSolution) else None
        if problem.fits_offset and warm is None and not (run and run.stopped):
            offset += self._best_shifts(B, offset)
        now = _Gaps(self, columns, B, offset, warm.copy() if isinstance(warm, np.ndarray) else None)
        entries, work, fallen = B != 0, now.work, np.ones(len(B), dtype=bool)
        growing = ~fallen
        for _ in range(_ROUNDS):
            closed = max(tolerance / 10, _CLOSED) * now.sizes
            unsettled = (now.gaps > closed) & (fallen | ((now.gains > 0) & ~entries).any(axis=1))
            unsettled |= growing
            hopeless = now.objective - now.gaps.sum() > cutoff
            if not unsettled.any() or hopeless or (run and run.stopped):
                break
            largest = self.scale + np.abs(B * columns.spread).max(axis=1)
            targets = np.flatnonzero(unsettled).tolist()
            for j in targets:
                urge = np.where(entries[j], 0.0, now.urge[j])
                joining = np.argsort(-urge)[: max(np.count_nonzero(entries[j]), 16)]
                entries[j, joining[urge[joining] > 0]] = True
            aim = max(tolerance / 1e3, _AIM)
            solve = partial(self._solve, columns, entries, B, offset, now, aim, run)
            work += sum(in_threads(solve, targets))
            before, now = now, _Gaps(self, columns, B, offset, now.duals)
            work, fallen = work + now.work, now.costs < before.costs - closed
            # Nearly collinear regressors can gain a little at a time, far beyond the box.
            growing = np.abs(B * columns.spread).max(axis=1) > _BOX / 2 * largest
            growing &= now.costs < before.costs - 3 * _AIM * now.sizes
        if isinstance(start, ConvexSolution):
            weight = start.weight
        else:
            late = run and run.stopped
            weight = self.widths / self.scale if late else self._curvature(now.residual)
        return ConvexSolution(
            point=Point(B, offset),
            objective=now.objective,
            bound=now.objective - now.gaps.sum(),
            feasible=True,
            converged=bool(now.gaps.sum() <= 5 * max(tolerance, _CLOSED) * now.sizes.sum()),
            costs=now.costs,
            slope=np.zeros(B.shape),
            price=np.zeros(B.shape),
            weight=weight,
            misfit_slope=now.gradient
            - weight[:, None] * (B @ columns.gram - columns.gram[: len(B)]),
            work=work,
            state=now.duals,
        )

    def _best_shifts(self, B: Floats, offset: Floats) -> Floats:
        """Return the best change (N,) of the offset, which is a weighted quantile of the kinks."""
        v = self.goal - (B @ self.problem.regressors + offset[:, None]).ravel()[self.cells]
        levels = (self._totals(self.high) + self.slope.sum(axis=1)) / self.widths
        shifts, widths = np.zeros(len(B)), self.high - self.low
        for j in np.flatnonzero((levels > 0) & (levels < 1)):
            own = slice(self.starts[j], self.starts[j + 1])
            shifts[j] = np.quantile(v[own], levels[j], weights=widths[own], method="inverted_cdf")
        return shifts

    def _curvature(self, residual: Floats) -> Floats:
        """Return the weight (N,) at which least squares is like the score near a residual."""
        values = {self.problem.leaves.residual: residual.ravel()}
        arguments = [piece.argument.value(values) for piece in self.problem.pieces]
        return np.maximum(self.problem.cell_curvature(arguments), 1e-6 * self.widths / self.scale)

    def _solve(
        self,
        columns: LassoProblem,
        working: Mask,
        B: Floats,
        offset: Floats,
        now: "_Gaps",
        aim: float,
        run: Run | None,
        j: int,
    ) -> float:
        """Update target j's part of B, the offset and the duals, and return the work."""
        if run is not None and run.stopped:
            return 0.0
        used = working[j]
        shifts, own = int(self.problem.fits_offset), slice(self.starts[j], self.starts[j + 1])
        k, T = np.count_nonzero(used), self.slope.shape[1]
        if not k + shifts or own.start == own.stop:
            now.duals[own] = np.where(self.goal[own] > 0, self.high[own], self.low[own])
            return 0.0

        def entries(table: Floats, of_offset: float = 0.0) -> Floats:
            return np.append(np.broadcast_to(table, B.shape)[j, used], [of_offset] * shifts)

        # The variables x are the coefficients times their regressors' spreads, and the offset.
        c, rows = columns, np.array([self.goal[own], self.low[own], self.high[own]])
        spread = entries(c.spread, 1.0)
        x, l1 = entries(B, offset[j]) * spread, entries(c.l1) / spread
        whole = np.vstack([self.problem.regressors[used], np.ones((shifts, T))]) / spread[:, None]
        Z = whole.take(self.cells[own] - j * T, axis=1)
        ridge, linear = (
            entries(c.ridge) / spread**2,
            -whole @ self.slope[j] - entries(c.pull) / spread,
        )
        # A wide box keeps x finite where the minimisers are not bounded, as under a hinge.
        box = _BOX * (self.scale[j] + np.abs(x).max())
        lower, upper = entries(c.lower, -np.inf), entries(c.upper, np.inf)
        limits = np.maximum(lower * spread, -box), np.minimum(upper * spread, box)
        # A bound is a kink that is steeper than all the other terms together.
        steep = np.abs(Z) @ np.maximum(-rows[1], rows[2]) + np.abs(linear) + l1 + ridge * box
        extra = _entry_kinks(l1, *limits, 2 * steep)
        now.duals[own] = _screened(Z, rows, extra, (ridge, linear), x, now.sizes[j], aim)
        offset[j : j + shifts] = x[k:]
        # An interior point is never exactly on a kink.
        x[np.abs(x) < 100 * aim * now.sizes[j] / self.widths[j]] = 0.0
        B[j, used] = np.clip(x / spread, lower, upper)[:k]
        return 5e5 + Z.shape[1] * (2000 + 5 * len(Z) ** 2)


def _screened(
    Z: Floats,
    rows: Floats,
    extra: tuple[Floats, Floats],
    quadratic: tuple[Floats, Floats],
    x: Floats,
    size: float,
    aim: float,
) -> Floats:
    """Call `solve_kinked` on the rows near their knots, and on some `extra`. Return the duals.

    The other rows are added up into one on each side, as Portnoy and Koenker do. That is exact if
    none of them changes sides, and those that do are taken singly in the next pass.
    """
    (goal, low, high), (ridge, linear) = rows, quadratic
    count, near = 6 * len(Z) + len(goal) // 10, np.zeros(len(goal), dtype=bool)
    v, start = goal - x @ Z, x.copy()
    while True:
        near[np.argpartition(np.abs(v), min(count, len(v) - 1))[: count + 1]] = True
        sides = np.array([v > 0, v <= 0]) & ~near
        sides = sides[sides.any(axis=1)]
        widths, ends = sides * (high - low), np.outer([0.0, 1.0], np.ones(len(sides)))
        columns = np.ascontiguousarray(np.hstack([Z @ widths.T, Z[:, near], extra[0]]))
        kinks = np.hstack([np.vstack([widths @ goal, ends]), rows[:, near], extra[1]])
        y, rest = np.empty(kinks.shape[1]), linear - Z @ (low * ~near)
        solve_kinked(columns, np.ascontiguousarray(kinks), ridge, rest, x, y, size, aim)
        duals = low + y[: len(sides)] @ widths
        duals[near] = y[len(sides) :][: np.count_nonzero(near)]
        after = goal - x @ Z
        crossed = ~near & ((after > 0) != (v > 0))
        if not np.abs(after[crossed]) @ (high - low)[crossed] > aim * size:
            return duals
        if crossed.sum() > count / 2:
            count, x[:] = 3 * count, start
        else:
            near, v = near | crossed, after


def _entry_kinks(l1: Floats, lower: Floats, upper: Floats, steep: Floats) -> tuple[Floats, Floats]:
    """Return the penalties and the bounds as more columns of Z and of `solve_kinked`'s rows."""
    zero = np.zeros(len(l1))
    # A row's v is its knot less x, so a lower bound is steep where v is positive.
    low = np.array([-l1 - steep * (upper == 0), zero, -steep * (upper != 0)])
    high = np.array([l1 + steep * (lower == 0), steep * (lower != 0), zero])
    real = high > low
    knots = np.array([zero, lower, upper])
    return np.eye(len(l1))[:, np.nonzero(real)[1]], np.array([knots[real], low[real], high[real]])


class _Gaps:
    """Each target's `costs`, `sizes` and duality `gaps` (N,) at a point, under some `duals`.

    `gains` (N, D) is each entry's part of the gap. A slope that no penalty holds is charged over
    the weight that would explain the whole target, so no unit of the data can hide it. `urge` is
    positive where an entry has a gain or nearly so.
    """

    def __init__(
        self, s: KinkSolver, columns: LassoProblem, B: Floats, offset: Floats, duals: Floats | None
    ) -> None:
        X, c = s.problem.regressors, columns
        self.residual = X[: c.N] - B @ X - offset[:, None]
        v = self.residual.ravel()[s.cells] - s.knots
        steepest = np.where(v > 0, s.high, s.low)
        self.duals = steepest if duals is None else duals
        penalties = (c.ridge / 2 * B - c.pull) * B + c.l1 * np.abs(B)
        self.costs = s._totals(steepest * v) + penalties.sum(axis=1) + c.constant
        self.costs += np.einsum("jt,jt->j", s.slope, self.residual)
        self.objective = float(self.costs.sum() + s.constant)
        self.sizes = s._totals((s.high - s.low) / 2 * np.abs(v)) + (c.l1 * np.abs(B)).sum(axis=1)
        self.sizes = np.maximum(self.sizes, 1e-6 * s.widths * s.scale)
        force = s.slope + np.bincount(s.cells, self.duals, s.slope.size).reshape(s.slope.shape)
        self.gradient = -force @ X.T
        push = c.pull - self.gradient
        reach = np.abs(B) + s.scale[:, None] / c.spread
        over = np.sign(push) * np.maximum(np.abs(push) - c.l1, 0.0)
        free = np.divide(over, c.ridge, out=2 * np.sign(over) * reach, where=c.ridge > 0)
        best = np.clip(np.clip(free, -2 * reach, 2 * reach), c.lower, c.upper)
        self.gains = (c.ridge / 2 * (B + best) - push) * (B - best)
        self.gains += c.l1 * (np.abs(B) - np.abs(best))
        self.gaps = s._totals((steepest - self.duals) * v) + self.gains.sum(axis=1)
        self.gaps += s.problem.fits_offset * np.abs(force.sum(axis=1)) * s.scale
        along = np.maximum(push * (c.upper > 0), -push * (c.lower < 0))
        self.urge = (along - _NEAR * c.l1) / c.spread
        self.work = 4e5 + 60 * len(v) + 0.2 * B.size * X.shape[1]
