import subprocess
import sys

import numpy as np
import pytest

import cvxdag as cd
from tests.series import fit, process, weights

EFFECTS = {("x", "y", 0): 0.7, ("y", "z", 1): 0.5}


@pytest.fixture(scope="module")
def data():
    return process(EFFECTS, 400, "xyz")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        *(({"lags": bad}, "lags") for bad in [-1, 1.5, True, "two", None, [1]]),
        *(({"lambda_w": bad}, "lambda_w") for bad in [-1, np.nan, np.inf, "0.1", True, [0.1]]),
        ({"lambda_a": -0.1}, "lambda_a"),
        ({"signed": "yes"}, "signed"),
        ({"score": "l2"}, "score"),
        ({"constraints": ["x -> y"]}, "constraints"),
        ({"constraints": cd.L1()}, "constraints"),
        ({"intercept": "no"}, "intercept"),
        ({"certify": "yes"}, "certify"),
        ({"backend": "fast"}, "no backend"),
        ({"backend": cd.Multipliers}, "instance"),
        ({"time_limit": 0}, "time_limit"),
        ({"seed": -1}, "seed"),
        ({"max_lags": 3}, "max_lags"),
        ({"lags": "auto", "max_lags": 0}, "max_lags"),
        ({"select": "aic"}, "select"),
        ({"select": "cv", "lambda_w": 0.1, "lambda_a": 0.1}, "nothing to choose"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"diference": True}, "difference"),
        ({"standardise": True}, "Did you mean 'standardize'"),
        ({"lamda_w": 1}, "Did you mean 'lambda_w'"),
    ],
)
def test_impossible_settings_are_refused_before_the_data_are_read(settings, cause, tmp_path):
    with pytest.raises(ValueError, match=cause) as caught:
        cd.learn(tmp_path / "absent.csv", **settings)
    assert "absent.csv" not in str(caught.value)


def test_the_objective_is_the_papers_with_the_penalties_as_given(data):
    result = fit(data, lambda_w=0.07, lambda_a=0.11, intercept=False)
    X, Y = data.to_numpy()[1:], data.to_numpy()[:-1]
    loss = np.sum((X - X @ result.W - Y @ result.A[0]) ** 2) / (2 * len(X))
    assert result.objective == pytest.approx(loss + 0.07 * result.W.sum() + 0.11 * result.A.sum())
    assert (result.settings["lambda_w"], result.settings["lambda_a"]) == (0.07, 0.11)


def test_default_penalties_follow_the_noise_variance(data):
    settings = fit(3 * data, lambda_w=0).settings
    assert settings["lambda_w"] == 0
    assert settings["lambda_a"] == pytest.approx(9 * np.sqrt(np.log(3) / 399), rel=0.15)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
@pytest.mark.parametrize("score", ["least-squares", "unit-free", "huber", "absolute"])
def test_each_score_finds_the_graph_in_any_unit(data, score, unit):
    result = fit(data * unit, score=score, constraints=cd.Forbid("y", "x", 0))
    assert weights(result) == pytest.approx(EFFECTS, abs=0.15)


@pytest.mark.parametrize(("signed", "lags"), [(False, set()), ("lags", {1}), (True, {0, 1})])
def test_signed_frees_the_blocks_it_names(signed, lags):
    data = process({("x", "y", 0): -0.7, ("z", "z", 1): -0.5}, 400, "xyz")
    assert {lag for (*_, lag), w in weights(fit(data, signed=signed)).items() if w < 0} == lags


def test_formulate_states_the_problem_that_learn_solves(data):
    settings = {"signed": "lags", "standardize": True, "exclude": "z", "lambda_a": 0.2}
    result, problem = fit(data, 2, **settings), cd.formulate(data, 2, **settings)
    assert problem.names == ("x", "y")
    assert repr(problem) == repr(result.problem)
    assert problem.certify(result.W, result.A).objective == pytest.approx(result.objective)


def test_certify_adds_a_bound(data):
    assert fit(data).lower_bound == -np.inf
    assert fit(data, certify=True).certificate.verify()


def test_an_array_needs_no_heavy_library():
    code = (
        "import sys, cvxdag as cd; cd.learn(cd.simulate(4, 200, 1).data, backend='multipliers');"
        "print({'cvxpy', 'pandas', 'matplotlib', 'scipy.stats', 'joblib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
