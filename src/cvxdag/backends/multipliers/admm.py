"""The convex problem on a fixed support, for terms with a proximal operator.

The objective is ``g(B) + Σ f(v)``: g gathers the terms that separate by target, and each v is the
residual or B itself. The alternating direction method gives each f a copy C of its argument:

1. Minimise ``g(B) + Σ ρ/2 ‖v − C + U‖²``. That is a `Columns` problem on the same Gram matrix.
2. ``C = prox(v + U, 1/ρ)`` and ``U += v − C``, with v over-relaxed.

Step 1 keeps every bound, so the method can stop anywhere with a feasible point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Mask
from cvxdag.model.point import Point
from cvxdag.model.separable import ColumnFit, Columns
from cvxdag.model.terms.base import ProximalForm

_RELAXATION = 1.7
_CHECK_EVERY = 4
# Among kinks the excess falls like 1/steps, so about this much is then left to gain.
_STALLED = 4e-6
_TINY = 1e-300


@dataclass(frozen=True)
class Part:
    """One term ``factor·f`` of the objective."""

    factor: float
    form: ProximalForm

    @property
    def on_residual(self) -> bool:
        """Whether its argument is the residual."""
        return self.form.of == "residual"

    def pooled(self, values: Floats) -> Floats:
        """Return values (N,) as they are, or their mean for each target if f does not separate."""
        return values if self.form.separable else np.full(len(values), values.mean())

    def values(self, X: Floats) -> Floats:
        """Return each target's share (N,) of the value."""
        value, N = self.factor * self.form.value(X), X.shape[1]
        return np.asarray(value) if self.form.separable else np.full(N, value / N)

    def prox(self, X: Floats, rho: Floats) -> Floats:
        """Minimise the term plus ``ρ/2 ‖· − X‖²``."""
        step = self.factor / rho
        return self.form.prox(X, step if self.form.separable else float(step.flat[0]))

    def slope(self, X: Floats, rho: Floats) -> Floats:
        """Return a subgradient very near X, for a term whose curvature is of the order of ρ."""
        return 1e6 * rho * (X - self.prox(X, 1e6 * rho))


@dataclass(frozen=True, eq=False)
class Fit:
    """Coefficients B (D, N), the offset (N,), each target's cost (N,), and the steps taken."""

    B: Floats
    offset: Floats
    costs: Floats
    steps: int = 0

    @property
    def objective(self) -> float:
        """The sum of the costs."""
        return float(self.costs.sum())


@dataclass(eq=False)
class _Copy:
    """A part's copy C of its argument, the scaled multiplier U, and ρ as `base` times `boost`."""

    part: Part
    C: Floats
    U: Floats
    base: Floats
    boost: Floats

    @property
    def rho(self) -> Floats:
        return self.base * self.boost

    def gaps(self, v: Floats, before: Floats) -> tuple[Floats, Floats]:
        """Estimate each target's excess cost from ``v ≠ C``, and from v's move since `before`."""
        part, rho, apart = self.part, self.rho, v - self.C
        linear = (rho * self.U * apart).sum(axis=0)
        primal = np.abs(part.pooled(part.values(v) - part.values(self.C) - linear))
        primal += part.pooled((self.base * apart**2).sum(axis=0))
        return primal, part.pooled((rho * (v - before) ** 2).sum(axis=0))

    def balance(self, primal: Floats, dual: Floats) -> None:
        """Raise ρ where the copy lags behind its argument, and lower it where both crawl."""
        # Only the copy of a residual has kinks that are met one by one, and needs ρ to grow.
        low, high = (1 / 16, 2) if self.part.on_residual else (1, 100)
        change = np.where(primal > high * dual, 2.0, np.where(primal < low * dual, 0.5, 1.0))
        self.U /= change
        self.boost = self.boost * change


class Splitting:
    """A formulation as `columns` plus `parts`.

    Parameters
    ----------
    columns : Columns
        With zero weights if all the scores are among the parts.
    parts : sequence of Part
    rows : (T, D) array or None
        The windows, if a part reads the residual.
    intercept : bool
        Whether there is an offset to fit.
    """

    def __init__(
        self, columns: Columns, parts: Sequence[Part], rows: Floats | None, intercept: bool
    ) -> None:
        self.columns, self.parts = columns, parts
        self.rows = None if rows is None else np.asfortranarray(rows)
        self.fits_offset = intercept and rows is not None
        self.separable = all(part.form.separable for part in parts)

    def _arguments(self, B: Floats, offset: Floats) -> list[Floats]:
        """Return v for each part."""
        residual = B
        if self.rows is not None:
            weights = (np.eye(*B.shape) - B).T
            thin = weights.size > 2000 and np.count_nonzero(weights) < 0.1 * weights.size
            residual = ((sparse.csr_array(weights) if thin else weights) @ self.rows.T).T
            residual -= offset
        return [residual if part.on_residual else B for part in self.parts]

    def priced(self, point: Point) -> Fit:
        """Return a point with each target's cost."""
        B, columns = point.B, self.columns
        offset = columns.offset(B) if point.offset is None or self.rows is None else point.offset
        costs = columns.costs(B) + 0.5 * columns.weight * (offset - columns.offset(B)) ** 2
        for part, v in zip(self.parts, self._arguments(B, offset), strict=True):
            costs += part.values(v)
        return Fit(B, offset, costs)

    def _curvatures(self, B: Floats, arguments: Sequence[Floats]) -> list[Floats]:
        """Return a natural ρ for each part: (N,) for the residual, (D, N) for the coefficients."""
        columns, N = self.columns, self.columns.N
        found, weight = {}, columns.weight
        # A fit with few rows to spare leaves a residual too small to measure the curvature on.
        used = np.minimum((np.count_nonzero(B, axis=0) + 1) / columns.T, 1.0)
        smallest = np.maximum(0.3 * used**2, 1e-4) * columns.spread[:N]
        for k, (part, v) in enumerate(zip(self.parts, arguments, strict=True)):
            if part.on_residual:
                size = part.pooled(np.maximum(np.abs(v).mean(axis=0), smallest))
                probe = np.where(v < 0, -size, size)
                found[k] = np.maximum(2 * part.values(probe) / (len(v) * size**2), _TINY)
                weight = weight + len(v) * found[k]
        variances = np.tile(columns.spread[:N] ** 2, columns.D // N)
        own = 0.25 * np.outer(variances, weight)
        alike = np.full_like(own, np.exp(np.log(own).mean()))
        return [found.get(k, own if p.form.separable else alike) for k, p in enumerate(self.parts)]

    def surrogate(self, fit: Fit, *, plain: bool = False) -> Columns:
        """Return a separable problem with about the same value and slope at a point.

        A score of the residual becomes least squares on data without the part that it discounts,
        or on the data themselves if `plain`. A penalty becomes a weighted L1.
        """
        columns, arguments = self.columns, self._arguments(fit.B, fit.offset)
        weight, pull, l1 = columns.weight, columns.pull, columns.l1
        curvatures = self._curvatures(fit.B, arguments)
        for part, v, rho in zip(self.parts, arguments, curvatures, strict=True):
            if self.rows is not None and part.on_residual:
                weight = weight + len(v) * rho
                pull = pull if plain else pull + (part.slope(v, rho) - rho * v).T @ self.rows
            else:
                # At a kink the slope is read just beside it.
                beside = 1e-3 * columns.spread[: columns.N] / columns.spread[:, None]
                l1 = l1 + np.abs(part.slope(np.where(v == 0, beside, v), rho)).T
        near = replace(columns, weight=weight, pull=pull, l1=l1)
        return replace(near, constant=near.constant + fit.costs - near.costs(fit.B))

    def minimise(
        self, support: Mask, start: Point, tolerance: float, steps: int, run: Run | None = None
    ) -> Fit:
        """Minimise with the coefficients outside `support` (D, N) at zero.

        It ends when each target's estimated excess is below `tolerance` times its cost, when
        doubling the iterations has changed little, after `steps` of them, or when `run` stops.
        """
        columns = self.columns.restricted(support)
        B, offset = start.B, np.zeros(columns.N) if start.offset is None else start.offset
        arguments = self._arguments(B, offset)
        curvatures = self._curvatures(B, arguments)
        copies = [
            _Copy(part, v, part.slope(v, rho) / rho, rho, np.ones(columns.N))
            for part, v, rho in zip(self.parts, arguments, curvatures, strict=True)
        ]
        shrinking = [copy for copy in copies if not copy.part.on_residual]
        # Entries that a penalty holds at zero are left out of step 1, which keeps it sparse.
        live = (B != 0) | columns.required if len(shrinking) == 1 else None
        step, earlier = 0, np.full(columns.N, np.inf)
        for step in range(1, steps + 1):
            problem, offset = self._first_step(columns, copies)
            fit = (problem if live is None else problem.restricted(live)).fit(start=B.T)
            B, before = fit.coefficients.T, arguments
            arguments = self._arguments(B, offset)
            for copy, v in zip(copies, arguments, strict=True):
                V = v - copy.C
                V *= _RELAXATION
                V += copy.C
                V += copy.U
                if live is not None and not copy.part.on_residual:
                    V = np.where(live, V, _pressure(problem, fit, copy))
                copy.C = copy.part.prox(V, copy.rho)
                np.subtract(V, copy.C, out=copy.U)
            # The method converges once ρ is fixed and no entry drops out, so both get ever rarer.
            revise = step <= 16 or step & (step - 1) == 0
            if live is not None:
                live = (shrinking[0].C != 0) | (columns.required if revise else live)
            if run is not None and run.stopped:
                break
            if step % _CHECK_EVERY == 0:
                excess, size = np.zeros(columns.N), np.abs(columns.costs(B))
                for copy, v, old in zip(copies, arguments, before, strict=True):
                    primal, dual = copy.gaps(v, old)
                    excess += primal + 10 * np.maximum(copy.boost, 1) * dual
                    size += np.abs(copy.part.values(v))
                    if revise:
                        copy.balance(primal, dual)
                if (excess <= tolerance * size).all():
                    break
                if revise and step >= 32:
                    costs = self.priced(Point(B, offset)).costs
                    # The cost also rests while U builds up, and the excess, if high, shows that.
                    left = np.maximum(np.abs(costs - earlier), excess / 4)
                    if np.mean(left / np.maximum(size, _TINY)) < _STALLED:
                        break
                    earlier = costs
        for copy in shrinking:
            B = np.where((copy.C == 0) & ~columns.required, 0.0, B)
        return replace(self.priced(Point(B, offset)), steps=step)

    def _first_step(self, columns: Columns, copies: Sequence[_Copy]) -> tuple[Columns, Floats]:
        """Return the problem of step 1, and its best offset, which centring makes independent."""
        weight, ridge, pull = columns.weight, columns.ridge, columns.pull
        drift = np.zeros(columns.N)
        for copy in copies:
            rho, goal = copy.rho, copy.C - copy.U
            if self.rows is not None and copy.part.on_residual:
                weight = weight + len(goal) * rho
                pull = pull - rho[:, None] * (goal.T @ self.rows)
                drift -= rho * goal.sum(axis=0) if self.fits_offset else 0.0
            else:
                ridge, pull = ridge + rho.T, pull + (rho * goal).T
        return replace(columns, weight=weight, ridge=ridge, pull=pull), drift / weight


def _pressure(problem: Columns, fit: ColumnFit, copy: _Copy) -> Floats:
    """Return the U (D, N) that would hold at zero each entry that step 1 left out."""
    rho = copy.rho.T
    force = problem.pull - rho * (copy.C - copy.U).T - problem.weight[:, None] * fit.slopes
    up = np.maximum(force - problem.l1, 0.0) * (problem.upper > 0)
    down = np.minimum(force + problem.l1, 0.0) * (problem.lower < 0)
    return ((up + down) / rho).T
