"""Choosing the split of `cvxdag.backends.logdet.bound` that gives the highest bound.

The bound is concave in (Q, C). With S = LLᵀ, writing ``Q = L(εI + RRᵀ)Lᵀ`` leaves only C ≥ 0 as a
constraint, and L-BFGS-B gets most of the way in twenty steps. With U = I − W from the column
problems and g = (det Λ · Π w)^(1/N), the gradients are ``(U·diag(w)·Uᵀ − gΛ⁻¹)/2`` for Q, and
``−(W·diag(w) + diag(w)·Wᵀ + gΛ⁻¹)`` for each pair of C. Under a likelihood the columns of U are
times ρ, g is α·w, and α is one more variable.
"""

import contextlib
import math

import numpy as np
from scipy import linalg, optimize

from cvxdag.backends.logdet.bound import (
    LogDetEvidence,
    Relaxation,
    highest_precisions,
    remainder,
    signed_pairs,
)
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.noise import innovation_covariance
from cvxdag.model.separable import SeparableProblem

# ε keeps the column problems strictly convex, at a cost of about ε/20 in the relative gap.
_MARGIN = 1e-4
# Where a bound is met, L-BFGS-B never goes past a step of 1. So the variables are scaled to make
# the plain gradient nearly a Newton step: with smaller units the ascent creeps and stalls.
_C_STEP, _Q_STEP = 0.3, 0.15
_PORTION_STEP = 0.3
_STEPS = 150


class _Enough(Exception):
    """The time is up, or more steps would change nothing that a user sees."""


def _innovation_root(columns: LassoProblem) -> Floats | None:
    """Return the Cholesky factor of S, or None if S is singular or nearly so."""
    # The column problems keep this share of the diagonal, so that they can be shown to be convex.
    kept = 8 * columns.D * columns.rounding + 1e-13
    gram = columns.gram.copy()
    np.fill_diagonal(gram, (1 - kept) * np.diag(gram))
    root, failed = linalg.lapack.dpotrf(innovation_covariance(gram, columns.N), lower=True)
    return None if failed or (np.diag(root) < 1e-6 * columns.spread[: columns.N]).any() else root


def _without_acyclicity(columns: SeparableProblem) -> LogDetEvidence:
    fit, zero = columns.fit(), np.zeros((columns.N, columns.N))
    return LogDetEvidence(zero, zero, fit.coefficients, fit.noise)


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2


class _Ascent:
    """The negated bound as a function of one vector, which remembers the best split it has seen."""

    def __init__(self, columns: LassoProblem, root: Floats, upper: float, run: Run) -> None:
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
        self.precisions = highest_precisions(columns) if columns.likelihood else None
        self.portion_step = _PORTION_STEP / math.sqrt(columns.N)
        if columns.likelihood:
            self.unit = columns.weight[0]
        self.best: LogDetEvidence | None = None
        self.values: list[float] = []
        self.seconds = 0.0

    def start(self) -> tuple[Floats, optimize.Bounds]:
        """Return the first vector, which holds C, R and α in that order, and its bounds."""
        columns, N, count = self.columns, self.columns.N, len(self.steps)
        first_R = self.root_share / self.R_step * np.eye(N)
        portion = 0.97 - self.root_share**2
        start = np.concatenate([np.zeros(count), first_R.ravel(), [portion / self.portion_step]])
        least, most = np.full(len(start), -np.inf), np.full(len(start), np.inf)
        least[:count] = 0.0
        least[-1], most[-1] = 0.1 / self.portion_step, 0.9999 / self.portion_step
        if self.precisions is not None:
            room = columns.l1[:, :N] / (columns.weight * self.precisions)[:, None]
            most[:count] = (1 - 1e-6) * np.minimum(room, room.T)[self.pairs] / self.steps
        return start, optimize.Bounds(least, most)

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        columns, N, count = self.columns, self.columns.N, len(self.steps)
        began = self.run.elapsed
        if self.values and (self.run.remaining < 3 * self.seconds or self._settled()):
            raise _Enough
        C = np.zeros((N, N))
        C[self.pairs] = x[:count] * self.steps
        C += C.T
        lifted = self.root @ (self.R_step * x[count:-1].reshape(N, N))
        core = (1 - _MARGIN) * self.S - _symmetric(lifted @ lifted.T) - C
        factor, failed = linalg.lapack.dpotrf(core, lower=True)
        if failed:
            # Λ is not definite here. A value below the first one makes the line search step back.
            if not self.values:
                raise _Enough
            return -self.values[0] / self.unit + 0.1 * N, np.zeros_like(x)
        portion = float(x[-1] * self.portion_step) if columns.likelihood else 1.0
        rest = remainder(columns, core, C, portion, self.precisions)
        fit = rest.fit(start=self.best.points if self.best else None)
        U = (np.eye(N) - fit.coefficients[:, :N].T) / fit.noise
        weighted, logs = U * columns.weight, 2 * np.log(np.diag(factor))
        if self.precisions is None:
            mean = np.exp(np.mean(np.log(columns.weight) + logs))
            value, pulled, toward_portion = N * mean / 2 + fit.objective, weighted, 0.0
        else:
            mean, pulled = portion * self.unit, weighted * self.precisions
            logs -= math.log(portion)
            value = mean * ((1 + logs) / 2 - np.log(columns.spread[:N])).sum() + fit.objective
            value += rest.weight @ np.log(rest.spread / columns.spread)[:N]
            toward_portion = self.unit * (logs / 2 - np.log(fit.noise)).sum() * self.portion_step
        if not self.values or value > self.values[-1]:
            self.best = LogDetEvidence(core, C, fit.coefficients, fit.noise, portion=portion)
        self.values.append(max([value, *self.values[-1:]]))
        inverse = np.tril(linalg.lapack.dpotri(factor, lower=True)[0])
        inverse = mean * (inverse + np.tril(inverse, -1).T)
        toward_R = self.R_step * self.root.T @ (weighted @ (U.T @ lifted) - inverse @ lifted)
        toward_C = (pulled + pulled.T - inverse)[self.pairs] * self.steps
        self.seconds = self.run.elapsed - began
        fraction = len(self.values) / _STEPS
        self.run.report("bound", fraction, objective=self.upper, lower_bound=self.values[-1])
        gradient = np.concatenate([toward_C, toward_R.ravel(), [toward_portion]])
        return -value / self.unit, -gradient / self.unit

    def _settled(self) -> bool:
        values = self.values
        gap = self.upper - values[-1] if math.isfinite(self.upper) else 1e-3 * abs(values[-1])
        return len(values) > 12 and values[-1] - values[-9] < 2e-3 * gap


def _splits(columns: LassoProblem, upper: float, run: Run, steps: int) -> list[LogDetEvidence]:
    """Return the best split that the ascent finds, and for a likelihood the one with Λ = S."""
    root = _innovation_root(columns)
    if root is None or (columns.likelihood and np.ptp(columns.weight) > 0):
        return []
    N, ascent = columns.N, _Ascent(columns, root, upper, run)
    start, bounds = ascent.start()
    with contextlib.suppress(_Enough):
        optimize.minimize(
            ascent,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": steps, "maxcor": 8, "ftol": 1e-13, "gtol": 0.0},
        )
    found = [] if ascent.best is None else [ascent.best]
    if columns.likelihood:
        zero = np.zeros((N, columns.D))
        found.append(LogDetEvidence((1 - 1e-9) * ascent.S, zero[:, :N], zero, np.ones(N)))
    return found


@np.errstate(all="ignore")
def tighten(
    columns: SeparableProblem, upper: float, run: Run, *, prunes: bool = False
) -> tuple[LogDetEvidence, Relaxation]:
    """Return evidence for as high a bound as the run has time for, and what it proves.

    `upper`, the objective of a known DAG or inf, only says when to stop. One step is always made.
    A bound that only `prunes` a search is worth few steps where that search is small.
    """
    found = []
    if isinstance(columns, LassoProblem):
        steps = min(columns.N**2 // 2, _STEPS) if prunes else _STEPS
        splits = _splits(columns, upper, run, steps)
        found = [(split, proved) for split in splits if (proved := split.relaxation(columns))]
    best = max((proved.bound for _, proved in found), default=-math.inf)
    # With noise of very unequal sizes, the inequality of the means can lose more than it gains.
    if best == -math.inf or (upper - best > 0.1 * abs(upper) and not run.stopped):
        plain = _without_acyclicity(columns)
        nothing = Relaxation.plain(np.full(columns.N, -np.inf))
        found.append((plain, plain.relaxation(columns) or nothing))
    return max(found, key=lambda pair: pair[1].bound)
