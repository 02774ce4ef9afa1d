"""One CVXPY problem, in which only a working set of the coefficients may be nonzero."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdag.backends.convex.finishing import natural_sizes
from cvxdag.backends.convex.solution import ConvexSolution
from cvxdag.backends.convex.solvers import CanonicalProblem, fallback_solvers
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Mask
from cvxdag.model.compiler.affine import selection
from cvxdag.model.compiler.trees import dense
from cvxdag.model.formulation import Formulation
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.noise import gram_root
from cvxdag.model.point import Point
from cvxdag.model.rescale import Rescaler
from cvxdag.model.terms.base import Constraint


def _block_diagonal(blocks: list[Floats]) -> sparse.csr_array:
    # SciPy deprecates a call in which no block is a sparse array.
    return sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")


class RestrictedProblem:
    """The problem on some `entries` (N, D), with its objective divided by `size`.

    The separable part, `columns`, is written on the vector `S` of those entries. The other terms
    see the whole matrix `Z` and the residual `errors`, both near 1 in size and tied to S.
    """

    def __init__(
        self, formulation: Formulation, columns: LassoProblem, entries: Mask, size: float
    ) -> None:
        self.formulation, self.columns, self.entries = formulation, columns, entries
        self.m = m = formulation.compiler.model
        self.size, self.spread, (N, D) = size, columns.spread[: m.N], entries.shape
        general = [form for form in formulation.forms if not form.column_form]
        self.reads = any("residual" in form.touched for form in general)
        self.unit = natural_sizes(formulation)
        if columns.likelihood:
            self.unit = self.unit / self.spread[:, None]
        self.Z, self.errors = cp.Variable((D, N)), cp.Variable((m.T, N))
        scaled = cp.multiply(self.unit.T, self.Z)
        swaps = {id(m.residual_variable): cp.multiply(self.spread[None], self.errors)}
        for block, rows in zip(m.blocks, [slice(N), slice(N, None)], strict=False):
            swaps[id(block)] = scaled[rows]
        rescaler = Rescaler(m, swaps, self.Z, errors=self.errors if self.reads else None)
        fitted = rescaler.precision
        self.precision = cp.Constant(np.ones(N)) if fitted is None else fitted / self.spread
        shifts = self.reads and m.design.intercept
        self.offset = cp.multiply(self.spread, cp.Variable(N)) if shifts else None
        self.z = cp.Variable(np.count_nonzero(entries)) if entries.any() else None
        self.S = None if self.z is None else cp.multiply(self.unit[entries], self.z)
        objective, limits = self._separable()
        self.ties = self._ties()
        own: dict[int, cp.Constraint] = {}
        for form in general:
            if isinstance(form.term, Constraint):
                own |= {one.id: rescaler.constraint(one, strict=True) for one in form.trees}
            else:
                objective += form.factor * rescaler.expression(form.trees[0]) / size
        self.canonical = CanonicalProblem(objective, [*limits, *self.ties, *own.values()])

    def _times(self, blocks: list[Floats]) -> Any:
        """Multiply each target's part of S by its block."""
        return 0.0 if self.S is None else _block_diagonal(blocks) @ self.S

    def _ties(self) -> list[cp.Constraint]:
        m, entries, spread = self.m, self.entries, self.spread
        places = selection(np.flatnonzero(entries), entries.size).T
        ties = [cp.vec(self.Z, order="F") == (0 if self.z is None else places @ self.z)]
        if self.reads:
            blocks = [m.rows[:, used] / size for used, size in zip(entries, spread, strict=True)]
            left = (m.rows[:, : m.N] / spread).T.ravel() - self._times(blocks)
            if self.offset is not None:
                targets = selection(np.repeat(np.arange(m.N), m.T), m.N)
                left = left - targets @ (self.offset / spread)
            ties.append(cp.vec(self.errors, order="F") == left)
        return ties

    def _separable(self) -> tuple[cp.Expression, list[cp.Constraint]]:
        c, rho, size = self.columns, self.precision, self.size
        cost, rest = cp.Constant(0.0), c.constant
        limits: list[cp.Constraint] = []
        if self.S is not None:
            cost, limits, rest = self._entrywise(self.S)
        if c.weight.any():
            used = [np.append(j, np.flatnonzero(row)) for j, row in enumerate(self.entries)]
            roots = [
                gram_root(c.gram[np.ix_(k, k)]) * np.sqrt(weight / 2 / size)
                for k, weight in zip(used, c.weight, strict=True)
            ]
            own = _block_diagonal([root[:, :1] for root in roots]) @ rho
            cost += cp.sum_squares(own - self._times([root[:, 1:] for root in roots]))
            if self.offset is not None:
                cost += cp.sum_squares(cp.multiply(np.sqrt(c.weight / 2 / size), self.offset))
        if not c.likelihood:
            return cost + rest.sum() / size, limits
        cost += cp.sum_squares(cp.multiply(np.sqrt(np.maximum(rest, 0.0) / size), rho))
        return cost - c.weight @ cp.log(cp.multiply(self.spread, rho)) / size, limits

    def _entrywise(self, S: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint], Floats]:
        """Return the penalties and the bounds on S, and each target's constant (N,)."""
        c, entries, unit = self.columns, self.entries, self.unit[self.entries]
        l1, ridge, pull, lower, upper = (
            np.broadcast_to(table, entries.shape)[entries]
            for table in (c.l1, c.ridge, c.pull, c.lower, c.upper)
        )
        targets = np.nonzero(entries)[0]
        rho = selection(targets, c.N) @ self.precision
        # The square is completed, because a likelihood multiplies all of it by precision².
        centre = np.divide(pull, ridge, out=np.zeros(len(pull)), where=ridge > 0)
        cost = ((l1 * unit) @ cp.abs(S / unit) - np.where(ridge > 0, 0.0, pull) @ S) / self.size
        if ridge.any():
            away = S - cp.multiply(centre, rho)
            cost += cp.sum_squares(cp.multiply(np.sqrt(ridge / 2 / self.size), away))
        limits = [
            cp.multiply(side / unit[at], S[at] - cp.multiply(bound[at], rho[at])) >= 0
            for bound, side in [(lower, 1.0), (upper, -1.0)]
            if len(at := np.flatnonzero(np.isfinite(bound)))
        ]
        return cost, limits, c.constant - np.bincount(targets, ridge * centre**2, c.N) / 2

    def solve(self, tolerance: float, run: Run | None) -> str:
        """Solve, and return the solver's status."""
        self.reply = self.canonical.solve(fallback_solvers(tolerance=tolerance), run)
        empty = self.reply.status in ("solved", "inaccurate") and self.Z.value is None
        return "failed" if empty else self.reply.status

    def answer(self, work: float) -> tuple[ConvexSolution, Floats]:
        """Return the solution, and about what each entry (N, D) would gain by joining the set."""
        c, m, (N, D), spread = self.columns, self.m, self.entries.shape, self.spread
        precision, B = np.asarray(self.precision.value), np.zeros((N, D))
        B[self.entries] = 0.0 if self.S is None else self.S.value
        B = np.where(self.entries, np.clip(B / precision[:, None], c.lower, c.upper), 0.0)
        tilt = -self.size * self.ties[0].dual_value.reshape(N, D) / self.unit
        weight = self.size / N / spread**2 * (not c.weight.all())
        if self.reads:
            duals = self.size * self.ties[1].dual_value.reshape(N, -1)
            tilt += (duals / spread[:, None]) @ m.rows
            lengths = np.maximum(np.linalg.norm(self.errors.value, axis=0), 1e-6)
            secant = m.T * np.linalg.norm(duals, axis=1) / lengths / spread**2
            weight = np.maximum(secant, 1e-6 * weight)
        slopes = B @ c.gram - c.gram[:N]
        own = {v.id: dense(v.value) for v in self.formulation.variables if v.value is not None}
        offset = c.offset(B) if self.offset is None else self.offset.value
        fit = ConvexSolution(
            point=Point(B, offset, precision if c.likelihood else None, own),
            objective=self.size * self.reply.value,
            bound=self.size * (self.reply.value - self.reply.error),
            feasible=True,
            converged=self.reply.status == "solved",
            costs=c.costs(B),
            slope=np.zeros((N, D)),
            price=tilt,
            weight=weight,
            misfit_slope=-weight[:, None] * slopes,
            work=work,
        )
        total = (c.weight[:, None] * slopes - c.pull) * precision[:, None] + tilt
        rate = np.maximum(np.maximum(-total * (c.upper > 0), total * (c.lower < 0)) - c.l1, 0.0)
        # The gain is rate² over twice the curvature. Only the part of a regressor's variance that
        # the others do not explain gives curvature, and a tenth is a low guess of that part.
        return fit, rate**2 / (0.2 * (c.weight + weight)[:, None] * c.spread**2)
