"""Levels, cycles, shifts and spikes, against regressions on dummy variables."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import fft

import cvxdag as cd
from tests import conditions
from tests.series import fit, noise, process

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
T = 420
STEPS = np.arange(T + 10)
WEEK = np.array([3.0, 0, -1, 0, 2, -4, 0])
ADDED = {
    "season": (7, WEEK[STEPS % 7]),
    "shifts": (150, 6.0 * (STEPS >= 150)),
}


def rows(data, **options):
    return np.vstack(list(cd.read(data, **options).segments()))


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_one_fit_removes_levels_seasons_shifts_and_lines(unit):
    X = unit * (noise(T).to_numpy() * [1, 1e3] + 1e4)
    X[17, 0] = np.nan
    time, own = np.arange(T) % 42, np.eye(10)[np.arange(T) // 42]
    dummies = np.c_[own, own * time[:, None], np.eye(7)[time % 7], np.arange(T) >= 100]
    left = rows(np.split(X, 10), levels=True, season=7, shifts=100, detrend=True)
    for x, found in zip(X.T, left.T, strict=True):
        known = ~np.isnan(x)
        expected = x[known] - dummies[known] @ np.linalg.lstsq(dummies[known], x[known])[0]
        np.testing.assert_allclose(found[known], expected, atol=1e-6 * expected.std())


@pytest.mark.parametrize("found", [False, True])
@pytest.mark.parametrize("option", ADDED)
def test_forecasts_and_saved_files_continue_what_was_removed(option, found, tmp_path):
    value, added = ADDED[option]
    data = process({("x", "y", 1): 0.6}, T) * 0.1 + added[:T, None] + 50
    result = fit(data, **{option: found or value})
    assert list(result.edges()[["cause", "effect", "lag"]].iloc[0]) == ["x", "y", 1]
    assert "given the fitted levels, cycles and shifts" in result.settings["proof_covers"]
    np.testing.assert_allclose(result.forecast(10)["x"], 50 + added[T:], atol=0.05)
    result.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(cd.load(tmp_path / "fit").forecast(10), result.forecast(10))
    pd.testing.assert_frame_equal(result.forecast(10, data), result.forecast(10), atol=1e-6)


def test_a_forecast_keeps_the_level_of_its_recording():
    parts = [0.1 * noise(100, seed=seed) + 10 * seed for seed in range(4)]
    result = fit(parts, levels=True)
    np.testing.assert_allclose(result.forecast(3), 30, atol=0.05)
    np.testing.assert_allclose(result.forecast(3, parts[1]), 10, atol=0.05)


@pytest.mark.parametrize("method", ["residual", "block"])
def test_the_bootstrap_does_not_bring_a_cycle_back(method):
    result = fit(conditions.unrelated("a cycle", 0, T=480, N=3), season=24)
    edges = cd.bootstrap(result, 10, method=method).edges(min_frequency=0.5)
    assert (edges["cause"] == edges["effect"]).all()


def test_series_selected_from_a_dataset_keep_their_baseline():
    truth = pd.DataFrame({"x": 50 + WEEK[STEPS % 7], "y": 0.1 * STEPS - 2 * WEEK[STEPS % 7]})
    whole = cd.read(truth[:T] + 0.01 * noise(T), time=False, season=7, detrend="y")
    for names in (["y"], ["y", "x"]):
        restore = cd.read(whole, columns=names).restore
        assert restore.baseline.lines == (0,)
        np.testing.assert_allclose(
            restore.apply(np.zeros((10, len(names)))), truth[names][T:], atol=0.02
        )


def test_a_spike_becomes_a_missing_value():
    data = noise(200)
    data.loc[70, "y"] = 400
    assert np.argwhere(np.isnan(rows(data, spikes=True))).tolist() == [[70, 1]]


def test_drift_is_the_slow_part_of_a_cosine_transform():
    X = noise(T).to_numpy().cumsum(axis=0)
    slow = fft.dct(X, axis=0) * (np.arange(T) <= 2 * T / 100)[:, None]
    np.testing.assert_allclose(rows(X, drift=100), X - fft.idct(slow, axis=0), atol=1e-7)


def test_a_drift_is_saved_and_removed_from_new_data_too(tmp_path):
    data = 0.1 * process({("x", "y", 1): 0.6}, T) + 5 * np.cos(STEPS[:T, None] * 2 * np.pi / T)
    fit(data, drift=True).save(tmp_path / "fit")
    saved = cd.load(tmp_path / "fit")
    np.testing.assert_allclose(saved.forecast(20)[10:], 5, atol=0.1)
    assert saved.residuals(data).std().max() < 0.11
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        assert json.loads(archive.read("result.json"))["version"] == 3


@pytest.mark.parametrize(("lag", "weight"), [(0, 0.2), (1, -0.2), (3, 1.0)])
def test_spikes_that_another_series_answers_are_events(lag, weight):
    data, generator = noise(1500, "xyz"), np.random.default_rng(1)
    data.loc[generator.choice(1490, 15), "x"] += generator.uniform(20, 60, 15)
    data["y"] += weight * data["x"].shift(lag, fill_value=0)
    data.loc[[100, 700, 900, 1200], "z"] = 400
    missing = np.isnan(rows(data, spikes=True))
    assert missing.sum(axis=0)[[0, 2]].tolist() == [0, 4] and not missing[:, 1].any()


def test_faults_that_strike_all_series_at_once_are_spikes():
    data = noise(1000, "xyz")
    data.loc[::100] = 300
    assert np.isnan(rows(data, spikes=True)).sum() == 30


def test_a_series_full_of_spikes_does_not_protect_those_of_others():
    data = noise(1000, "xyz")
    data.loc[5::22, "x"], data.loc[70, "y"] = 500, 400
    assert np.argwhere(np.isnan(rows(data, spikes=True))).tolist() == [[70, 1]]


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
def test_nothing_is_found_in_stationary_series(rho):
    for seed in range(4):
        X = conditions.autoregressive(np.random.default_rng(seed), (600, 4), rho)
        np.testing.assert_array_equal(rows(X, season=True, shifts=True, spikes=True), X)
        np.testing.assert_array_equal(rows(X, drift=True), X)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"season": 1}, "each 2 or more"),
        ({"season": "weekly"}, "such as 24"),
        ({"season": 80}, "two whole cycles"),
        ({"drift": 3}, "each 10 or more"),
        ({"shifts": 100}, "past the last step"),
    ],
)
def test_impossible_baselines_are_refused(options, words):
    with pytest.raises(cd.InputError, match=words):
        cd.read(noise(100), **options)
