"""Each target's smooth score, with a column form beside it."""

from dataclasses import dataclass, field, replace

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.caching import cached_property
from cvxdag.kernels.cells import EXP, POSITIVE_SQUARE
from cvxdag.kernels.kinds import solve_targets
from cvxdag.kernels.smooth import SmoothArrays
from cvxdag.model.lasso.problem import LassoProblem, gram_rounding
from cvxdag.model.noise import objective_unit
from cvxdag.model.separable import SeparableProblem, TargetSolutions
from cvxdag.model.smooth.bounds import smooth_bound
from cvxdag.model.smooth.score import CellScore

# A proof solves up to N·2^(N − 1) targets, at about T·(D + 20)² each. This much takes a second on
# two cores. An L1 penalty spares most of those solves.
_PROOF_SPEED = 1.4e10


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothProblem(SeparableProblem):
    """The problem of `cvxdag.kernels.cells`, with the tables of a `LassoProblem`.

    `tolerance` and `halt` are those of `SmoothArrays`. Solves start from the `offsets` (N,), if
    they are given. `unit` is the `objective_unit`, which only a search over orderings reads.
    """

    score: CellScore
    constant: Floats
    l1: Floats
    ridge: Floats
    pull: Floats
    offsets: Floats | None = None
    unit: float | None = None
    tolerance: float = 1e-11
    halt: Mask = field(default_factory=lambda: np.zeros(1, dtype=bool))

    @cached_property
    def arrays(self) -> SmoothArrays:
        score = self.score
        intercepts = 0 * score.origin if self.offsets is None else self.offsets - score.origin
        tables = [self.constant, self.l1, self.ridge, self.pull, self.lower, self.upper, intercepts]
        return SmoothArrays._make(
            [
                *(score.regressors, np.append(self.spread, 1.0), score.first, score.function),
                *(score.threshold, score.weight, score.rate, score.shift, score.linear),
                *(score.origin, score.empty_cost),
                # One memory layout means one compiled version of each kernel.
                *(np.require(table, np.float64, ["C", "W", "A"]) for table in tables),
                *(self.halt, self.design.intercept),
                objective_unit(self) if self.unit is None else self.unit,
                *(self.tolerance, gram_rounding(self.T, self.D)),
            ]
        )

    @property
    def memo_size(self) -> int:
        return self.D + 2

    def offsets_of(self, fit: TargetSolutions) -> Floats | None:
        """Return the value (N,) of `Model.offset` in a fit, if the design has an intercept."""
        return self.score.origin + fit.memos[:, self.D] if self.design.intercept else None

    def converged(self, fit: TargetSolutions) -> bool:
        """Tell whether every target of a fit meets its conditions of optimality."""
        return bool(np.isfinite(fit.costs).all() and fit.memos[:, -1].all())

    def _at(self, B: Floats) -> TargetSolutions:
        return replace(self, lower=B, upper=B, unit=1.0).fit(start=B)

    def objective(self, B: Floats) -> float:
        return self._at(B).objective

    def offset(self, B: Floats) -> Floats | None:
        return self.offsets_of(self._at(B))

    def derivatives(self, B: Floats, offset: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the score's first and second derivatives (N, T) in each cell of the prediction.

        They are taken at B (N, D) and an offset (N,), which by default is the best one.
        """
        offset = self.offset(B) if offset is None else offset
        intercepts = 0 * self.score.origin if offset is None else offset - self.score.origin
        slopes, bends = np.empty((2, self.N, self.T))
        for j, b in enumerate(B):
            used = np.flatnonzero(b)
            fitted = b[used] @ self.score.regressors[used] + intercepts[j]
            _, slopes[j], bends[j] = self.score.at(j, fitted)
        return slopes, bends

    @cached_property
    def _least_squares(self) -> tuple[Floats, Floats]:
        """The weight (N,) of the least squares that the score is like, and its coefficients' unit.

        Near the empty graph the score is ``h/2·bᵀGb − κ·G_j·b``. That is least squares with the
        weight κ²/h, in coefficients whose unit is κ/h. Huber's tails are left out, since the
        residuals of the empty graph reach much further into them than those of a fit.
        """
        score = replace(self.score, threshold=np.full_like(self.score.threshold, np.inf))
        empty, plain = np.zeros((self.N, self.D)), replace(self, score=score)
        with np.errstate(all="ignore"):
            slopes, bends = plain.derivatives(empty)
            kappa = np.abs(np.einsum("jt,jt->j", slopes, score.regressors[: self.N]))
            kappa /= self.spread[: self.N] ** 2
            weight, unit = kappa**2 / bends.sum(axis=1), kappa / bends.sum(axis=1)
        usable = (weight > 0) & np.isfinite(weight)
        # Under a score of the plain residual the unit is 1 but for chance.
        linked = np.maximum.reduceat(score.function, score.first[:-1]) > POSITIVE_SQUARE
        weight = np.where(linked, weight, bends.sum(axis=1))
        return np.where(usable, weight, 1.0), np.where(usable & linked, unit, 1.0)

    @property
    def guide_unit(self) -> Floats:
        """The factor (N, 1) that turns coefficients of the `guide` into those of this problem."""
        return self._least_squares[1][:, None]

    @cached_property
    def guide(self) -> LassoProblem:
        weight, unit = self._least_squares[0], self.guide_unit
        unit = unit[:1] if (unit == 1).all() else unit
        return LassoProblem(
            design=self.design,
            gram=self.design.gram,
            weight=weight,
            shift=np.zeros(self.D),
            likelihood=False,
            constant=np.zeros(self.N),
            l1=self.l1 * unit,
            ridge=self.ridge * unit**2,
            pull=self.pull * unit,
            lower=self.lower / unit,
            upper=self.upper / unit,
        )

    def lower_bounds(self, targets: Ints, allowed: Mask, points: Floats, noise: Floats) -> Floats:
        N, D, bounds = self.N, self.D, np.full(len(targets), np.inf)
        tables = self.l1, self.ridge, self.pull, self.lower, self.upper
        table, memo = np.zeros((5, D + 1)), np.empty((1, self.memo_size))
        table[3:, D] = (-np.inf, np.inf) if self.design.intercept else 0.0
        for r, j in enumerate(targets.tolist()):
            table[:, :D] = [one[j if len(one) > 1 else 0] for one in tables]
            if (self.required[j, :N] & ~allowed[r]).any():
                continue
            table[3:, :N] = np.where(allowed[r], table[3:, :N], 0.0)
            b = np.clip(np.nan_to_num(points[r : r + 1]), *table[3:, :D])
            # The kernel proposes the intercept, which is one more entry of the point.
            fixed = self.arrays._replace(lower=b, upper=b)
            solve_targets(fixed, j, 1, np.ones((1, N), bool), b.copy(), memo, np.empty((1, 2)))
            x = np.clip(np.append(b, memo[0, D]), *table[3:])
            bounds[r] = smooth_bound(self.score, j, x, table, self.constant[j], fixed.rounding)
        return bounds

    @property
    def gap_floor(self) -> float:
        # A Poisson score can lie near zero by chance, as a log-likelihood can.
        return 1e-3 * float(self.score.weight[self.score.function == EXP].sum())

    @cached_property
    def proof_sizes(self) -> dict[float, int]:  # type: ignore[override]
        sizes = np.arange(1, 21)
        rows = self.T * len(self.score.function) / self.N + 200
        seconds = sizes * 2.0 ** (sizes - 1) * rows * (sizes * self.D / self.N + 20) ** 2
        seconds /= _PROOF_SPEED
        most = {t: int(np.sum(seconds <= max(t / 2, 1))) for t in (0, 10, 30, 60, 300, 1800)}
        if max(most.values()) >= self.N:
            # Where the bound fails with every cause allowed, no proof can be expected.
            fit, others = self.fit(), ~np.eye(self.N, dtype=bool)
            bounds = self.lower_bounds(np.arange(self.N), others, fit.coefficients, fit.noise)
            if not fit.objective - bounds.sum() <= 1e-7 * max(abs(fit.objective), self.gap_floor):
                return {0: 0}
        return dict(most.items())
