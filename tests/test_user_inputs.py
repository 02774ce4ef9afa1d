"""What users bring to `learn`, with its default settings."""

import numpy as np
import pandas as pd
import pytest

import cvxdag as cd
from tests.series import fit, noise, process, warning, weights

SEEDS = range(3)
CHAIN = {("a", "b", 0): 0.8, ("b", "c", 0): 0.15}


def is_acyclic(W):
    return not np.linalg.matrix_power((W != 0).astype(float), len(W)).any()


@pytest.mark.parametrize("seed", SEEDS)
def test_correlated_columns_give_an_exact_dag(seed):
    data = noise(100, "abcde", seed).add(2 * noise(100, "f", seed + 9)["f"], axis=0)
    result = fit(data, backend="auto")
    assert result.W.any() and is_acyclic(result.W)


@pytest.mark.parametrize("limit", [{"time_limit": 1e-6}, {"backend": cd.Multipliers(max_outer=1)}])
def test_a_run_cut_short_gives_a_dag_and_says_so(limit):
    result = fit(cd.simulate(30, 300, 0, edges=200, weights=(0.05, 0.2)).data, 0, **limit)
    assert is_acyclic(result.W) and result.stopped and warning(result, "cut short")


@pytest.mark.parametrize("columns", [["x", "y"], ["y", "x"]])
@pytest.mark.parametrize("effects", [{("x", "y", 0): 2.0}, {("x", "y", 1): 0.8}])
def test_direction_lag_and_weight(effects, columns):
    result = fit(process(effects, 1000)[columns], backend="auto")
    assert weights(result) == pytest.approx(effects, abs=0.1) and not result.warnings
    ((_, _, lag),) = effects
    assert [result.W, *result.A][lag][columns.index("x"), columns.index("y")] > 0.5


def test_a_weak_edge_beside_a_strong_one():
    # In a few samples chance makes a third edge significant.
    results = [fit(process(CHAIN, 2000, "abc", seed)) for seed in range(20)]
    assert sum(weights(result) == pytest.approx(CHAIN, abs=0.07) for result in results) >= 17
    assert "lambda_w" in results[0].summary()


@pytest.mark.parametrize("factor", [1e-6, 1e-3, 1e6])
def test_a_common_unit_changes_nothing(factor):
    data = process(CHAIN, 2000, "abc")
    scaled = fit(data * factor)
    assert weights(scaled) == pytest.approx(weights(fit(data))) and not scaled.warnings


@pytest.mark.parametrize(
    ("effects", "settings", "reason"),
    [
        ({("x", "y", 0): 0.8}, {"lambda_w": 0.1, "lambda_a": 0.1}, "--lambda-w"),
        ({("x", "y", 0): -0.8}, {}, "signed=True"),
        ({("x", "y", 0): 0.8}, {"constraints": [cd.Forbid(None, None, 0)]}, "constraints"),
        ({}, {}, "unrelated"),
    ],
)
def test_an_empty_graph_comes_with_its_reason(effects, settings, reason):
    assert reason in warning(fit(process(effects, 500) / 1000, **settings), "empty")


@pytest.mark.parametrize("weight", [0.5, 0.8, 2.0])
@pytest.mark.parametrize(("column", "factor"), [("x", 100), ("y", 100), ("x", 1e-2), ("y", 1e-6)])
def test_one_column_in_another_unit(column, factor, weight):
    data = process({("x", "y", 0): weight}, 300)
    data[column] *= factor
    text = warning(fit(data), "scales")
    assert all(words in text for words in ["'x'", "'y'", "noise size", "--score unit-free"])
    assert not fit(data, score="unit-free").warnings


@pytest.mark.parametrize("rows", [200, 5000])
@pytest.mark.parametrize("lag", [0, 1, 2])
def test_a_strong_negative_effect(lag, rows):
    data = process({("x", "y", lag): -0.7}, rows, "xyz")
    text = warning(fit(data, 2), "negative effect")
    assert all(words in text for words in ["'x'", "'y'", f"lag {lag}", "signed=True", "--signed"])
    assert "'z'" not in text and not fit(data, 2, signed=True).warnings


def test_nothing_overrides_the_lags():
    result = fit(process({("x", "y", 1): 0.8}, 500), 3, select="ebic")
    assert result.A.shape == result.graph.A.shape == (3, 2, 2)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("lags", [0, 1, 2, 4])
def test_automatic_lags(lags, seed):
    effects = {("x", "y", 0): 0.5, ("y", "z", min(lags, 1)): 0.5, ("x", "z", lags): 0.4}
    result = fit(process(effects, 600, "xyz", seed), "auto")
    assert result.lags == lags and result.rows == 600 - lags
    assert [entry["lags"] for entry in result.settings["lag_scores"]] == list(range(9))
    assert "same rows" in result.summary()


def test_recordings_and_missing_cells_cost_only_their_windows():
    data = process({("x", "y", 1): 0.8}, 200, "xyzw")
    assert fit([data[:50], data[50:130]], 2).rows == 48 + 78
    data.loc[10:100:10, "z"] = np.nan
    result = fit(data)
    assert result.rows == 199 - 20 and "Dropped 20" in " ".join(result.notes)


@pytest.mark.parametrize("rows", [8, 300])
@pytest.mark.parametrize("factor", [3.0, -1e-3])
def test_a_column_that_repeats_another(factor, rows):
    data = process({("x", "y", 0): 0.8}, rows).assign(twin=lambda d: factor * d.x + 1)
    result = fit(data)
    assert all(words in warning(result, "collinear") for words in ["'x'", "'twin'", "--exclude"])
    assert np.isfinite(result.edges()["weight"]).all()
    with pytest.raises(cd.InputError, match="'twin'"):
        cd.learn(data.assign(twin=factor))


@pytest.mark.parametrize("lags", [0, 2])
@pytest.mark.parametrize("rows", [100, 2000])
@pytest.mark.parametrize("remedy", ["detrend", "difference"])
def test_independent_trending_series(remedy, rows, lags):
    data = noise(rows, "abcde")
    line = pd.Series(np.linspace(0, 5, rows))
    data = data.add(line, axis=0) if remedy == "detrend" else data.cumsum()
    text = warning(fit(data, lags), "trend")
    assert f"{remedy}=True" in text and f"--{remedy}" in text
    mended = fit(data, lags, **{remedy: True})
    assert not warning(mended, "trend") and len(mended.edges()) <= 1


def test_prior_knowledge_is_enforced():
    data = process({("a", "b", 0): 0.8, ("a", "d", 1): 0.6}, 500, "abcd")
    known = [cd.Forbid("a", "b"), cd.Require("c", "b"), cd.OnlyCause("d")]
    found = weights(fit(data, constraints=known))
    assert ("c", "b", 0) in found and not {("a", "b", 0), ("a", "d", 1)} & found.keys()
    with pytest.raises(cd.InfeasibleError, match="a -> b -> a"):
        cd.learn(data, constraints=[cd.Require("a", "b"), cd.Require("b", "a")])


@pytest.mark.parametrize("method", ["residual", "block"])
def test_bootstrap_draws_repeat_and_leave_the_fit_unchanged(method):
    result = fit(process({("x", "y", 1): 0.8}, 300))
    before = result.edges(), result.problem.design.gram.copy()
    first, second, other = (cd.bootstrap(result, 20, method=method, seed=s) for s in (1, 1, 2))
    assert first.edges().equals(second.edges()) and not first.edges().equals(other.edges())
    # Shuffled rows would lose a lagged edge.
    assert first.frequency[1, 0, 1] == 1 and first.lower[1, 0, 1] > 0.6
    assert result.edges().equals(before[0]) and (result.problem.design.gram == before[1]).all()
