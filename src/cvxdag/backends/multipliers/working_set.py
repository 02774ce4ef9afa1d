"""The convex problem on a support, by CVXPY, for terms that the compiler does not know.

The score is dense, so it is written only on a working set of coefficients. The other terms see all
of them, tied to that set by an equality. Its multiplier is their gradient, and with the score's own
gradient it shows which entries outside would gain. Those join, until there are none.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdag.backends.convex.masked import Distance, Masked, natural_sizes
from cvxdag.backends.convex.points import without_numerical_zeros
from cvxdag.backends.convex.solvers import Canonical, fallback_solvers
from cvxdag.backends.convex.tree import raise_if_unbounded
from cvxdag.backends.multipliers.splitting import separable_part
from cvxdag.backends.orderings.fit import Fit
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Mask
from cvxdag.errors import BackendError
from cvxdag.model.compiler.affine import selection
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point
from cvxdag.model.rescale import Rescaler
from cvxdag.model.terms.base import Constraint
from cvxdag.model.terms.squares import gram_root

# Up to this many regressors, all of them are in the set from the start.
_WHOLE = 30
_ROUNDS = 12
# For each nonzero of the solver's matrix: its bytes, its work, and the seconds to compile it.
_BYTES, _WORK, _SECONDS = 200, 1e4, 2e-6
_MOST_BYTES, _CALL_WORK = 8e9, 4e7


class WorkingSet:
    """A `Solver` for any DCP terms. `size` is that of the objective."""

    def __init__(self, formulation: Formulation, size: float) -> None:
        self.formulation, self.size = formulation, size
        forms = formulation.forms
        self.general = [form for form in forms if not form.column_form]
        self.columns = separable_part(formulation, [f.column_form for f in forms if f.column_form])
        self.reads = any("residual" in form.touched for form in self.general)
        self.natural = natural_sizes(formulation).T

    def nonzeros(self, entries: Mask) -> float:
        """Estimate the size of the solver's matrix for a working set (N, D)."""
        counts = entries.sum(axis=1)
        return float(counts @ (counts / 2 + self.reads * self.formulation.T) + 10 * entries.size)

    def minimise(
        self,
        support: Mask,
        start: Fit | Point,
        tolerance: float,
        run: Run | None,
        cutoff: float = math.inf,
    ) -> Fit:
        """See `Solver`."""
        columns, point = self.columns, start.point if isinstance(start, Fit) else start
        free = (
            support.T
            & ~np.eye(*support.T.shape, dtype=bool)
            & ((columns.lower < 0) | (columns.upper > 0))
        )
        entries = free & (
            (np.abs(point.B.T) > 1e-7 * self.natural) | columns.required.T | (columns.D <= _WHOLE)
        )
        best, work = self._failure(point), 0.0
        for _ in range(0 if (columns.required & ~support).any() else _ROUNDS):
            if _BYTES * (nonzeros := self.nonzeros(entries)) > _MOST_BYTES:
                raise BackendError(
                    f"CVXPY would need about {_BYTES * nonzeros / 1e9:.0f} GB for "
                    f"{', '.join(repr(form.term) for form in self.general)}. problem.explain() says "
                    "what kept them from compiling: write that otherwise, or use fewer rows or series"
                )
            if run is not None and _SECONDS * nonzeros > run.remaining:
                break
            work += _CALL_WORK + _WORK * nonzeros
            status, fit, gains = self._solve(entries, min(tolerance / 10, 1e-7), run, work)
            if status == "unbounded":
                raise_if_unbounded(self.formulation, support[: columns.N] & free.T[: columns.N])
            if fit is None:
                if status == "unbounded" or (entries == free).all() or (run and run.stopped):
                    break
                needed = needed_entries(self.formulation, entries.T, free.T, point.B).T
                entries = free if (needed == entries).all() else needed
                continue
            gained, best = best.objective - fit.objective, fit
            gains[entries | ~free] = 0.0
            if (
                min(gains.sum(), gained) <= tolerance * self.size
                or fit.objective - 10 * gains.sum() > cutoff
            ):
                break
            room = np.minimum(np.maximum(entries.sum(axis=1), 10), columns.D - 1)
            least = -np.take_along_axis(np.sort(-gains, axis=1), room[:, None], axis=1)
            entries = entries | (
                gains > np.maximum(least, 1e-3 * tolerance * self.size / gains.size)
            )
        return best

    def _failure(self, point: Point) -> Fit:
        zeros = np.zeros(self.natural.shape)
        return Fit(
            point=point, objective=math.inf, feasible=False, converged=False, steps=0, costs=zeros[:, 0],
            slope=zeros, price=zeros, weight=zeros[:, 0], misfit_slope=0.0, work=_CALL_WORK,
        )  # fmt: skip

    def _separable(
        self, entries: Mask, S: cp.Expression, rho: Any, offset: Any
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Return the column forms on the scaled coefficients S of the set, over `size`."""
        c, (targets, causes) = self.columns, np.nonzero(entries)
        l1, ridge, pull, lower, upper = (
            np.broadcast_to(table, entries.shape)[entries]
            for table in (c.l1, c.ridge, c.pull, c.lower, c.upper)
        )
        unit = (self.natural / (c.spread[: c.N, None] if c.likelihood else 1.0))[entries]
        each, cost, limits = selection(targets, c.N) @ rho, cp.Constant(0.0), []
        if len(targets):
            # The square is completed, because beside a likelihood all of it is times precision².
            centre = np.divide(pull, ridge, out=np.zeros(len(pull)), where=ridge > 0)
            cost += (l1 * unit) @ cp.abs(S / unit) / self.size - np.where(
                ridge > 0, 0.0, pull
            ) @ S / self.size
            if ridge.any():
                cost += cp.sum_squares(
                    cp.multiply(np.sqrt(ridge / 2 / self.size), S - cp.multiply(centre, each))
                )
            for bound, side in [(lower, 1.0), (upper, -1.0)]:
                if len(at := np.flatnonzero(np.isfinite(bound))):
                    limits.append(
                        cp.multiply(side / unit[at], S[at] - cp.multiply(bound[at], each[at])) >= 0
                    )
            rest = c.constant - np.bincount(targets, ridge * centre**2, c.N) / 2
        else:
            rest = c.constant
        if c.weight.any():
            used = [np.append(j, causes[targets == j]) for j in range(c.N)]
            roots = [
                gram_root(c.gram[np.ix_(k, k)]) * np.sqrt(w / 2 / self.size)
                for k, w in zip(used, c.weight, strict=True)
            ]
            own, others = (
                sparse.block_diag([root[:, part] for root in roots], format="csr")
                for part in (slice(1), slice(1, None))
            )
            cost += cp.sum_squares(own @ rho - (others @ S if len(targets) else 0.0))
            if offset is not None:
                cost += cp.sum_squares(cp.multiply(np.sqrt(c.weight / 2 / self.size), offset))
        if c.likelihood:
            cost += cp.sum_squares(cp.multiply(np.sqrt(np.maximum(rest, 0.0) / self.size), rho))
            cost -= c.weight @ cp.log(cp.multiply(c.spread[: c.N], rho)) / self.size
        return cost + (0.0 if c.likelihood else rest.sum() / self.size), limits

    def _solve(
        self, entries: Mask, tolerance: float, run: Run | None, work: float
    ) -> tuple[str, Fit | None, Floats]:
        """Solve on a working set (N, D). Also return about what each entry would gain by joining."""
        c, m, (N, D) = self.columns, self.formulation.compiler.model, entries.shape
        spread, places = c.spread[:N], np.flatnonzero(entries)
        unit = self.natural / (spread[:, None] if c.likelihood else 1.0)
        Z, z, errors = cp.Variable((D, N)), cp.Variable(max(len(places), 1)), cp.Variable((m.T, N))
        offset = cp.multiply(spread, cp.Variable(N)) if self.reads and m.design.intercept else None
        scaled = cp.multiply(unit.T, Z)
        swaps = {
            id(block): scaled[rows]
            for block, rows in zip(m.blocks, [slice(N), slice(N, None)], strict=False)
        }
        swaps[id(m.residual_variable)] = cp.multiply(spread[None], errors)
        rescaler = Rescaler(m, swaps, Z)
        rho = cp.Constant(np.ones(N)) if rescaler.precision is None else rescaler.precision / spread
        S = cp.multiply(unit[entries], z) if len(places) else z
        objective, limits = self._separable(entries, S, rho, offset)
        ties = [cp.vec(Z, order="F") == (selection(places, N * D).T @ z if len(places) else 0)]
        if self.reads:
            blocks = [m.rows[:, used] / size for used, size in zip(entries, spread, strict=True)]
            left = (m.rows[:, :N] / spread).T.ravel() - (
                sparse.block_diag(blocks, format="csr") @ S if len(places) else 0.0
            )
            if offset is not None:
                left = left - selection(np.repeat(np.arange(N), m.T), N) @ (offset / spread)
            ties.append(cp.vec(errors, order="F") == left)
        stated = {}
        for form in self.general:
            if isinstance(form.term, Constraint):
                stated |= {one.id: rescaler.constraint(one, strict=True) for one in form.trees}
            else:
                objective += form.factor * rescaler.expression(form.trees[0]) / self.size
        reply = Canonical(objective, [*limits, *ties, *stated.values()]).solve(
            fallback_solvers(tolerance=tolerance), run
        )
        if reply.status not in ("solved", "inaccurate") or Z.value is None:
            return reply.status, None, np.zeros(0)
        precision = np.asarray(rho.value)
        B = np.zeros((N, D))
        B[entries] = S.value if len(places) else 0.0
        B = np.where(entries, np.clip(B / precision[:, None], c.lower, c.upper), 0.0)
        tilt = -self.size * ties[0].dual_value.reshape(N, D) / unit
        misfit = (
            self.size * (ties[1].dual_value.reshape(N, -1) / spread[:, None]) @ m.rows
            if self.reads
            else 0.0
        )
        slopes = B @ c.gram - c.gram[:N]
        weight = self.size / N / spread**2 * (not c.weight.all())
        if self.reads:
            lengths = [
                np.linalg.norm(x, axis=1)
                for x in (ties[1].dual_value.reshape(N, -1), errors.value.T)
            ]
            weight = np.maximum(
                m.T * self.size * lengths[0] / np.maximum(lengths[1], 1e-6) / spread**2,
                1e-6 * weight,
            )
        own = {v.id: v.value for v in self.formulation.variables if v.value is not None}
        point = Point(
            B.T,
            c.offset(B.T) if offset is None else offset.value,
            precision if c.likelihood else None,
            own,
        )
        total = (c.weight[:, None] * slopes - c.pull) * precision[:, None] + tilt + misfit
        rate = np.maximum(np.maximum(-total * (c.upper > 0), total * (c.lower < 0)) - c.l1, 0.0)
        fit = Fit(
            point=point, objective=self.size * reply.value, feasible=True, converged=reply.status == "solved",
            steps=1, costs=c.costs(B.T), slope=0 * tilt, price=tilt + misfit, weight=weight,
            misfit_slope=-weight[:, None] * slopes, work=work,
        )  # fmt: skip
        # A regressor's own part of its variance is what it can add, and a tenth is a low guess.
        return reply.status, fit, rate**2 / (0.2 * (c.weight + weight)[:, None] * c.spread**2)


def needed_entries(formulation: Formulation, kept: Mask, possible: Mask, start: Floats) -> Mask:
    """Return `kept` (D, N) and the few other `possible` entries that the constraints need."""
    # Favouring the large entries of `start` breaks ties, which would spread the need over all.
    weight = np.where(kept, 0.0, 1 / (np.abs(start) + 1e-2 * natural_sizes(formulation)))
    problem = Masked(formulation, Distance(0 * weight, weight), support=possible)
    if (point := problem.solve(None, None).point) is None:
        return possible
    return kept | (without_numerical_zeros(formulation, point, 1e-7).B != 0)
