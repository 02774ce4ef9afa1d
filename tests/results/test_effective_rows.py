"""A score with weights on rows has fewer rows than the data, also once it is saved."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm

import cvxdag as cd

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


def sliced(X, rows, *constraints):
    problem = cd.Problem(
        X,
        lags=0,
        objective=cd.Score(lambda m: cp.sum_squares(m.residual[:rows]) / (2 * rows))
        + cd.L1(w=0.01),
        constraints=list(constraints),
    )
    return problem.solve()


def test_intervals_and_a_loaded_prune_count_the_rows_of_the_slice(tmp_path):
    X = np.random.default_rng(0).normal(size=(2000, 2))
    X[:, 1] += 2 * X[:, 0]
    result = sliced(X, 30)
    result.save(tmp_path / "fit")
    loaded = cd.load(tmp_path / "fit")
    regression = sm.OLS(X[:30, 1], sm.add_constant(X[:30, 0])).fit()
    for one in (result, loaded):
        (edge,) = one.edges(level=0.9).itertuples()
        assert (edge.lower, edge.upper) == pytest.approx(regression.conf_int(0.1)[1], rel=1e-4)
        assert one.prune(0).W_error[0, 1] == pytest.approx(regression.bse[1], rel=1e-4)


def test_chance_correlations_in_a_slice_are_no_negative_effects():
    for seed in range(3):
        X = np.random.default_rng(seed).normal(size=(3000, 6))
        result = sliced(X, 40, cd.NonNegative())
        assert not [text for text in result.warnings if "negative" in text]


def test_prune_warns_of_weights_that_the_score_does_not_determine():
    X = np.random.default_rng(0).normal(size=(300, 3))
    X[:, 1] = X[:, 0]
    X[:, 2] += X[:, 0]
    objective = cd.LeastSquares() + cd.Penalty(lambda m: 0.1 * cp.sum_squares(m.W))
    result = cd.Problem(X, lags=0, objective=objective, constraints=[cd.OnlyEffect("x2")]).solve()
    with pytest.warns(cd.FitWarning, match="determine"):
        assert np.isnan(result.prune(0).W_error).any()
    with warnings.catch_warnings(action="error"):
        result.prune(100)
