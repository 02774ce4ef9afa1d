import json
import math
import signal

import numpy as np
import pytest

import cvxdag as cd
from tests.series import fit, noise, process, warning, weights

EFFECTS = {("x", "y", 0): 0.7, ("y", "z", 2): 0.5}


@pytest.fixture(scope="module")
def data():
    return process(EFFECTS, 503, "xyz")


def regress(rows, effect, cause):
    """Return the residuals of all windows under a line that was fitted to some of them."""
    return effect - np.polyval(np.polyfit(cause[rows], effect[rows], 1), cause)


def true_residuals(data, reach, rows):
    x, y, z = data.to_numpy()[reach:].T
    past = data["y"].to_numpy()[reach - 2 : -2]
    return np.array([x - x[rows].mean(), regress(rows, y, x), regress(rows, z, past)])


def test_lag_scores_are_the_extended_bic_on_the_same_rows(data):
    scores = fit(data, "auto", max_lags=3).settings["lag_scores"]
    # The noise is equal, so one variance serves the three series.
    deviance = 1500 * (np.log(np.mean(true_residuals(data, 3, slice(None)) ** 2)) + 1)
    expected = deviance + 3 * math.log(500) + 2 * math.log(3) + 2 * math.log(9)
    assert scores[2] == {"lags": 2, "score": pytest.approx(expected)}


def test_cross_validation_scores_later_rows_by_earlier_ones(data):
    path = fit(data[:502], 2, select="cv").settings["penalty_path"]
    expected = sum(
        100 * np.log(np.mean(true_residuals(data[:502], 2, slice(n))[:, n : n + 100] ** 2, 1)).sum()
        for n in (100, 200, 300, 400)
    )
    assert pytest.approx(expected) in [point["score"] for point in path]


@pytest.mark.parametrize("score", ["least-squares", "unit-free", "huber"])
@pytest.mark.parametrize("select", ["ebic", "cv"])
def test_the_final_fit_is_a_direct_fit_at_the_best_point(data, select, score):
    result = fit(data, "auto", max_lags=3, select=select, score=score)
    path = json.loads(json.dumps(result.settings))["penalty_path"]
    (chosen,) = [point for point in path if point["chosen"]]
    assert chosen["score"] == pytest.approx(min(point["score"] for point in path), abs=1e-3)
    assert result.settings["criterion"] == select and ("y", "z", 2) in weights(result)
    direct = fit(data, 2, lambda_w=chosen["lambda_w"], lambda_a=chosen["lambda_a"], score=score)
    assert result.objective == direct.objective and result.edges().equals(direct.edges())


@pytest.mark.parametrize("name", ["lambda_w", "lambda_a"])
def test_a_given_penalty_stays(data, name):
    settings = fit(data, 2, select="cv", **{name: 0.123}).settings
    assert (
        [point[name] for point in settings["penalty_path"]] == [settings[name]] * 6 == [0.123] * 6
    )


def test_workers_and_units_change_nothing(data):
    one, two = (fit(data, "auto", select="ebic", n_jobs=n).settings for n in (1, 2))
    assert one == two
    small = fit(data * 1e-6, "auto", select="ebic").settings
    assert small["lags"] == 2 and small["lambda_w"] == pytest.approx(one["lambda_w"] * 1e-12)


def test_a_constraint_on_a_lag_sets_the_fewest_lags(data):
    result = fit(data, "auto", max_lags=4, constraints=cd.Require("z", "x", 3))
    assert [entry["lags"] for entry in result.settings["lag_scores"]] == [3, 4]
    with pytest.raises(cd.FormulationError, match="no series is named 'q'"):
        cd.learn(data, "auto", constraints=cd.Forbid("q", "x"))


@pytest.mark.parametrize("select", ["ebic", "cv"])
@pytest.mark.parametrize("intercept", [True, False])
def test_awkward_shapes(select, intercept):
    late = noise(100).assign(late=lambda d: d.x * (d.index > 70) * d.y)
    short = [noise(4, seed=seed) for seed in range(20)]
    for data in [noise(60, "x"), noise(32, "abcdefghijklmnop"), short, late]:
        result = fit(data, "auto", select=select, intercept=intercept)
        assert np.isfinite([point["score"] for point in result.settings["penalty_path"]]).all()


def test_cross_validation_needs_rows():
    with pytest.raises(cd.InputError, match="25 complete windows"):
        cd.learn(noise(20), select="cv")


def test_a_time_limit_ends_the_selection(data):
    result = fit(data, "auto", select="cv", time_limit=1e-6)
    assert result.stopped == "time limit" and warning(result, "selection was cut short")
    assert len(result.settings["lag_scores"]) == 1 and result.settings["time_limit"] == 1e-6


def test_ctrl_c_ends_the_selection_with_a_graph(data, monkeypatch):
    calls, solve = [], cd.Multipliers.solve

    def interrupted(self, problem, run):
        calls.append(problem.P)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return solve(self, problem, run)

    monkeypatch.setattr(cd.Multipliers, "solve", interrupted)
    result = fit(data, "auto", select="ebic", n_jobs=1)
    assert result.stopped == "interrupt" and warning(result, "selection was cut short (interrupt)")
    assert max(calls) == 2 and ("x", "y", 0) in weights(result)
