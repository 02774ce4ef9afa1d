import numpy as np
import pytest
import statsmodels.api as sm

import cvxdag as cd
from cvxdag.core.dag import stack
from cvxdag.inference.pruning.thresholds import (
    LOWEST_THRESHOLD,
    lenient_threshold,
    strict_threshold,
)

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


def test_the_graph_is_least_squares_on_its_edges():
    X = cd.simulate(8, 600, 1, seed=3).data + 10 * np.arange(8)
    graph, Z = cd.learn(X, 1).graph, np.hstack([X[1:], X[:-1]])
    B, errors = stack(graph.W, graph.A), stack(graph.W_error, graph.A_error)
    assert np.count_nonzero(B) > 10
    for j in range(8):
        causes = np.flatnonzero(B[j])
        fit = sm.OLS(X[1:, j], np.column_stack([np.ones(600), Z[:, causes]])).fit()
        assert [graph.intercept[j], *B[j, causes]] == pytest.approx(fit.params)
        assert errors[j, causes] == pytest.approx(fit.bse[1:])
        assert graph.noise[j] ** 2 == pytest.approx(fit.scale)


def test_independent_series_seldom_get_an_edge():
    rng = np.random.default_rng(0)
    counts = [len(cd.learn(rng.normal(size=(1000, 6)), 2).edges()) for _ in range(30)]
    assert sum(counts) <= 3


def test_a_weak_edge_is_reported_once_there_are_rows_enough_to_see_it():
    X = np.random.default_rng(0).normal(size=(100_000, 2))
    X[1:, 1] += 0.03 * X[:-1, 0]
    assert cd.learn(X[:300], 1).edges().empty
    assert cd.learn(X, 1).edges()[["cause", "effect", "lag"]].values.tolist() == [["x0", "x1", 1]]


def test_pruning_keeps_the_weights_above_the_threshold():
    result = cd.learn(cd.simulate(8, 2000, 1).data, 1)
    assert np.array_equal(result.prune(0.2).W != 0, result.W > 0.2)
    assert np.count_nonzero(result.prune(0.2).W) < np.count_nonzero(result.graph.W)


def test_fewer_rows_than_regressors_give_finite_estimates():
    graph = cd.learn(cd.simulate(20, 15, 2).data, 2).graph
    assert np.isfinite(graph.edges()[["weight", "std_error", "t"]]).all(axis=None)
    assert (graph.noise > 0).all()


def test_the_threshold_is_lowered_for_a_crowd_of_near_misses_and_not_for_chance():
    rng = np.random.default_rng(0)
    chance = np.maximum(rng.normal(size=1000), 0) ** 2
    crowd = np.concatenate([chance[200:], rng.normal(3, 1, 200) ** 2])
    assert lenient_threshold(chance[chance > LOWEST_THRESHOLD], 1000, 100, signed=False) == np.inf
    assert lenient_threshold(
        crowd[crowd > LOWEST_THRESHOLD], 1000, 100, signed=False
    ) < strict_threshold(200, 1000, 100)


def test_a_crowded_fit_to_short_noise_does_not_lower_the_threshold():
    noises = np.random.default_rng(0).normal(size=(9, 50, 25))
    options = {"signed": True, "lambda_w": 0.05, "lambda_a": 0.05}
    fits = [cd.learn(X, 2, backend=cd.Multipliers(effort=0), **options) for X in noises]
    assert np.median([len(fit.edges()) for fit in fits]) == 0
