"""`penalty="count"` and the limits, in every recipe and command that states a formulation."""

import importlib

import numpy as np
import pytest

import cvxdag as cd
from cvxdag.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


@pytest.fixture(scope="module")
def sim():
    return cd.simulate(N=6, T=3000, lags=1, edges=7, weights=(0.4, 0.8), seed=3)


@pytest.fixture
def file(sim, tmp_path):
    np.save(tmp_path / "data.npy", sim.data)
    return str(tmp_path / "data.npy")


def links(graph):
    return ((graph.W != 0) | graph.A.any(axis=0)) & ~np.eye(len(graph.W), dtype=bool)


def test_the_lambdas_are_the_prices(sim):
    result = cd.learn(sim.data, 1, penalty="count", lambda_w=0.01, lambda_a=0.002, intercept=False)
    residual = sim.data[1:] - sim.data[1:] @ result.W - sim.data[:-1] @ result.A[0]
    paid = 0.01 * np.count_nonzero(result.W) + 0.002 * np.count_nonzero(result.A)
    assert result.objective == pytest.approx((residual**2).sum() / (2 * len(residual)) + paid)
    assert result.status == "optimal" and result.settings["penalty"] == "count"


@pytest.mark.parametrize("score", ["least-squares", "unit-free"])
def test_the_settings_state_the_same_problem_again(sim, score, tmp_path):
    result = cd.learn(sim.data, 1, penalty="count", score=score)
    result.save(tmp_path / "saved.cvxdag")
    loaded = cd.load(tmp_path / "saved.cvxdag")
    stated = {name: loaded.settings[name] for name in ["penalty", "score", "lambda_w", "lambda_a"]}
    assert cd.formulate(sim.data, 1, **stated).solve().objective == pytest.approx(result.objective)
    assert loaded.certificate.verify()


@pytest.mark.parametrize("options", [{"lags": "auto"}, {"select": "ebic"}, {"select": "cv"}])
def test_a_selection_finds_the_true_edges(sim, options):
    result = cd.learn(sim.data, penalty="count", **options)
    assert result.lags == 1 and "EdgeCount" in result.settings["objective"]
    np.testing.assert_array_equal(result.graph.W != 0, sim.W != 0)


def test_huber_counts_the_true_edges(sim):
    result = cd.learn(sim.data[:1000], 1, penalty="count", score="huber")
    np.testing.assert_array_equal(result.graph.W != 0, sim.W != 0)


def test_a_hidden_cause_leaves_no_edges():
    generator = np.random.default_rng(0)
    data = generator.normal(size=(2000, 8)) + generator.normal(size=(2000, 1))
    assert np.count_nonzero(cd.learn(data, 0, penalty="count").graph.W) > 10
    assert np.count_nonzero(cd.learn(data, 0, penalty="count", hidden=1).graph.W) <= 1


def test_the_bootstrap_keeps_default_prices(sim, monkeypatch):
    result = cd.Problem(sim.data, 1, objective=cd.LeastSquares() + 2 * cd.EdgeCount()).solve()
    module, seen = importlib.import_module("cvxdag.recipes.bootstrap"), []
    fit = module.low_effort_fit
    monkeypatch.setattr(module, "low_effort_fit", lambda p, run: seen.append(p) or fit(p, run))
    cd.bootstrap(result, 3, n_jobs=1)
    assert len(seen) == 3
    for draw in seen:
        np.testing.assert_allclose(draw.graph_form.prices, result.problem.graph_form.prices)


def test_a_path_of_prices_ends_with_no_edges(sim):
    import cvxpy as cp

    price = cp.Parameter(nonneg=True)
    problem = cd.Problem(sim.data, 1, objective=cd.LeastSquares() + cd.EdgeCount(price, price))
    path = problem.path(price, [1e-5, 0.01, 100.0])
    counts = [np.count_nonzero(one.W) + np.count_nonzero(one.A) for one in path]
    assert counts[0] > counts[1] > counts[2] == 0


def test_the_absolute_score_is_refused_before_reading(capsys):
    with pytest.raises(ValueError, match=r"smooth score.*huber"):
        cd.learn("no such file.csv", penalty="count", score="absolute")
    assert main(["learn", "no such file.csv", "--penalty", "count", "--score", "absolute"])
    assert "--score huber" in capsys.readouterr().err


@pytest.mark.parametrize(("flag", "axis"), [("--max-causes", 0), ("--max-effects", 1)])
@pytest.mark.parametrize("command", ["learn --penalty count", "learn"])
def test_the_commands_keep_a_limit(sim, file, tmp_path, command, flag, axis):
    assert links(sim).sum(axis=axis).max() > 1
    assert main([*command.split(), file, "--lags", "1", flag, "1", "--out", str(tmp_path)]) == 0
    assert links(cd.load(tmp_path / "result.cvxdag").graph).sum(axis=axis).max() == 1


def test_certify_follows_the_saved_penalty_or_its_flags(sim, file, tmp_path, capsys):
    saved = str(tmp_path / "result.cvxdag")
    assert main(["learn", file, "--penalty", "count", "--margins", "--out", str(tmp_path)]) == 0
    words = capsys.readouterr().out + (tmp_path / "report.html").read_text().split("<img")[0]
    assert "lasso" not in words and "prun" not in words
    assert main(["certify", file, "--candidate", saved, "--gap", "1e-6"]) == 0
    assert "EdgeCount" in capsys.readouterr().out
    assert main(["certify", file, "--candidate", saved, "--max-causes", "1"]) != 0
    assert "MaxCauses" in capsys.readouterr().out
    main(["certify", file, "--candidate", saved, "--penalty", "lasso"])
    assert repr(cd.formulate(sim.data, 1).objective) in capsys.readouterr().out
