"""The baselines must be right, or beating them shows nothing."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import approx_fprime

from cvxdag.simulation import simulate
from tests.benchmarks import peers
from tests.benchmarks.dynotears import acyclicity, dynotears, lagrangian


def test_acyclicity_of_a_two_cycle_has_a_closed_form():
    assert acyclicity(np.array([[0, 0.5], [-0.8, 0]]))[0] == pytest.approx(2 * np.cosh(0.4) - 2)


def test_the_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    rows, parts = rng.normal(size=(30, 6)), rng.uniform(0, 0.6, 36)
    arguments = (rows.T @ rows / 30, rng.uniform(size=(6, 3)), 0.7, 3.0)
    numeric = approx_fprime(parts, lambda x: lagrangian(x, *arguments)[0], 1e-7)
    np.testing.assert_allclose(lagrangian(parts, *arguments)[1], numeric, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_best_of_all_orderings_on_an_easy_problem(seed):
    data = simulate(3, 2000, 1, weights=(0.5, 0.9), signed=True, seed=seed).data
    X, Y = data[1:], data[:-1]
    root = np.linalg.qr(np.hstack([X, Y]) / np.sqrt(len(X)), mode="r")
    W, A = cp.Variable((3, 3)), cp.Variable((3, 3))
    loss = 0.5 * cp.sum_squares(root[:, :3] - root @ cp.vstack([W, A]))
    objective = cp.Minimize(loss + 0.02 * cp.sum(cp.abs(W)) + 0.05 * cp.sum(cp.abs(A)))
    answers = []
    for place in map(np.array, itertools.permutations(range(3))):
        value = cp.Problem(objective, [W[place[:, None] >= place] == 0]).solve(cp.CLARABEL)
        answers.append((value, W.value, A.value))
    _, best_W, best_A = min(answers, key=lambda answer: answer[0])

    found_W, found_A = dynotears(data, 1, 0.02, 0.05)
    assert acyclicity(found_W)[0] <= 1e-8
    np.testing.assert_allclose(found_W, best_W, atol=0.02)
    np.testing.assert_allclose(found_A[0], best_A, atol=0.02)


@pytest.mark.parametrize(
    ("method", "lags"),
    [(m, 2) for m in (peers.DYNOTEARS_OURS, peers.SORT, peers.LINGAM, peers.PCMCI)]
    + [(m, 0) for m in (peers.SORT, peers.LINGAM, peers.PCMCI, peers.DAGMA, peers.FLOP)],
    ids=lambda value: getattr(value, "name", value),
)
def test_every_adapter_puts_the_cause_first(method, lags):
    if not method.installed:
        pytest.skip(f"{method.package} is not installed")
    # A collider with uniform noise, which each of the methods can orient.
    W, A = np.zeros((3, 3)), np.zeros((lags, 3, 3))
    W[0, 1], W[2, 1] = 0.8, 0.6
    data = np.random.default_rng(0).uniform(-2, 2, (1500, 3))
    if lags:
        A[1, 2, 0] = 0.5
        data[2:, 0] += 0.5 * data[:-2, 2]
    data[:, 1] += data @ W[:, 1]
    with warnings.catch_warnings(action="ignore"):
        estimate = method.fit(data, lags)
    np.testing.assert_allclose(estimate.W, W, atol=0.15)
    np.testing.assert_allclose(estimate.A, A, atol=0.1)
