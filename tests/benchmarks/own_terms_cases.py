"""Terms as users write them. Each case maps N, P and T to an objective and its constraints."""

import cvxpy as cp
import numpy as np

import cvxdag as cd


def strengths(m):
    """The authors' penalties on W and on A."""
    return 0.5 * np.sqrt(np.log(m.N) / m.T), np.sqrt(np.log(m.N * m.P) / m.T)


def lam(m):
    return strengths(m)[1]


def lasso(m, factor=1.0):
    w, a = strengths(m)
    return factor * (w * cp.sum(cp.abs(m.W)) + a * cp.norm1(m.A))


SQUARES = cd.Score(lambda m: cp.sum_squares(m.residual) / (2 * m.T))
BASE, SIGNS = SQUARES + cd.Penalty(lasso), [cd.NonNegative()]


def penalty(function, signs=SIGNS):
    return lambda: (BASE + cd.Penalty(function), signs)


def constraint(function, signs=SIGNS):
    return lambda: (BASE, [*signs, cd.Constraint(function)])


def score(function, factor=1.0):
    return lambda: (cd.Score(function) + cd.Penalty(lambda m: lasso(m, factor)), SIGNS)


def weights(m, *shape):
    return np.random.default_rng(m.N).uniform(0.5, 1.5, shape)


def modules(m):
    """Which of five modules each series is in, as (N, 5) marks."""
    return np.equal.outer(np.arange(m.N) % 5, np.arange(5)).astype(float)


def low_rank_and_sparse(m):
    low = cp.Variable(m.A.shape)
    return 2 * lam(m) * cp.normNuc(low) + 0.5 * lam(m) * cp.sum(cp.abs(m.A - low))


def busiest_cause():
    most = cp.Variable()
    cap = cd.Constraint(lambda m: cp.sum(m.W, axis=1) <= most)
    return BASE + cd.Penalty(lambda m: 0.02 * m.N * lam(m) * most), [*SIGNS, cap]


def unit_free_fused():
    fused = cd.Penalty(lambda m: lam(m) * cp.norm1(m.scaled[m.N : 2 * m.N] - m.scaled[2 * m.N :]))
    return cd.GaussianLikelihood() + cd.L1(unit_free=True) + 0.5 * fused, SIGNS


MAIN = {
    "fused lags": penalty(lambda m: 0.5 * lam(m) * cp.sum(cp.abs(m.lag(1) - m.lag(2)))),
    "nuclear norm of A": penalty(lambda m: 2 * lam(m) * cp.norm(m.A, "nuc")),
    "capped row sums": constraint(lambda m: cp.sum(m.W, axis=1) <= 1.0),
    "one scalar constraint": constraint(lambda m: cp.sum(m.W) <= 0.15 * m.N * min(m.N / 5, 5)),
}
SQUARE_ROOT = score(lambda m: cp.sum(cp.norm(m.residual, axis=0)) / np.sqrt(m.T))
SCORES = {
    "quantile": score(lambda m: cp.sum(cp.maximum(0.7 * m.residual, -0.3 * m.residual)) / m.T, 0.4),
    "logistic": score(
        lambda m: cp.sum(cp.logistic(m.prediction) - cp.multiply(m.data, m.prediction)) / m.T, 0.25
    ),
    "Poisson": score(
        lambda m: cp.sum(cp.exp(m.prediction) - cp.multiply(m.data, m.prediction)) / m.T
    ),
}
OTHERS = {
    "hubs": penalty(lambda m: lam(m) * cp.sum(cp.norm(m.W, 2, axis=1))),
    "groups of lags, by a stack": penalty(
        lambda m: (
            0.5
            * lam(m)
            * cp.sum(cp.norm(cp.vstack([cp.vec(m.lag(p), order="F") for p in (1, 2)]), axis=0))
        )
    ),
    "groups by target, in a loop": penalty(
        lambda m: sum(lam(m) * cp.norm(m.A[:, j]) for j in range(m.N))
    ),
    "largest weight into each series": penalty(
        lambda m: lam(m) * cp.sum(cp.max(cp.abs(m.B), axis=0))
    ),
    "exclusive lasso": penalty(lambda m: 0.3 * lam(m) * cp.sum_squares(cp.norm1(m.W, axis=0))),
    "smooth lags": penalty(lambda m: 0.2 * cp.norm(m.A[: m.N] - m.A[m.N :], "fro") ** 2),
    "symmetric lag": penalty(lambda m: 0.3 * lam(m) * cp.norm1(m.lag(1) - m.lag(1).T)),
    "Huber penalty": penalty(lambda m: 0.2 * cp.sum(cp.huber(m.B, 0.05))),
    "distance to a prior, in L1": penalty(
        lambda m: 0.3 * lam(m) * cp.sum(cp.abs(m.W - 0.2 * (weights(m, m.N, m.N) > 1.45)))
    ),
    "soft cap": penalty(lambda m: 0.1 * cp.sum(cp.pos(cp.sum(m.W, axis=0) - 0.5))),
    "flow between modules": penalty(
        lambda m: 0.5 / m.N * lam(m) * cp.sum_squares(modules(m).T @ m.W @ modules(m))
    ),
    "dense mixture of causes": penalty(
        lambda m: 0.5 / m.N * cp.sum_squares((weights(m, m.N, m.N) - 1) @ m.lag(1))
    ),
    "spectral norm of lag 1": penalty(lambda m: 0.05 * m.N * lam(m) * cp.norm(m.lag(1), 2)),
    "low rank plus sparse": penalty(low_rank_and_sparse),
    "busiest cause, by a variable": busiest_cause,
    "fading lags": constraint(lambda m: m.lag(2) <= 0.1 * m.lag(1)),
    "signed L1 balls": constraint(lambda m: cp.norm(m.B, 1, axis=0) <= 1.0, []),
    "Frobenius ball": constraint(lambda m: cp.norm(m.W, "fro") <= 0.3 * np.sqrt(m.N)),
    "equal lagged input": constraint(lambda m: np.ones(2 * m.N) @ m.A == 0.3),
    "expectile score": score(
        lambda m: (
            (0.7 * cp.sum_squares(cp.pos(m.residual)) + 0.3 * cp.sum_squares(cp.neg(m.residual)))
            / m.T
        )
    ),
    "weights for cells": score(
        lambda m: cp.sum_squares(cp.multiply(weights(m, m.T, m.N) > 0.7, m.residual)) / (2 * m.T)
    ),
    "fused lags, unit-free": unit_free_fused,
}
CASES = {**MAIN, "square-root lasso": SQUARE_ROOT, **SCORES, **OTHERS}


def draw(name, N, T, seed, edges=None):
    """Return the truth and its data: the authors' protocol, or that graph under the score's law."""
    truth = cd.simulate(N, T, 2, edges=edges, seed=seed)
    if name not in ("logistic", "Poisson"):
        return truth, truth.data
    generator, X = np.random.default_rng(seed), np.zeros((T + 2, N))
    for t in range(2, T + 2):
        lagged = X[t - 1] @ truth.A[0] + X[t - 2] @ truth.A[1]
        for j in truth.order:
            drive = lagged[j] + X[t] @ truth.W[:, j]
            if name == "logistic":
                X[t, j] = generator.random() < 1 / (1 + np.exp(2 - 3 * drive))
            else:
                X[t, j] = generator.poisson(np.exp(min(0.3 * drive - 0.3, 2.0)))
    return truth, X


def problem(name, data):
    objective, constraints = CASES[name]()
    return cd.Problem(data, 2, objective=objective, constraints=constraints)
