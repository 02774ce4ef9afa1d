import joblib
import numpy as np
import pandas as pd
import pytest

import cvxdag as cd
from cvxdag.cli import main
from cvxdag.inference.hidden import shows_no_factor
from cvxdag.recipes.discovery.splines import spline_strengths
from cvxdag.recipes.selection import lags
from cvxdag.results.summary import status
from tests import conditions
from tests.series import noise, process, warning, weights

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
EFFECTS = {("x", "y", 0): 0.7, ("y", "z", 2): 0.5}
QUICK = cd.Multipliers(effort=0)
CLEAN = process(EFFECTS, 600, "xyz")


def discover(data, lags=1, **options):
    return cd.discover(data, lags, quiet=True, **options)


def chosen(result):
    return {choice["topic"]: choice["choice"] for choice in result.settings["choices"]}


def curved(rows=1500):
    """A chain a → b → c whose noise grows with its causes, which no formulation allows for."""
    data = noise(rows, "abcd")
    for cause, effect in ["ab", "bc"]:
        data[effect] = data[cause].shift(fill_value=0) * (1 + data[effect] / 2) + data[effect] / 4
    return data


def test_clean_data_are_left_alone_and_the_choices_are_printed(capsys):
    result = cd.discover(CLEAN)
    assert weights(result) == pytest.approx(EFFECTS, abs=0.1)
    assert (result.lags, result.status, result.warnings) == (2, "optimal", ())
    *choices, call = capsys.readouterr().out.splitlines()
    assert call == "cd.learn(data, lags=2, score='least-squares', signed=False)"
    assert [line.partition(":")[0] for line in choices] == list(chosen(result))


@pytest.mark.parametrize(
    ("condition", "topic", "choice"),
    [
        ("subject levels", "levels", "yes"),
        ("a cycle", "season", "24"),
        ("a trend", "detrend", "yes"),
        ("a spike", "spikes", "yes"),
        ("a shift", "edges", "those of the best formulation"),
        ("shared volatility", "errors", "robust"),
        ("an added cause", "hidden", "1 cause in the observations"),
    ],
)
def test_unrelated_series_get_no_edges(condition, topic, choice):
    result = discover(conditions.unrelated(condition, 0))
    assert (conditions.crossing(result.graph), chosen(result)[topic]) == (0, choice)


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_shared_drift_makes_no_edges(seed):
    result = discover(conditions.unrelated("a drift", seed))
    assert conditions.crossing(result.graph) == 0 and "drift=" in result.settings["call"]


def test_an_odd_column_is_left_out_and_the_others_are_still_prepared():
    parts = conditions.unrelated("subject levels", 0, N=3)
    parts = [np.c_[part, np.full(len(part), k % 2)] for k, part in enumerate(parts)]
    result = discover(parts)
    assert (result.names, chosen(result)["levels"]) == (("x0", "x1", "x2"), "yes")
    assert conditions.crossing(result.graph) == 0 and warning(result, "left out 'x3'")
    again = eval(result.settings["call"], {"cd": cd, "data": parts})
    pd.testing.assert_frame_equal(again.edges(), result.edges())


def test_a_switch_explains_its_own_shift():
    data = noise(600, "xy") + 2 * np.sin(np.arange(600) * np.pi / 6)[:, None]
    data["switch"] = 1.0 * (data.index >= 250)
    data[["x", "y"]] += 3 * data[["switch"]].to_numpy()
    result = discover(data, 0)
    assert (chosen(result)["season"], chosen(result)["shifts"]) == ("12", "no")
    assert {frozenset(edge[:2]) for edge in weights(result)} == {
        frozenset(("switch", name)) for name in "xy"
    }


def test_a_category_that_moves_series_is_named_and_can_be_fitted():
    data, generator = noise(600, "abc"), np.random.default_rng(1)
    mode = generator.integers(3, size=600)
    data[["a", "b"]] += np.array([0, 3, -2])[mode, None]
    data["mode"] = np.array(["on foot", "bus, tram", "=car"])[mode]
    data["colour"] = generator.choice(["red", "blue"], 600)
    (named,) = cd.read(data).warnings
    assert named.series == ("a", "b") and named.options == {"columns": ["a", "b", "c", "mode"]}
    result = discover(data, 0, **named.options)
    assert len(result.names) == 5 and not {("a", "b", 0), ("b", "a", 0)} & set(weights(result))
    for name, column in zip(
        result.names[3:], next(cd.read(data, **named.options).segments()).T[3:], strict=True
    ):
        assert (column == (data["mode"] == name.removeprefix("mode="))).all()
    assert result.residuals(data[:5]).shape == (5, 5)


def test_no_advice_names_an_option_that_is_set():
    walks = noise(400, "xy").cumsum() + np.arange(400)[:, None]
    assert "lags=" not in warning(discover(noise(300, "xyz"), "auto"), "the graph is empty")
    assert warning(discover(walks, detrend=True), "unit root").options == {"difference": True}


@pytest.mark.parametrize("condition", ["mixed units", "signed", "a hidden cause", "a cycle"])
def test_the_graph_is_found_and_the_printed_call_gives_it_again(condition):
    data, truth = conditions.related(condition, 1, N=10, T=2000)
    result = discover(data, seed=3)
    assert conditions.f1(result.graph.W, truth.W) > 0.85
    again = eval(result.settings["call"], {"cd": cd, "data": data})
    pd.testing.assert_frame_equal(again.edges(), result.edges())


def test_a_poor_fit_is_named_and_decided_by_agreement(tmp_path):
    data = curved()
    with pytest.warns(cd.FitWarning, match="no model fits well"):
        result = discover(data)
    links = result.links()
    reported = links[links["reported"]]
    assert set(zip(reported["cause"], reported["effect"], strict=True)) == {("a", "b"), ("b", "c")}
    assert list(reported.index) == [0, 1] and (reported["direction_agreement"] == 1).all()
    again = eval(result.settings["call"], {"cd": cd, "data": data})
    pd.testing.assert_frame_equal(again.edges(), result.edges())
    result.save(tmp_path / "fit")
    saved = cd.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(saved.links(), links)
    assert chosen(saved) == chosen(result) and saved.certificate.verify()


@pytest.mark.parametrize("consensus", [False, True])
def test_prior_knowledge_holds(consensus):
    knowledge = [cd.Forbid("x", "y"), cd.Require("x", "z", negative=True)]
    found = weights(discover(CLEAN, 2, constraints=knowledge, consensus=consensus))
    assert found["x", "z", 0] < 0 and all(edge[:2] != ("x", "y") for edge in found)


@pytest.mark.parametrize(
    "pins",
    [
        {"season": False, "score": "huber"},
        {"season": 12, "signed": "lags", "errors": "robust"},
        {"hidden": 1, "shifts": [500], "consensus": True},
    ],
)
def test_what_is_given_is_not_chosen(pins):
    data = conditions.unrelated("a cycle", 0, N=4)
    result = discover(data, **pins)
    given = [c["topic"] for c in result.settings["choices"] if c["evidence"] == "as given"]
    assert set(given) == {"lags", *("edges" if key == "consensus" else key for key in pins)}
    for key, value in pins.items():
        stated = f"{key}={value!r}" in result.settings["call"]
        assert stated == (key != "consensus" and value is not False)


def test_workers_in_other_processes_give_the_same_answer():
    options = {"constraints": [cd.Forbid("d", "a")], "consensus": True}
    expected = discover(curved(400), n_jobs=1, **options).links()
    with joblib.parallel_config(backend="loky"):
        pd.testing.assert_frame_equal(discover(curved(400), n_jobs=2, **options).links(), expected)


@pytest.mark.parametrize("options", [{}, {"hidden": 1}, {"consensus": True}])
def test_a_spent_time_limit_still_gives_a_dag(options):
    result = discover(cd.simulate(15, 300, 1).data, "auto", time_limit=1e-6, **options)
    assert result.stopped == "time limit" and result.certificate.feasible
    assert any("comparisons were cut short" in text for text in result.warnings)


@pytest.mark.parametrize("shape", [(8, 3), (30, 40), (200, 1), (60, 2)])
def test_small_and_wide_tables_are_fitted(shape):
    result = discover(np.random.default_rng(0).normal(size=shape), "auto")
    assert result.graph.W.shape == (shape[1], shape[1]) and result.certificate.feasible


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lag": 2}, "lags"),
        ({"consensus": "yes"}, "True, False or None"),
        ({"score": "bic"}, "unit-free"),
        ({"hidden": 2}, "at most 1"),
        ({"constraints": [cd.Forbid("x", "w")]}, "'w'"),
    ],
)
def test_impossible_settings_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        cd.discover(CLEAN, **options)


def test_the_command_chooses_pins_and_saves(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (CLEAN + 3 * np.sin(np.arange(600) * np.pi / 6)[:, None]).to_csv("d.csv", index=False)
    line = "discover d.csv --no-signed --shifts none --no-spikes --out fit --verbose"
    assert main(line.split()) == 0
    result = cd.load("fit/result.cvxdag")
    assert weights(result) == pytest.approx(EFFECTS, abs=0.1) and chosen(result)["season"] == "12"
    given = {c["topic"] for c in result.settings["choices"] if c["evidence"] == "as given"}
    assert given == {"signed", "shifts", "spikes"}
    assert "season=[12]" in capsys.readouterr().out


@pytest.mark.parametrize("own", [0.5, 0.9])
def test_a_long_delay_is_found_or_named(own):
    effects = {(name, name, 1): own for name in "xyz"} | {("x", "y", 14): 0.9}
    data = process(effects, 1000, "xyz")
    assert weights(discover(data, "auto")) == pytest.approx(effects, abs=0.1)
    named = warning(discover(data, "auto", max_lags=2), "a delay beyond")
    assert "'y' follows 'x' at lag 14" in named and named.options == {"max_lags": 15}


def test_a_lucky_search_earns_no_lag(monkeypatch):
    """The search with three lags finds the true edges and a chance one, and the others fail."""
    data = noise(400, "xyz")
    data["y"] += data["x"].shift(fill_value=0)
    data["z"] += data["y"] + 0.19 * data["x"].shift(3, fill_value=0)
    search = lags.low_effort_fit

    def unlucky_but_once(problem, *others):
        point, order = search(problem, *others)
        point.coefficients[:, :3] *= problem.P == 3
        return point, order

    fair = cd.learn(data, "auto", max_lags=3)
    assert fair.lags == 1 and ("x", "z", 3) in weights(cd.learn(data, 3))
    monkeypatch.setattr(lags, "low_effort_fit", unlucky_but_once)
    assert cd.learn(data, "auto", max_lags=3).lags == 1


@pytest.mark.parametrize("lag", [0, 1])
def test_a_square_is_ranked_first_marked_and_named(lag, tmp_path):
    data = noise(600, "xyz")
    data["y"] += 0.8 * data["x"].shift(lag, fill_value=0) ** 2
    result = discover(data * [1e-6, 1e6, 1])
    links = result.links()
    assert links.loc[0, ["cause", "effect"]].tolist() == ["x", "y"]
    assert links.index[links["nonlinear"]].tolist() == [0]
    assert "'x' -> 'y'" in warning(result, "a link that is not linear")
    result.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(cd.load(tmp_path / "fit").links(), links)


def test_a_limit_on_links_keeps_the_strongest_that_the_vote_allows():
    data = curved(600)
    data["d"] += 0.3 * data["a"].shift(fill_value=0)
    result = discover(data, constraints=[cd.MaxEffects(1)])
    assert "cd.Among([('a', 'b'), ('b', 'c')])" in result.settings["call"]


def test_a_vote_is_not_headed_as_proved():
    voted, best = (discover(CLEAN, 2, consensus=choice) for choice in (True, False))
    assert voted.status == best.status == "optimal"
    assert "proved" in best.summary() and "proved" not in voted.summary() + str(voted)
    assert status(voted) == "links chosen by a vote"


@pytest.mark.parametrize("hidden", [0, 1])
def test_under_steady_noise_the_bic_chooses_among_the_voted_pairs(hidden):
    data = process(EFFECTS, 600, "xyzuv")
    result = discover(data, 2, consensus=True, hidden=hidden)
    assert result.settings["penalty"] == "count" and ("y", "z", 2) in weights(result)
    again = eval(result.settings["call"], {"cd": cd, "data": data})
    pd.testing.assert_frame_equal(again.edges(), result.edges())


def test_among_many_series_a_factor_is_fitted_only_if_it_shows():
    for condition, absent in [("clean", True), ("a hidden cause", False)]:
        result = cd.learn(conditions.related(condition, 0, N=210, T=400)[0], backend=QUICK)
        assert shows_no_factor(result.problem.design, result.graph) == absent


@pytest.mark.parametrize("consensus", [False, True])
@pytest.mark.parametrize("error", [0.0, 0.1])
def test_a_derived_column_hides_no_other_link(error, consensus):
    data = process({("u", "v", 1): 0.15}, 4000, "pqtuv")
    data["t"] = data["p"] + data["q"] + error * data["t"]
    assert ("u", "v", 1) in weights(discover(data, consensus=consensus))


def test_a_vote_keeps_both_directions_of_an_unequal_feedback_loop():
    effects = {("x", "y", 1): 0.8, ("y", "x", 1): 0.2}
    found = weights(discover(process(effects, 3000), consensus=True))
    assert found == pytest.approx(effects, abs=0.05)


def test_many_weak_edges_are_counted():
    signs = np.random.default_rng(0).choice([-1, 0, 1], (8, 8))
    effects = {
        ("abcdefgh"[i], "abcdefgh"[j], 1): 0.12 * s for (i, j), s in np.ndenumerate(signs) if s
    }
    data = process(effects, 600, "abcdefgh")
    result, lasso = discover(data), cd.learn(data, signed=True)
    assert result.settings["penalty"] == "count"
    assert len(weights(result).keys() & effects) > len(weights(lasso).keys() & effects)


def test_spline_strengths_are_those_of_least_squares():
    x, z, y = np.random.default_rng(0).normal(size=(3, 400))
    y += np.abs(x)
    windows = np.column_stack([np.roll(z, 7), 1e8 * y, 1e-8 * x, z > 0])
    basis = np.column_stack([x**0, x, *(np.maximum(x, np.quantile(x, q / 3)) for q in (1, 2))])
    share = 1 - np.linalg.lstsq(basis, y, rcond=None)[1].item() / (400 * y.var())
    found = spline_strengths(windows, np.ones((2, 4), dtype=bool))
    assert found == pytest.approx(np.array([[0, share], [0, 0]]), abs=1e-6)
