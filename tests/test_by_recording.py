"""One graph with weights for each recording, as users meet it."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import cvxdag as cd
from cvxdag.backends.proof import log_det_bound
from cvxdag.cli import main
from cvxdag.graph.recordings import _test_of_equal_means
from cvxdag.plots.picture import Picture
from tests.panels import link_f1, people, waves

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
NAMES, GROUPS = ["stress", "=mood", "sleep"], ["calm", "tense"] * 6


def opposed(rows=100, seed=0):
    """Stress moves mood by 0.6 in every second person. The others are their mirror images."""
    rng, recordings = np.random.default_rng(seed), []
    for _ in range(6):
        X = rng.normal(size=(rows, 3)) * rng.uniform(0.7, 1.4, 3)
        for t in range(1, rows):
            X[t] += 0.3 * X[t - 1] + [0, 0.6 * X[t - 1, 0], 0]
        recordings += [X, X * [1, -1, 1]]
    return recordings


@pytest.fixture(scope="module")
def table():
    levels = np.random.default_rng(1).normal(0, 5, (12, 3))
    parts = [
        pd.DataFrame(X + level, columns=NAMES) for X, level in zip(opposed(), levels, strict=True)
    ]
    return pd.concat(part.assign(id=f"p{k}", kind=GROUPS[k]) for k, part in enumerate(parts))


@pytest.fixture(scope="module")
def result(table):
    return cd.learn(table, 1, by_recording=True, signed=True, recording=["id", "kind"])


def codes(fit):
    return {getattr(text, "code", "") for text in fit.warnings}


def test_each_recording_has_its_own_least_squares_and_the_graph_their_mean(result, table):
    assert result.status == "optimal" and result.certificate.verify()
    own = result.recordings().query("effect == '=mood'")
    assert list(dict.fromkeys(own["recording"])) == [f"p{k}" for k in range(12)]
    for name, rows in own.groupby("recording"):
        X = table[table["id"] == name][NAMES].to_numpy()
        fit = sm.OLS(X[1:, 1], sm.add_constant(X[:-1, :2])).fit()
        assert rows["weight"].to_numpy() == pytest.approx(fit.params[1:])
        assert rows["std_error"].to_numpy() == pytest.approx(fit.bse[1:])
        assert result.residuals(recording=name)["=mood"].to_numpy() == pytest.approx(fit.resid)
        assert result.forecast(1, recording=name)["=mood"].item() == pytest.approx(
            fit.params @ [1, *X[-1, :2]]
        )
    weights = own.query("cause == 'stress'")["weight"]
    edge = result.edges().query("cause == 'stress' and effect == '=mood'").iloc[0]
    assert (edge.weight, edge.std_error) == pytest.approx((0, stats.sem(weights)), abs=1e-9)
    assert 0.95 * weights.std() < edge.spread < weights.std()
    assert result.residuals().loc[101:199].equals(result.residuals(recording="p1"))


def test_an_edge_whose_weights_cancel_exactly_is_still_a_link():
    fit = cd.learn(opposed(), 1, by_recording=True, signed=True)
    link = fit.links().iloc[0]
    assert (len(fit.links()), link.cause, link.effect, link.lags) == (1, "x0", "x1", (1,))
    assert abs(fit.graph.A[0, 0, 1]) < 1e-15 and link.strength > 0.2
    assert np.abs(Picture.of(fit).edges[1]).max() > 0.4
    assert fit.to_networkx().has_edge("x0", "x1") and fit.certificate.verify()


def test_groups_can_be_given_in_any_form(result):
    table = result.compare(GROUPS)
    first = table.iloc[0]
    assert (first.cause, first.effect, first.lag) == ("stress", "=mood", 1)
    assert first.difference == pytest.approx(-1.2, abs=0.15) and (table["q"] < 0.05).sum() == 1
    by_name = {f"p{k}": GROUPS[k] for k in reversed(range(12))}
    for groups in ("kind", by_name, pd.Series(by_name), np.array(GROUPS), pd.Series(GROUPS)):
        assert result.compare(groups).equals(table)
    for groups, words in [
        (GROUPS[1:], "11 labels for 12"),
        ("age", "'age' is not a column"),
        ([1] * 12, "two groups"),
        ({"p0": 1}, "no label for"),
        ({"p00": 1}, "no recording 'p00'"),
    ]:
        with pytest.raises(cd.InputError, match=words):
            result.compare(groups)


def test_the_tests_are_welchs_and_walds():
    rng = np.random.default_rng(0)
    groups = [rng.normal(k / 2, 1 + k, (4 + 3 * k, 1)) for k in range(3)]
    for some in (groups[:2], groups):
        p = _test_of_equal_means(some, [1e-3 + 0 * part for part in some])[1]
        assert p == pytest.approx(sm.stats.anova_oneway([part[:, 0] for part in some]).pvalue)
    p = _test_of_equal_means(
        [np.ones((1, 1)), np.zeros((1, 1))], [np.full((1, 1), x) for x in (0.3, 0.4)]
    )[1]
    assert p == pytest.approx(2 * stats.norm.sf(2))


def test_a_saved_file_keeps_it_all(result, tmp_path):
    result.save(tmp_path / "fit.cvxdag")
    loaded = cd.load(tmp_path / "fit.cvxdag")
    for view in (
        lambda r: r.recordings(),
        lambda r: r.compare("kind"),
        lambda r: r.links(),
        lambda r: r.edges(level=0.9),
        lambda r: r.forecast(3, recording="p4"),
    ):
        assert view(loaded).equals(view(result))
    assert loaded.certificate.verify()


def test_signs_knowledge_and_limits_hold_in_every_recording():
    recordings, _ = people(6, 80, 5, flipped=0.3)
    knowledge = [
        cd.Require("x0", "x1", 1, least=0.2),
        cd.Forbid("x2", "x2"),
        cd.MaxCauses(1),
        cd.Bounds(-1, 0.4),
    ]
    fit = cd.learn(recordings, 1, by_recording=True, constraints=knowledge)
    own = fit.recordings()
    assert own["weight"].between(0, 0.4).all() and fit.links()["effect"].is_unique
    assert (own.query("cause == 'x0' and effect == 'x1' and lag == 1")["weight"] >= 0.2).sum() == 6
    assert own.query("cause == 'x2' and effect == 'x2'").empty and fit.status == "optimal"
    assert fit.problem.solve("multipliers").objective == pytest.approx(fit.objective)
    assert (fit.problem.margins(fit)["margin"] > -1e-9).all()
    assert "negative effects" in codes(cd.learn(opposed(), 1, by_recording=True))


def test_the_search_keeps_a_limit_that_ties_series_and_reaches_the_optimum():
    fit = cd.learn(people(6, 80, 5)[0], 1, by_recording=True, constraints=[cd.MaxEffects(1)])
    found = fit.problem.solve("multipliers")
    assert fit.status == "optimal" and found.links()["cause"].is_unique
    assert found.objective == pytest.approx(fit.objective)
    np.testing.assert_allclose(found.A, fit.A, atol=1e-7)


def test_the_search_on_a_sample_of_many_recordings_reaches_the_optimum_of_all():
    fit = cd.learn(people(90, 40, 4, flipped=0.3)[0], 1, by_recording=True, signed=True)
    assert fit.status == "optimal" and fit.problem.separable.sample is not None
    assert fit.problem.solve("multipliers").objective == pytest.approx(fit.objective)


def test_pooled_weights_give_no_bound_on_weights_by_recording():
    problem = cd.Problem(opposed(), by_recording=True, constraints=[])
    optimum = problem.solve("subsets").objective
    pooled = cd.Problem(problem.design.dataset, objective=problem.objective, constraints=[])
    assert log_det_bound(pooled, np.inf, cd.Run()).value > -np.inf
    assert log_det_bound(problem, np.inf, cd.Run()).value <= optimum


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"objective": cd.GaussianLikelihood() + cd.EdgeCount() + cd.L1(0.1)}, "L1"),
        ({"objective": cd.Huber() + cd.EdgeCount()}, "Huber"),
        ({"objective": cd.LeastSquares()}, "Add EdgeCount"),
        ({"constraints": [cd.MaxIncoming(1)]}, "MaxIncoming"),
        ({"hidden": 1}, "hidden=1"),
    ],
)
def test_a_term_without_meaning_is_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        cd.Problem(opposed(), by_recording=True, **options)


def test_recordings_that_cannot_have_weights_are_refused_with_a_remedy():
    with pytest.raises(cd.InputError, match=r"400 of the 400 recordings.*levels=True"):
        cd.learn(waves(4), 1, by_recording=True)
    with pytest.raises(cd.InputError, match="needs several recordings"):
        cd.learn(opposed()[0], 1, by_recording=True)
    flat = opposed()
    flat[3][:, 2] = 7.3
    with pytest.raises(cd.InputError, match="Constant within a recording: 'x2', in '3'"):
        cd.learn(flat, 1, by_recording=True)


@pytest.mark.parametrize(
    ("count", "options"),
    [(4, {"levels": True}), (10, {"levels": True}), (18, {"by_recording": True})],
)
def test_the_levels_of_short_recordings_leave_no_bias(count, options):
    fit = cd.learn(waves(count, K=1500 if count == 4 else 300, seed=count), 1, **options)
    assert np.diag(fit.graph.A[0]) == pytest.approx([0.5] * 3, abs=0.07)
    assert fit.graph.A[0, 0, 1] == pytest.approx(0.3, abs=0.07)
    assert "autocorrelation" not in codes(fit) and ("level bias" in codes(fit)) == (count == 4)


def test_a_bias_that_cannot_be_corrected_is_warned_of_with_its_size():
    few = list(np.random.default_rng(0).normal(size=(4, 6, 8)))
    with pytest.warns(cd.FitWarning, match=r"5 windows on average.*by about 0\.30 \(Nickell's"):
        cd.learn(few, 1, levels=True)


def test_learn_warns_and_discover_acts_only_when_recordings_disagree():
    alike, (differing, weights) = people(N=5, vary=0, noise=1)[0], people(N=5, flipped=0.3, seed=1)
    assert "recordings disagree" in codes(cd.learn(opposed(), 1))
    assert "recordings disagree" not in codes(cd.learn(alike, 1))
    assert "by_recording" not in cd.discover(alike, quiet=True).settings
    found = cd.discover(differing, quiet=True)
    assert found.settings["by_recording"] and found.lags == 1 and link_f1(found.graph, weights) == 1
    again = eval(found.settings["call"], {"cd": cd, "data": differing})
    assert again.recordings().equals(found.recordings())
    assert "by_recording" not in cd.discover(differing, 1, by_recording=False, quiet=True).settings


def test_the_command_line_compares_groups_and_periods(table, tmp_path, capsys):
    table.to_csv(path := tmp_path / "diary.csv", index=False)
    with warnings.catch_warnings(action="ignore"):
        assert (
            main(["learn", str(path), "--signed", "--compare", "kind", "--out", str(tmp_path)]) == 0
        )
    assert "Groups: 1 of 4 edges" in capsys.readouterr().out
    own = pd.read_csv(tmp_path / "recordings.csv")
    assert own["recording"].nunique() == 12 and "=mood" not in set(own["effect"])
    assert "Weights by recording" in (tmp_path / "report.html").read_text(encoding="utf-8")
    periods = pd.DataFrame(np.vstack(opposed(300)[:2]), columns=NAMES).assign(
        era=np.repeat([1, 2], 300)
    )
    periods.to_csv(path, index=False)
    assert main(["learn", str(path), "--signed", "--compare", "era", "--out", str(tmp_path)]) == 0
    comparison = pd.read_csv(tmp_path / "comparison.csv")
    assert comparison.query("q < 0.05")["cause"].tolist() == ["stress"]


def test_the_plot_has_a_dot_for_each_weight(result):
    ax = cd.plots.recordings(result, "kind").axes[0]
    dots = np.concatenate([part.get_offsets()[:, 0] for part in ax.collections[::2]])
    assert sorted(dots) == sorted(result.recordings()["weight"])
    assert ax.get_yticklabels()[0].get_text().startswith("stress → =mood, lag 1")
