import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

import cvxdag as cd
from tests.weighted_scores import SCORES, coverage, false_edges

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


def fitted(X, score, lags=0, l1=0.01):
    tiers = cd.Tiers(*([j] for j in range(X.shape[1])))
    problem = cd.Problem(X, lags, objective=score + cd.L1(l1, l1), constraints=[tiers])
    return problem.solve("multipliers")


def likelihood(atom, weights=1.0):
    def expression(m):
        cells = atom(m.prediction) - cp.multiply(m.data, m.prediction)
        return cp.sum(cp.multiply(weights, cells)) / m.T

    return cd.Score(expression)


def chain(T, seed=0):
    return np.random.default_rng(seed).normal(size=(T, 3)) @ np.triu(np.ones((3, 3))) + 50


FIRST = 1.0 * (np.arange(600) < 150)


@pytest.mark.parametrize(
    "score",
    [
        cd.WeightedLeastSquares(rows=FIRST),
        cd.WeightedLeastSquares(cells=np.tile(FIRST[:, None], 3)),
        cd.Score(lambda m: cp.sum_squares(m.residual[:150]) / 300),
        cd.Score(lambda m: cp.sum(cp.huber(m.residual[:150], 1e3)) / 300),
        cd.Score(lambda m: cp.quad_over_lin(m.residual[:150], 300 + 0 * m.W[0, 0])),
    ],
    ids=["rows", "cells", "squares", "huber", "not compiled"],
)
def test_a_slice_of_rows_has_the_errors_of_those_rows_alone(score):
    X = chain(600) * [1, 30, 0.5]
    X[150:] *= 3
    graph = fitted(X, score).graph
    assert np.array_equal(graph.W != 0, np.eye(3, k=1))
    for j in (1, 2):
        theirs = sm.OLS(X[:150, j], sm.add_constant(X[:150, j - 1])).fit()
        assert graph.W_error[j - 1, j] == pytest.approx(theirs.bse[1], rel=0.01)


def test_the_norm_of_a_slice_has_nearly_the_errors_of_its_square():
    norms = cd.Score(lambda m: cp.sum(cp.norm(m.residual[:500], axis=0)) / 22)
    X = chain(1500)[:, :2]
    ours, plain = fitted(X, norms).graph, fitted(X[:500], cd.LeastSquares()).graph
    assert ours.W_error == pytest.approx(plain.W_error, rel=0.05)


@pytest.mark.parametrize("precisions", [True, False])
def test_weights_that_follow_the_cause_get_the_true_error(precisions):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    w = 0.1 + x**2
    variances = 1 / w if precisions else np.ones(len(x))
    X = np.column_stack([x, x + np.sqrt(variances) * rng.normal(size=len(x))])
    true = np.sqrt(np.sum(w**2 * variances * x**2)) / np.sum(w * x**2)
    graph = fitted(X, cd.WeightedLeastSquares(rows=w)).graph
    assert graph.W_error[0, 1] == pytest.approx(true, rel=0.03)


@pytest.mark.parametrize("rows", [3000, 1000])
@pytest.mark.parametrize("atom", [cp.logistic, cp.exp])
def test_a_likelihood_has_the_errors_of_statsmodels(atom, rows):
    rng = np.random.default_rng(0)
    if atom is cp.exp:
        x, family = rng.poisson(2, 3000), sm.families.Poisson()
        y = rng.poisson(np.exp(0.5 * x - 1))
    else:
        x, family = rng.random(3000) < 0.2, sm.families.Binomial()
        y = rng.random(3000) < special.expit(2.5 * x - 2.5)
    X, used = np.column_stack([x, y]).astype(float), np.arange(3000)[:, None] < rows
    graph = fitted(X, likelihood(atom, np.tile(1.0 * used, 2))).graph
    theirs = sm.GLM(X[:rows, 1], sm.add_constant(X[:rows, 0]), family).fit()
    assert graph.W[0, 1] == pytest.approx(theirs.params[1], rel=1e-3)
    assert graph.W_error[0, 1] == pytest.approx(theirs.bse[1], rel=0.06)


def test_a_quantile_has_its_asymptotic_error():
    score = cd.Score(lambda m: cp.sum(cp.maximum(0.75 * m.residual, -0.25 * m.residual)) / m.T)
    density = np.exp(-(special.ndtri(0.75) ** 2) / 2) / np.sqrt(2 * np.pi)
    true = np.sqrt(0.75 * 0.25 / 3000) / density
    assert fitted(chain(3000)[:, :2], score).graph.W_error[0, 1] == pytest.approx(true, rel=0.15)


def test_a_score_may_give_its_own_noise_spread():
    class Doubtful(cd.LeastSquares):
        def noise_spread(self, residual):
            return 2 * residual.std(axis=0)

    plain, own = (fitted(chain(500), score).graph for score in (cd.LeastSquares(), Doubtful()))
    assert own.W_error == pytest.approx(2 * plain.W_error)


@pytest.mark.parametrize("name", ["forgetting", "slice", "uneven rows"])
def test_weighted_noise_seldom_gets_an_edge_and_intervals_cover(name):
    assert false_edges(SCORES[name], draws=6) <= 2
    assert 0.7 < coverage(SCORES[name], draws=12, level=0.8) < 0.9
