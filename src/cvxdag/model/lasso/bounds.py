"""Lower bounds on lasso problems from any points, in plain NumPy.

With u = e_j − b, a convex ``uᵀGu`` lies above its tangent at any point. The tangent plus the
penalties separates by entry, and its minimum is the value of a dual point. Two things keep that
finite: a curvature that G is shown to have, or else shrinking the point by θ until the L1 penalty
outweighs every slope. At the true minimiser this gives the minimum, and elsewhere less.

Entry (i, k) of G is known only to ``rounding·s_i·s_k``, where s are the spreads. So the value is
lowered by ``rounding·size²``, with ``size = Σ s_i·|u_i|``, and each slope is taken at its worst
within ``rounding·size·s_i``. The allowance is large just where large terms cancel.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.kernels.gram import GramLasso
from cvxdag.kernels.lasso_bound import NEAR


@dataclass(frozen=True, eq=False)
class Conditioning:
    """How far a Gram matrix G can be relied on.

    Attributes
    ----------
    spread : (D,) array
        The s of the matrix that was summed from the data. G may be what is left of that one.
    rounding : float
    mu : float
        ``G ⪰ μ·diag(s²)`` whatever the rounding was, or 0 if no curvature could be shown.
    """

    spread: Floats
    rounding: float
    mu: float

    @classmethod
    def of(cls, problem: GramLasso, spread: Floats | None = None) -> "Conditioning":
        """Find the curvature by trying Cholesky factors."""
        spread, rounding = problem.spread if spread is None else spread, problem.rounding
        scaled = problem.gram / spread[:, None]
        scaled /= spread
        diagonal = np.diag(scaled) - 2 * len(spread) * rounding
        for mu in (1e-7, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14):
            np.fill_diagonal(scaled, diagonal - mu)
            if not lapack.dpotrf(scaled.T, clean=False)[1]:
                return cls(spread, rounding, mu)
        return cls(spread, rounding, 0.0)


class _Tangents:
    """The tangents of n lasso problems, at points that are first moved inside the bounds."""

    def __init__(
        self,
        problem: GramLasso,
        targets: Ints,
        allowed: Mask,
        points: Floats,
        known: Conditioning,
    ) -> None:
        self.l1, self.ridge, self.pull, lower, upper = (
            table if len(table) == 1 else table[targets]
            for table in (problem.l1, problem.ridge, problem.pull, problem.lower, problem.upper)
        )
        usable = np.ones(points.shape, dtype=bool)
        usable[:, : allowed.shape[1]] = allowed
        self.impossible = (~usable & ((lower > 0) | (upper < 0))).any(axis=1)
        self.lower, self.upper = np.where(usable, lower, 0.0), np.where(usable, upper, 0.0)
        self.b = b = np.clip(points, self.lower, self.upper)
        G, s, self.rounding = problem.gram, known.spread, known.rounding
        self.w, own, constant = problem.weight[targets], G[targets], problem.constant[targets]
        gradient, size = b @ G - own, s[targets] + np.abs(b) @ s
        self.score = self.w * (np.diag(G)[targets] + (b * (gradient - own)).sum(axis=1)) / 2
        self.doubt = self.w * self.rounding * size**2 / 2
        self.slope = self.w[:, None] * gradient
        self.error = (self.w * self.rounding * size)[:, None] * s
        self.linear, self.extra = (self.l1 * np.abs(b)).sum(axis=1), constant
        self.bulk, self.fixed, self.fixed_error = np.abs(constant), np.zeros(1), np.zeros(1)
        if self.ridge.any() or self.pull.any():
            self.extra = constant + ((self.ridge * b / 2 - self.pull) * b).sum(axis=1)
            self.bulk = self.bulk + (self.ridge * b**2 / 2 + np.abs(self.pull * b)).sum(axis=1)
            self.fixed = self.ridge * b - self.pull
            self.fixed_error = self.rounding * (np.abs(self.ridge * b) + np.abs(self.pull))
        self.curve = known.mu * self.w[:, None] * s**2
        self.angle = s[targets] ** 2 / (s[targets] ** 2 + b**2 @ s**2)
        self.spread = problem.spread[targets]

    def _rest(self, theta: Floats, t: Floats, curve: Floats) -> Floats:
        """Minimise the slopes times θ, the curvature and the L1 penalty times t, entry by entry."""
        b, l1 = self.b, self.l1 * t[:, None]
        middle = theta[:, None] * self.slope + self.fixed
        error, ends = theta[:, None] * self.error + self.fixed_error, []
        for slope in (middle - error, middle + error):
            # Each sign is tried on its own, which avoids a difference of two huge numbers. Where
            # both slope and curvature are zero the comparisons with NaN are false, and x is 0.
            up, down = b - (slope + l1) / curve, b - (slope - l1) / curve
            x = np.clip(np.where(up > 0, up, np.fmin(down, 0.0)), self.lower, self.upper)
            ends.append((slope + curve * (x - b) / 2) * (x - b) + l1 * np.abs(x))
        return np.minimum(*ends).sum(axis=1) - self.rounding * (self.bulk + t * self.linear)

    def _shrinkage(self, slope: Floats, fixed: Floats, l1: Floats, flat: Mask) -> Floats:
        """Return the largest θ ≤ 1 at which no `flat` entry gains by going to infinity."""
        theta, error = np.ones(len(self.b)), 2 * (self.error + self.fixed_error)
        for sign, end in [(1, self.upper), (-1, -self.lower)]:
            push, room = error - sign * slope, np.maximum(l1 + sign * fixed, 0.0)
            limits = np.where(flat & (end == np.inf) & (push > 0), room / push, 1.0)
            theta = np.minimum(theta, limits.min(axis=1))
        return theta

    def least_squares(self) -> Floats:
        """Return the best of the bounds with curvature, with a shrunken point, and with none."""
        one = np.ones(len(self.b))

        def at(theta: Floats, curve: Floats) -> Floats:
            score = theta * (2 - theta) * (self.score - self.doubt)
            return _finite_or_lowest(score + self.extra + self._rest(theta, one, curve))

        best, cost = at(one, self.curve + self.ridge), self.score + self.extra + self.linear
        if not (cost - best <= NEAR * np.abs(cost)).all():
            theta = self._shrinkage(self.slope, self.fixed, self.l1, self.ridge == 0)
            best = np.max([best, at(theta, self.ridge), at(0 * one, self.ridge)], axis=0)
        return best

    def likelihood(self, noise: Floats) -> Floats:
        """Return the better of the bounds with curvature and with a shrunken point.

        With r = ρ·t, the tangent in (ρ, ρb) leaves ``−w·log r + r·rate − top`` and a constant.
        The curvature counts only across the ray of the point, hence `angle`, and is times r²,
        which is at least r/2 from r = 1/2 on. The cost is convex in r, so smaller r are ruled out
        if the bound at 1/2 is above the cost at 1.
        """
        w, one, zero = self.w, np.ones(len(self.b)), np.zeros(1)
        value, unsure = self.score + self.extra, self.doubt + self.rounding * self.bulk

        def at(t: Floats, curve: Floats) -> tuple[Floats, Mask]:
            rate = (2 * (value - unsure) + self._rest(one, t, curve)) / t**2
            top = (value + unsure) / t**2
            least = w * (1 + np.log(rate * t / (w * self.spread))) - top
            rises = w * np.log(2) + rate / 2 >= 2 * top + self.linear / t
            return _finite_or_lowest(least - self.rounding * (w + np.abs(least))), rises

        best, rises = at(noise, self.curve * self.angle[:, None] / 2)
        best = np.where(rises, best, -np.inf)
        cost = w * np.log(noise / self.spread) + value / noise**2 + self.linear / noise
        if not (cost - best <= NEAR * w).all():
            l1 = self.l1 * noise[:, None]
            theta = self._shrinkage(self.slope + self.fixed, zero, l1, zero == 0)
            best = np.maximum(best, at(noise / theta, zero)[0])
        return best


def _finite_or_lowest(bounds: Floats) -> Floats:
    return np.where(np.isfinite(bounds), bounds, -np.inf)


@np.errstate(all="ignore")
def lasso_bounds(
    problem: GramLasso,
    targets: Ints,
    allowed: Mask,
    points: Floats,
    noise: Floats,
    known: Conditioning,
) -> Floats:
    """Return a lower bound on each of n lasso problems, whose Gram matrix is semidefinite.

    The arguments are those of `SeparableProblem.lower_bounds`.
    """
    tangents = _Tangents(problem, targets, allowed, points, known)
    least = tangents.likelihood(noise) if problem.likelihood else tangents.least_squares()
    return np.where(tangents.impossible, np.inf, least)
