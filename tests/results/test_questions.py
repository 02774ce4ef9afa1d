"""What if, what caused this, and what drives each series, against loops written out by hand."""

import warnings
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR

import cvxdag as cd
from cvxdag.data.formats import delimited, files
from tests.series import process

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
EDGES = {
    ("a", "b", 0): 0.7,
    ("b", "c", 0): -0.6,
    ("a", "a", 1): 0.5,
    ("b", "b", 1): 0.3,
    ("c", "a", 2): 0.3,
    ("c", "d", 1): 0.6,
}
DATA = process(EDGES, 1500, "abcd")
DATED = DATA.set_axis(pd.date_range("2020-01-01", periods=len(DATA), tz="Europe/Paris"))
ORDER = [cd.Forbid(later, earlier, 0) for earlier, later in combinations("abcd", 2)]
NAN = np.nan


def fit(data=DATA, **options):
    return cd.learn(data, 2, signed=True, constraints=ORDER, **options)


@pytest.fixture(scope="module")
def result():
    return fit()


def run_forward(graph, past, noise, force=lambda t, j, value: value):
    """Solve the equations one at a time. `noise` is (steps, ..., N), and `force` may overrule."""
    rows = list(past)
    for t, shock in enumerate(noise):
        row = np.zeros(shock.shape)
        for j in map(graph.names.index, graph.order):
            lagged = sum(rows[-p] @ A[:, j] for p, A in enumerate(graph.A, 1))
            value = graph.intercept[j] + row @ graph.W[:, j] + lagged + shock[..., j]
            row[..., j] = force(t, j, value)
        rows.append(row)
    return np.array(rows[len(past) :])


def setting(column, path):
    return lambda t, j, value: path[t] if j == column and not np.isnan(path[t]) else value


def test_do_and_its_band_agree_with_a_simulation_of_the_intervention(result):
    path, truth = [3, NAN, -2, -2, NAN], np.zeros((3, 4, 4))
    for (cause, effect, lag), weight in EDGES.items():
        truth[lag, "abcd".index(cause), "abcd".index(effect)] = weight
    true = replace(result.graph, W=truth[0], A=truth[1:], intercept=np.zeros(4))
    noise = np.random.default_rng(0).normal(size=(5, 20_000, 4))
    futures = run_forward(true, DATA.to_numpy()[-2:], noise, setting(1, path))
    estimate, lower, upper = cd.bootstrap(result, 8, level=0.8).forecast(5, do={"b": path})
    assert estimate.to_numpy() == pytest.approx(futures.mean(axis=1), abs=0.25)
    ends = np.quantile(futures, [0.1, 0.9], axis=1)
    assert np.array([lower, upper]) == pytest.approx(ends, abs=0.3)
    assert lower["b"][1] == upper["b"][1] == estimate["b"][1] == 3
    exact = run_forward(result.graph, DATA.to_numpy()[-2:], np.zeros((5, 4)), setting(1, path))
    assert estimate.to_numpy() == pytest.approx(exact)


def test_do_is_in_original_units_under_logarithms_differences_trends_and_scaling(tmp_path):
    levels = DATA.assign(b=np.exp((0.01 * DATA["b"]).cumsum()), c=1e4 * DATA["c"].cumsum())
    levels["d"] += 0.01 * np.arange(len(DATA))
    read = cd.read(levels, log="b", difference=["b", "c"], detrend="d")
    fit(read, standardize=True).save(tmp_path / "fit")
    loaded, path = cd.load(tmp_path / "fit"), levels["b"].iloc[-1] * np.array([NAN, 2, NAN, 0.5])
    (rows,) = read.segments()
    scale, level = loaded._metadata.scale, [np.log(levels["b"].iloc[-1])]

    def force(t, j, value):
        if j == 1:
            value = value if np.isnan(path[t]) else (np.log(path[t]) - level[-1]) / scale[1]
            level.append(level[-1] + value * scale[1])
        return value

    changes = run_forward(loaded.graph, rows[-2:] / scale, np.zeros((4, 4)), force) * scale
    expected = read.restore.apply(changes)
    for data in (None, levels):
        assert loaded.forecast(4, data, do={"b": path}).to_numpy() == pytest.approx(expected)
    with pytest.raises(cd.InputError, match="logarithm of 'b'"):
        loaded.forecast(2, do={"b": [1, 0]})


@pytest.mark.parametrize("options", [{"season": 12}, {"hidden": 1, "hidden_in": "observations"}])
def test_only_the_graph_carries_an_intervention_past_cycles_and_hidden_causes(options):
    common = process({("h", "h", 1): 0.8}, len(DATA), "h", seed=5).to_numpy()
    data = DATA + common + 3 * np.sin(np.arange(len(DATA)) * np.pi / 6)[:, None]
    result = fit(data, **options)
    free = result.forecast(4)
    moved = result.forecast(4, do={"b": [free["b"][1] + 2, NAN, NAN, NAN]})
    responses = result.impulse_responses(3, causes="b")[:, 0]
    assert (moved - free).to_numpy() == pytest.approx(2 * responses, abs=1e-9)
    (rows,) = result.problem.design.dataset.segments()
    assert result.attribute(data, "c").sum(axis=1).to_numpy() == pytest.approx(rows[2:, 2])
    if "hidden" in options:
        with pytest.warns(cd.FitWarning, match="hidden causes"):
            result.variance_shares(3)


@pytest.mark.parametrize(
    ("do", "cause"),
    [
        ({"e": 1}, "do names 'e'"),
        ({"a": [1, 2]}, "2 values for 'a', and the forecast has 3 steps"),
        ({"a": [1]}, "1 value for"),
        ({"a": "high"}, "needs numbers"),
        ({"a": np.inf}, "infinite"),
    ],
)
def test_a_bad_intervention_is_refused(result, do, cause):
    with pytest.raises(cd.InputError, match=cause):
        result.forecast(3, do=do)


def test_each_part_is_what_one_series_shocks_bring_in_each_unbroken_run():
    units = np.array([1e-6, 1, 1e6, 1])
    result, first = fit(DATA * units, standardize=True), DATA[:60] * units
    first.loc[30, "d"], second = NAN, DATA[100:140] * units
    parts, shocks = result.attribute([first, second], "c"), result.residuals([first, second])
    assert list(parts) == [*"abcd", "baseline"] and parts.index.equals(shocks.index)
    graph, scale = result.graph, result._metadata.scale
    X = np.vstack([first, second]) / scale
    for start, stop in [(2, 30), (33, 60), (62, 100)]:
        past, noise = X[start - 2 : start], shocks.loc[start : stop - 1].to_numpy() / scale
        baseline = run_forward(graph, past, 0 * noise)[:, 2]
        each = [run_forward(graph, past, noise * one)[:, 2] - baseline for one in np.eye(4)]
        found = parts.loc[start : stop - 1].to_numpy() / scale[2]
        assert found == pytest.approx(np.column_stack([*each, baseline]), abs=1e-9)
    assert not parts["d"].any()


def test_a_long_history_ends_with_the_baseline_at_the_mean(result):
    graph = result.graph
    mean = graph.intercept @ np.linalg.inv(np.eye(4) - graph.W - graph.A.sum(axis=0))
    assert result.attribute(None, "d")["baseline"][-500:].to_numpy() == pytest.approx(mean[3])


@pytest.mark.parametrize("options", [{}, {"difference": True}, {"fill": 1}])
def test_parts_keep_the_dates_across_gaps(options):
    result = fit(cd.read(DATED, **options))
    gapped = DATED[:200].drop(DATED.index[[50, 120, 121]])[::-1]
    whole = gapped.reindex(DATED.index[:200])
    whole = whole.diff() if "difference" in options else whole
    if "fill" in options:
        whole.iloc[50] = (whole.iloc[49] + whole.iloc[51]) / 2
    expected = whole["b"][whole["b"].rolling(3).count() == 3]
    parts = result.attribute(gapped, "b")
    assert list(parts.index) == list(expected.index)
    assert parts.sum(axis=1).to_numpy() == pytest.approx(expected.to_numpy())


def test_a_file_that_is_read_in_chunks_keeps_its_dates(result, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "HELD_BYTES", 3000)
    monkeypatch.setattr(delimited, "CHUNK_CHARACTERS", 4000)
    table = DATED.tz_localize(None).rename_axis("date")
    table.drop(table.index[700]).to_csv(tmp_path / "long.csv")
    read = cd.read(tmp_path / "long.csv")
    assert not isinstance(read.blocks, tuple)
    assert list(result.attribute(read, "b").index) == [*table.index[2:700], *table.index[703:]]


def test_recordings_that_share_dates_are_named_and_use_their_own_weights():
    people = {"ann": DATED[:400], "bob": DATED[:400] * [1, -1, 1, 1]}
    table = pd.concat(people, names=["person", "date"]).reset_index()
    result = cd.learn(table, 2, signed=True, by_recording=True, constraints=ORDER)
    parts = result.attribute(None, "b")
    assert parts.loc["bob"].index[0] == DATED.index[2]
    assert parts.loc["bob", "a"].to_numpy() == pytest.approx(-parts.loc["ann", "a"].to_numpy())
    ann, bob = (result.forecast(1, do={"a": 5}, recording=name)["b"].item() for name in people)
    assert ann == pytest.approx(-bob) and ann > 2
    assert result.variance_shares(1, recording="bob")[0, 1] == pytest.approx(0.33, abs=0.1)


def test_attribute_refuses_what_it_cannot_answer(result, tmp_path):
    with pytest.raises(cd.InputError, match="series names 'e'"):
        result.attribute(DATA, "e")
    with pytest.raises(cd.InputError, match="one name"):
        result.attribute(DATA, ["a", "b"])
    with pytest.raises(ValueError, match="unstable"):
        result.attribute(DATA, "a", graph=replace(result.graph, A=3 * result.graph.A))
    result.save(tmp_path / "fit")
    with pytest.raises(cd.InputError, match=r"call attribute\(data, series\)"):
        cd.load(tmp_path / "fit").attribute(None, "a")
    renamed = DATA.rename(columns={"a": "baseline"})
    assert cd.learn(renamed).attribute(renamed, "b").columns[-1] == "baseline_"


def test_variance_shares_agree_with_statsmodels_on_a_full_model():
    data = DATA[:300] * [1, 10, 0.1, 1]
    full = fit(data, lambda_w=0, lambda_a=0)
    expected = VAR(data.to_numpy()).fit(2).fevd(8).decomp
    for steps in (1, 2, 8):
        found = full.variance_shares(steps, graph=full.prune(0))
        assert found == pytest.approx(expected[:, steps - 1].T, abs=1e-7)


def test_only_answers_that_rest_on_an_undecided_edge_warn():
    data = process({("x", "y", 0): 0.8, ("z", "z", 1): 0.5}, 1000, "xyz")
    result = cd.learn(data, 1, score="unit-free")
    for ask in (
        lambda: result.forecast(2, do={"y": 1}),
        lambda: result.attribute(data, "x"),
        lambda: result.attribute(data, "y"),
        lambda: result.variance_shares(2),
    ):
        with pytest.warns(cd.FitWarning, match="undecided"):
            ask()
    with warnings.catch_warnings(action="error"):
        result.forecast(2, do={"z": 1, "x": NAN})
        result.attribute(data, "z")
