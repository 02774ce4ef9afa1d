"""Choosing the split of `cvxdag.backends.logdet.bound` that gives the highest bound.

The bound is concave in (Q, C). With S = LLᵀ, writing ``Q = L(εI + RRᵀ)Lᵀ`` leaves only C ≥ 0 as a
constraint, and L-BFGS-B gets most of the way in twenty steps. With U = I − W from the column
problems and g = (det Λ · Π w)^(1/N), the gradients are ``(U·diag(w)·Uᵀ − gΛ⁻¹)/2`` for Q, and
``−(W·diag(w) + diag(w)·Wᵀ + gΛ⁻¹)`` for each pair of C.
"""

import contextlib
import math

import numpy as np
from scipy import linalg, optimize

from cvxdag.backends.logdet.bound import LogDetEvidence, remainder, signed_pairs
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats
from cvxdag.model.noise import innovation_covariance
from cvxdag.model.separable import Columns

# ε keeps the column problems strictly convex, at a cost of about ε/20 in the relative gap.
_MARGIN = 1e-4
# Where a bound is met, L-BFGS-B never goes past a step of 1. So the variables are scaled to make
# the plain gradient nearly a Newton step: with smaller units the ascent creeps and stalls.
_C_STEP, _Q_STEP = 0.3, 0.15
_STEPS = 150


class _Enough(Exception):
    """The time is up, or more steps would change nothing that a user sees."""


def _innovation_root(columns: Columns) -> Floats | None:
    """Return the Cholesky factor of S, or None if S is singular or nearly so."""
    N = columns.N
    S = innovation_covariance(columns.gram, N)
    root, failed = linalg.lapack.dpotrf(S, lower=True)
    return None if failed or (np.diag(root) < 1e-5 * columns.spread[:N]).any() else root


def _without_acyclicity(columns: Columns) -> LogDetEvidence:
    fit, zero = columns.fit(), np.zeros((columns.N, columns.N))
    return LogDetEvidence(zero, zero, fit.coefficients, fit.noise)


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2


class _Ascent:
    """The negated bound as a function of one vector, which remembers the best split it has seen."""

    def __init__(self, columns: Columns, root: Floats, upper: float, run: Run) -> None:
        self.columns, self.root, self.upper, self.run = columns, root, upper, run
        self.S = _symmetric(root @ root.T)
        self.pairs = np.nonzero(np.triu(~signed_pairs(columns)))
        # Dividing by the conditional spreads gives every entry of C about the same curvature.
        spread = 1 / np.linalg.norm(linalg.lapack.dtrtri(root, lower=True)[0], axis=0)
        self.steps = _C_STEP * spread[self.pairs[0]] * spread[self.pairs[1]]
        # The shorter the series, the more of S the best Q takes.
        self.root_share = math.sqrt(np.clip(0.5 * columns.D / columns.T, 0.04, 0.3))
        self.R_step = _Q_STEP / self.root_share
        self.unit = np.exp(np.mean(np.log(columns.weight * np.diag(root) ** 2)))
        self.best: LogDetEvidence | None = None
        self.values: list[float] = []
        self.seconds = 0.0

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        columns, N, count = self.columns, self.columns.N, len(self.steps)
        began = self.run.elapsed
        if self.values and (self.run.remaining < 3 * self.seconds or self._settled()):
            raise _Enough
        C = np.zeros((N, N))
        C[self.pairs] = x[:count] * self.steps
        C += C.T
        lifted = self.root @ (self.R_step * x[count:].reshape(N, N))
        core = (1 - _MARGIN) * self.S - _symmetric(lifted @ lifted.T) - C
        factor, failed = linalg.lapack.dpotrf(core, lower=True)
        if failed:
            # Any value below the best one sends the line search back inside.
            return -self.values[0] / self.unit + 0.1 * N, np.zeros_like(x)
        mean = np.exp(np.mean(np.log(columns.weight * np.diag(factor) ** 2)))
        inverse = np.tril(linalg.lapack.dpotri(factor, lower=True)[0])
        inverse = mean * (inverse + np.tril(inverse, -1).T)
        fit = remainder(columns, core, C).fit(start=self.best.points if self.best else None)
        value = N * mean / 2 + fit.objective
        if not self.values or value > self.values[-1]:
            self.best = LogDetEvidence(core, C, fit.coefficients, fit.noise)
        self.values.append(max([value, *self.values[-1:]]))
        U = np.eye(N) - fit.coefficients[:, :N].T
        weighted = U * columns.weight
        toward_R = self.root.T @ (weighted @ (U.T @ lifted) - inverse @ lifted)
        toward_C = (weighted + weighted.T - inverse)[self.pairs]
        self.seconds = self.run.elapsed - began
        fraction = len(self.values) / _STEPS
        self.run.report("bound", fraction, objective=self.upper, lower_bound=self.values[-1])
        gradient = np.concatenate([toward_C * self.steps, self.R_step * toward_R.ravel()])
        return -value / self.unit, -gradient / self.unit

    def _settled(self) -> bool:
        values = self.values
        gap = self.upper - values[-1] if math.isfinite(self.upper) else 1e-3 * values[-1]
        return len(values) > 12 and values[-1] - values[-9] < 2e-3 * gap


def tighten(columns: Columns, upper: float, run: Run) -> LogDetEvidence:
    """Return evidence for as high a bound as the run has time for.

    `upper`, the objective of a known DAG or inf, only says when to stop. One step is always made.
    """
    N, root = columns.N, _innovation_root(columns)
    if root is None or (columns.likelihood and np.ptp(columns.weight) > 0):
        return _without_acyclicity(columns)
    if columns.likelihood:
        core = (1 - 1e-9) * _symmetric(root @ root.T)
        return LogDetEvidence(core, np.zeros((N, N)), np.zeros((N, columns.D)), np.ones(N))
    ascent = _Ascent(columns, root, upper, run)
    count = len(ascent.steps)
    first_R = ascent.root_share / ascent.R_step * np.eye(N)
    start = np.concatenate([np.zeros(count), first_R.ravel()])
    least = np.concatenate([np.zeros(count), np.full(N * N, -np.inf)])
    with contextlib.suppress(_Enough):
        optimize.minimize(
            ascent,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(least, np.inf),
            options={"maxfun": _STEPS, "maxcor": 8, "ftol": 1e-13, "gtol": 0.0},
        )
    assert ascent.best is not None
    # With noise of very unequal sizes, the inequality of the means can lose more than it gains.
    if ascent.values[-1] < 0.9 * upper and run.remaining > 2 * ascent.seconds:
        plain = _without_acyclicity(columns)
        if columns.costs(plain.points.T).sum() > ascent.values[-1]:
            return plain
    return ascent.best
