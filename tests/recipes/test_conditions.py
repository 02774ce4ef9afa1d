"""`learn` names each condition that calls for another option, and that option cures it."""

import numpy as np
import pytest

import cvxdag as cd
from tests import conditions
from tests.series import fit


def finding(result, code):
    (found,) = (text for text in result.warnings if text.code == code)
    return found


@pytest.mark.parametrize(
    ("condition", "code"),
    [
        ("subject levels", "levels"),
        ("a cycle", "season"),
        ("a shift", "shift"),
        ("shared volatility", "changing variance"),
    ],
)
def test_the_remedy_removes_the_false_edges(condition, code):
    data = conditions.unrelated(condition, 0)
    first = fit(data)
    second = fit(data, **finding(first, code).options)
    assert conditions.crossing(second.graph) == 0 < conditions.crossing(first.graph)
    assert "cvxdag discover FILE" in first.settings["next"]


@pytest.mark.parametrize(
    ("condition", "code"), [("unequal noise", "unequal noise"), ("a hidden cause", "hidden cause")]
)
def test_the_remedy_mends_the_graph(condition, code):
    data, truth = conditions.related(condition, 0)
    first = fit(data)
    second = fit(data, **finding(first, code).options)
    assert conditions.f1(first.graph.W, truth.W) < 0.8 < conditions.f1(second.graph.W, truth.W)


def test_clean_data_get_no_advice():
    result = fit(conditions.related("clean", 0)[0])
    assert not result.warnings and "next" not in result.settings


def test_volatility_that_is_mild_in_the_first_rows_is_still_found():
    rng = np.random.default_rng(0)
    swing = np.where(np.arange(4000) < 1000, 0.35, 1.0) * np.repeat(rng.normal(size=200), 20)
    x, noise = rng.normal(size=(2, 4000)) * np.exp(swing)
    with pytest.warns(cd.FitWarning, match="changing variance"):
        cd.learn({"x": x, "y": 0.3 * x + noise}, lags=0)
