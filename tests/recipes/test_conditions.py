"""`learn` names each condition that calls for another option, and that option cures it."""

import pytest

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
