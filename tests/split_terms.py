"""Formulations that split by target and are no lasso, and awkward data to try them on."""

import cvxpy as cp
import numpy as np

import cvxdag as cd
from tests.oracle import sample


def root(m):
    return cp.sum(cp.norm(m.residual, axis=0)) / np.sqrt(m.T)


def quantile(m):
    return cp.sum(cp.maximum(0.7 * m.residual, -0.3 * m.residual)) / m.T


def lag_groups(m):
    return sum(cp.norm(m.A[i :: m.N, j]) for i in range(m.N) for j in range(m.N))


def worst_weight(N):
    """A variable of the user's own for each target, shared by a penalty and a constraint."""
    most = cp.Variable(N, nonneg=True)
    above = cd.Constraint(lambda m: [cp.abs(m.B[:, j]) <= most[j] for j in range(m.N)])
    return cd.LeastSquares() + cd.Penalty(lambda m: 0.1 * cp.sum(most)), [above]


def concomitant(N):
    """The square-root lasso, spelt with a noise level for each target."""
    noise = cp.Variable(N)

    def score(m):
        fits = sum(cp.quad_over_lin(m.residual[:, j], noise[j]) for j in range(m.N))
        return fits / (2 * m.T) + cp.sum(noise) / 2

    return cd.Score(score) + LASSO, []


def shifted_exponential(m):
    return cp.sum(cp.exp(m.residual / 4) + cp.logistic(-m.residual)) / m.T


SQUARES, LASSO, UNIT_FREE = cd.LeastSquares(), cd.L1(0.03, 0.05), cd.GaussianLikelihood()
FUSED = cd.Penalty(lambda m: 0.05 * cp.norm1(m.lag(1) - m.lag(2)))
COLUMN_NORMS = cd.Penalty(lambda m: 0.1 * cp.sum(cp.norm(m.scaled, axis=0)))
LARGEST = cd.Penalty(lambda m: 0.05 * sum(cp.sum_largest(cp.abs(b), 2) for b in m.B.T))
HUBER_WEIGHTS = cd.Penalty(lambda m: 0.2 * cp.sum(cp.huber(m.B, 0.1)))
SQUARED_SUMS = cd.Penalty(lambda m: 0.05 * cp.sum_squares(cp.sum(cp.abs(m.B), axis=0)))
LARGEST_SUM = cd.Constraint(lambda m: cp.max(cp.sum(cp.abs(m.B), axis=0)) <= 0.6)
SQUARED_CAP = cd.Constraint(lambda m: cp.sum(cp.square(m.B), axis=0) <= 0.1)
NEEDS_A_CAUSE = cd.Constraint(lambda m: [cp.sum(m.W[:, 0]) >= 0.2, cp.sum(m.A[:, 1]) == 0.3])

# Each is a function of N, and needs two lags.
CASES = {
    "group lasso": lambda N: (SQUARES + cd.L1(0.03, 0) + cd.GroupLasso(0.08), [cd.NonNegative()]),
    "groups in a loop": lambda N: (SQUARES + 0.08 * cd.Penalty(lag_groups) + cd.Ridge(0.1), []),
    "square root": lambda N: (cd.Score(root) + LASSO, []),
    "fused lags": lambda N: (SQUARES + LASSO + FUSED, [cd.Require("x0", "x1")]),
    "absolute": lambda N: (cd.AbsoluteDeviations() + LASSO, [cd.NonNegative()]),
    "quantile and squares": lambda N: (cd.Score(quantile) + 0.1 * SQUARES + LASSO, []),
    "cap": lambda N: (SQUARES + LASSO, [cd.MaxIncoming(0.6)]),
    "cap on a maximum": lambda N: (SQUARES + LARGEST, [LARGEST_SUM]),
    "cap on squares": lambda N: (SQUARES + SQUARED_SUMS + HUBER_WEIGHTS, [SQUARED_CAP]),
    "needs a cause": lambda N: (SQUARES + LASSO, [NEEDS_A_CAUSE, cd.NonNegative()]),
    "unit-free groups": lambda N: (UNIT_FREE + LASSO + cd.GroupLasso(0.05), [cd.NonNegative()]),
    "unit-free cap": lambda N: (
        UNIT_FREE + COLUMN_NORMS + cd.CloseTo(np.full((N, N), 0.1), strength=0.1),
        [cd.MaxIncoming(0.7), cd.Bounds(-0.2, 0.4)],
    ),
    "Huber groups": lambda N: (cd.Huber(1.0) + LASSO + cd.GroupLasso(0.05), []),
    "exponential groups": lambda N: (cd.Score(shifted_exponential) + COLUMN_NORMS, []),
    "own variables": worst_weight,
    "concomitant": concomitant,
}


def series(kind, N, seed, T=60):
    """Return a kind of `sample`, or one that is "badly scaled", "collinear" or "trending"."""
    if kind not in ("badly scaled", "collinear", "trending"):
        return np.asarray(sample(kind, N, seed, lags=2, T=None if kind == "rank-deficient" else T))
    X, generator = np.array(sample("signed", N, seed, lags=2, T=T)), np.random.default_rng(seed)
    if kind == "collinear":
        X[:, -1] = X[:, 0] + 1e-5 * generator.normal(size=len(X))
    elif kind == "trending":
        X += 10.0 * np.arange(len(X))[:, None]
    else:
        X *= np.logspace(-2, 2, N)
    return X


def problem_of(case, X):
    objective, constraints = CASES[case](X.shape[1])
    return cd.Problem(X, lags=2, objective=objective, constraints=constraints)
