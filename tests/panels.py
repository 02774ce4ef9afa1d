"""Simulated people who share a graph, and short panels."""

import numpy as np

import cvxdag as cd


def people(K=20, T=100, N=10, *, vary=0.5, noise=4.0, flipped=0.0, seed=0):
    """Return K recordings, and the weights (K, 2, N, N) of each at the lags 0 and 1.

    Weights vary by ± `vary` of their size, and noise by a factor of `noise`. A share `flipped` of
    the edges changes its sign in the second half of the people.
    """
    rng, truth = np.random.default_rng(seed), cd.simulate(N, 10, 1, edges=N, seed=seed)
    shared = np.array([truth.W != 0, (rng.random((N, N)) < 1 / N) | np.eye(N, dtype=bool)])
    usual = shared * rng.uniform(0.25, 0.45, shared.shape)
    signs = np.where((rng.random(shared.shape) < flipped) & ~np.eye(N, dtype=bool), -1.0, 1.0)
    recordings, weights = [], []
    for k in range(K):
        own = usual * rng.uniform(1 - vary, 1 + vary, shared.shape) * (signs if k >= K / 2 else 1)
        total = np.linalg.inv(np.eye(N) - own[0])
        own[1] *= min(1.0, 0.9 / np.abs(np.linalg.eigvals(own[1] @ total)).max())
        X = rng.normal(size=(T + 30, N)) * noise ** rng.uniform(-0.5, 0.5, N)
        for t in range(1, len(X)):
            X[t] = (X[t] + X[t - 1] @ own[1]) @ total
        recordings.append(X[30:] + 3 * rng.normal(size=N) * (noise > 1))
        weights.append(own)
    return recordings, np.array(weights)


def waves(count, K=400, own=0.5, seed=0):
    """Return K people with `count` rows. Each series follows itself, and x0 moves x1 by 0.3."""
    rng, A = np.random.default_rng(seed), own * np.eye(3)
    A[0, 1] = 0.3
    X = rng.normal(size=(K, count + 30, 3))
    for t in range(1, count + 30):
        X[:, t] += X[:, t - 1] @ A
    return list(X[:, 30:] + 2 * rng.normal(size=(K, 1, 3)))


def link_f1(graph, weights):
    """Return the F1 of the links between different series. An undecided edge may be turned."""
    N = len(graph.W)
    true = weights.any(axis=(0, 1)) & ~np.eye(N, dtype=bool)
    W = graph.W != 0
    if graph.undecided is not None:
        turned = graph.undecided & W & weights[0, 0].T.astype(bool)
        W = (W & ~turned) | turned.T
    found = (W | graph.A.any(axis=0)) & ~np.eye(N, dtype=bool)
    return 2 * (found & true).sum() / (found.sum() + true.sum())
