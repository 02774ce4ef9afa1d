"""Prices and limits on edges beside a smooth score, held against all supports."""

import itertools
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special

import cvxdag as cd

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
T = 300
# Each score as a term, and as the value and slope of a cell, given its data and its prediction.
SCORES = {
    "huber": (cd.Huber(1.0), lambda y, p: (special.huber(1, y - p), np.clip(p - y, -1, 1))),
    "logistic": (
        cd.Score(
            lambda m: cp.sum(cp.logistic(m.prediction) - cp.multiply(m.data, m.prediction)) / T
        ),
        lambda y, p: (np.logaddexp(0, p) - y * p, special.expit(p) - y),
    ),
}


@cache
def enumerated(name, N, P, seed):
    """Return data, every acyclic support (n, target, lag, cause), and the least score of each."""
    generator, X = np.random.default_rng(seed), np.zeros((T + P, N))
    W, A = np.triu(generator.uniform(-1, 1, (N, N)), 1), generator.uniform(-0.3, 0.3, (N, N)) * P
    for t, j in itertools.product(range(T + P), range(N)):
        drive = X[t] @ W[:, j] + X[t - 1] @ A[:, j]
        binary = generator.random() < special.expit(3 * drive)
        X[t, j] = binary if name == "logistic" else drive + generator.standard_t(3)
    Z, masks, costs = np.hstack([X[P - lag : T + P - lag] for lag in range(P + 1)]), [], []

    def least(j, mask):
        def score(x):
            value, slope = SCORES[name][1](Z[:, j], used @ x)
            return value.mean(), slope @ used / T

        used = np.c_[Z[:, mask], np.ones(T)]
        return optimize.minimize(score, np.zeros(used.shape[1]), jac=True, tol=1e-7).fun

    every = np.array(list(itertools.product([False, True], repeat=Z.shape[1])))
    for j in range(N):
        masks.append(every[~every[:, j]])
        costs.append([least(j, mask) for mask in masks[-1]])
    picks = np.indices([len(masks[0])] * N).reshape(N, -1).T
    supports = np.array(masks)[np.arange(N), picks].reshape(-1, N, P + 1, N)
    acyclic = ~np.linalg.matrix_power(supports[:, :, 0].astype(int), N).any(axis=(1, 2))
    return X, supports[acyclic], np.array(costs)[np.arange(N), picks].sum(axis=1)[acyclic]


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize(("N", "P", "seed"), [(3, 1, 0), (4, 0, 2)])
@pytest.mark.parametrize("terms", ["price", "causes", "effects", "forbidden"])
def test_the_search_finds_the_best_of_all_supports(name, N, P, seed, terms):
    X, supports, scores = enumerated(name, N, P, seed)
    links = supports.any(axis=2) & ~np.eye(N, dtype=bool)
    constraints, kept = {
        "price": ([], slice(None)),
        "causes": ([cd.MaxCauses(1)], links.sum(axis=2).max(axis=1) <= 1),
        "effects": ([cd.MaxEffects(1)], links.sum(axis=1).max(axis=1) <= 1),
        "forbidden": ([cd.Forbid(0, 1)], ~links[:, 1, 0]),
    }[terms]
    objective = SCORES[name][0] + cd.EdgeCount(0.01, 0.01)
    result = cd.Problem(X, P, objective=objective, constraints=constraints).solve()
    assert result.certificate.feasible and result.stopped is None
    best = (scores + 0.01 * supports.sum(axis=(1, 2, 3)))[kept].min()
    assert result.objective == pytest.approx(best, abs=1e-7)


def test_limits_and_required_edges_hold_when_the_time_runs_out():
    X = cd.simulate(12, 300, 1, seed=0).data
    limits = [cd.MaxCauses(2), cd.MaxEffects(2), cd.Require(3, 4)]
    result = cd.Problem(X, 1, objective=cd.Huber(), constraints=limits).solve(time_limit=1e-3)
    W, A = result.certificate.W, result.certificate.A
    links = ((W != 0) | (A[0] != 0)) & ~np.eye(12, dtype=bool)
    assert result.stopped == "time limit" and W[3, 4] != 0
    assert links.sum(axis=0).max() <= 2 and links.sum(axis=1).max() <= 2
