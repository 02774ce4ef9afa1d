"""Simulated series under the conditions that break the usual assumptions."""

import numpy as np

import cvxdag as cd


def driven(truth, noise):
    """Run the process of a simulation on other noise (T, N), from rest."""
    P, total = len(truth.A), np.linalg.inv(np.eye(len(truth.W)) - truth.W)
    X = np.zeros((P + len(noise), len(total)))
    for t, push in enumerate(noise, P):
        X[t] = (push + sum(X[t - p] @ A for p, A in enumerate(truth.A, 1))) @ total
    return X[P:]


def autoregressive(generator, shape, rho):
    """Independent series of variance 1."""
    X = generator.normal(size=shape)
    for t in range(1, len(X)):
        X[t] = rho * X[t - 1] + np.sqrt(1 - rho**2) * X[t]
    return X


def behind(condition, X, generator):
    """Put the series X (T, N) behind something that they share."""
    T, N = X.shape
    size = generator.uniform(1, 2, N)
    match condition:
        case "subject levels":
            levels = generator.normal(size=(20, 1)) * size + generator.normal(size=(20, N))
            return [part + level for part, level in zip(np.array_split(X, 20), levels, strict=True)]
        case "a cycle":
            phase = generator.uniform(0, 1, N)
            return X + size * np.sin(2 * np.pi * np.arange(T)[:, None] / 24 + phase)
        case "a shift":
            return X + size * (np.arange(T)[:, None] >= generator.integers(T // 4, 3 * T // 4))
        case "a trend":
            return X + 3 * size * np.arange(T)[:, None] / T
        case "a drift":
            bend = np.polynomial.Legendre(generator.normal(size=5))(np.linspace(-1, 1, T))
            return X + size * (bend / bend.std())[:, None]
        case "a spike":
            return X + 20 * size * (np.arange(T)[:, None] == generator.integers(T))
        case "shared volatility":
            return X * np.exp(0.6 * autoregressive(generator, (T, 1), 0.98))
        case "an added cause":
            return X + size * autoregressive(generator, (T, 1), 0.5)
        case "mixed units":
            return X * 10 ** generator.uniform(-2, 2, N)
    raise ValueError(condition)


def unrelated(condition, seed, T=1000, N=6):
    """Series that follow only their own past."""
    generator = np.random.default_rng([seed, 1])
    return behind(condition, autoregressive(generator, (T, N), 0.5 * (seed % 2)), generator)


def related(condition, seed, N=20, T=1000, lags=1):
    """Return the data and the simulation behind them, whose W has 2N edges."""
    generator = np.random.default_rng([seed, 2])
    drawn = {
        "signed": {"signed": True},
        "Student noise": {"noise": "student"},
        "unequal noise": {"noise_scale": (0.5, 2.0)},
    }
    truth = cd.simulate(N, T, lags, edges=2 * N, seed=seed, **drawn.get(condition, {}))
    if condition == "clean" or condition in drawn:
        return truth.data, truth
    if condition == "a hidden cause":
        push = generator.normal(size=(T, 1)) * generator.uniform(0.5, 1, N)
        return driven(truth, generator.normal(size=(T, N)) + push), truth
    return behind(condition, truth.data, generator), truth


def f1(found, true):
    found, true = found != 0, true != 0
    return 2 * (found & true).sum() / (found.sum() + true.sum())


def crossing(graph):
    """Count the edges between different series."""
    return np.count_nonzero(graph.W) + np.count_nonzero(graph.A * (1 - np.eye(len(graph.W))))
