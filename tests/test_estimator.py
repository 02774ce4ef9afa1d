import importlib
import pickle
import sys

import numpy as np
import pytest

import cvxdag as cd
from tests import conditions
from tests.series import process

pytest.importorskip("sklearn")
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
X = process({("x", "x", 2): 0.8, ("x", "y", 0): 0.9}, 1500) + 5


@pytest.mark.parametrize("standardize", [False, True])
def test_predictions_use_only_the_past(standardize):
    model = cd.DagRegressor(2, standardize=standardize, constraints=[cd.Tiers("x", "y")]).fit(X)
    expected = 5 + 0.8 * (X[["x"]].to_numpy()[:-2] - 5) * [1, 0.9]
    assert np.abs(model.predict(X)[2:] - expected).mean() < 0.1
    assert model.predict(X)[100] == pytest.approx(model.result_.forecast(1, X[:100]).iloc[0])
    # x has the variance 1/0.36, and y has 0.81 times that plus 1.
    assert model.score(X) == pytest.approx((0.64 + 0.81 * 0.64 / 1.17) / 2, abs=0.06)


def test_predictions_follow_the_past_of_hidden_causes():
    data = conditions.unrelated("an added cause", 0, N=8)
    model = cd.DagRegressor(hidden=1, hidden_in="observations", errors="robust").fit(data)
    assert model.result_.settings["errors"] == "robust" and conditions.crossing(model.graph_) == 0
    assert model.predict(data)[100] == pytest.approx(model.result_.forecast(1, data[:100]).iloc[0])


def test_clone_pickle_and_names():
    model = cd.DagRegressor(2, loss="unit-free", constraints=[cd.Forbid("y", "x")]).fit(X)
    assert list(model.feature_names_in_) == ["x", "y"] and model.A_.shape == (2, 2, 2)
    assert (clone(model).fit(X).W_ == model.W_).all() and model.W_[0, 1] > 0.8
    assert pickle.loads(pickle.dumps(model)).score(X) == model.score(X)
    with pytest.raises(NotFittedError):
        clone(model).predict(X)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(X[["y", "x"]])
    assert (clone(model).fit(X, X["y"]).W_ == model.W_).all()


NOT_SUPERVISED = dict.fromkeys(
    ["check_regressors_train", "check_regressor_multioutput", "check_supervised_y_no_nan"],
    "it predicts the columns of X, and ignores y",
)


@parametrize_with_checks([cd.DagRegressor()], expected_failed_checks=lambda _: NOT_SUPERVISED)
def test_the_common_checks_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("scoring", "y"), [(None, None), ("r2", X - 5)])
def test_a_grid_search_over_a_pipeline_finds_the_lags(scoring, y):
    pipeline = make_pipeline(StandardScaler(with_std=False), cd.DagRegressor())
    grid = {"dagregressor__lags": [0, 1, 2]}
    search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(3), scoring=scoring).fit(X, y)
    assert search.best_params_ == {"dagregressor__lags": 2} and search.best_score_ > 0.4


def test_missing_cells_are_left_out_of_the_score():
    holed = X.copy()
    holed.iloc[[0, -1], 0] = np.nan
    model = cd.DagRegressor(2).fit(holed)
    assert model.score(holed) == model.score(X[1:-1]) and np.isfinite(model.predict(holed)).all()


def test_without_scikit_learn_the_remedy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "cvxdag.estimator", raising=False)
    with pytest.raises(ImportError, match="pip install -U scikit-learn"):
        importlib.import_module("cvxdag.estimator")
