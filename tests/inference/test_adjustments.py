"""Robust errors, p-values, links, hidden causes, data signs and non-Gaussian directions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import cvxdag as cd
from tests import conditions
from tests.series import fit, noise, process, weights

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
EFFECTS = {("x", "z", 0): 0.7, ("x", "z", 1): 0.5, ("y", "z", 1): 0.3}
DATA = process(EFFECTS, 600, "xyz")


def regression(data, edges, **options):
    causes = {f"{e.cause}{e.lag}": data[e.cause].shift(e.lag) for e in edges.itertuples()}
    return sm.OLS(data["z"][1:], sm.add_constant(pd.DataFrame(causes)[1:])).fit(**options)


def test_p_values_and_intervals_are_those_of_the_regression():
    edges = fit(DATA).edges(level=0.9)
    known = regression(DATA, edges)
    np.testing.assert_allclose(edges["p_value"], known.pvalues[1:], rtol=1e-4)
    np.testing.assert_allclose(edges[["lower", "upper"]], known.conf_int(0.1)[1:], rtol=1e-6)
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit(DATA).edges(level=95)


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-5, 1, 1e6]])
def test_robust_errors_are_hc3_and_survive_saving(units, tmp_path):
    data = DATA.mul(np.repeat([1, 3], [500, 100]), axis=0) * units
    result = fit(data, score="unit-free", errors="robust")
    edges = result.edges().query("effect == 'z'")
    # Ours leave out the leverage of the constant, which is 1/T.
    np.testing.assert_allclose(
        edges["std_error"], regression(data, edges, cov_type="HC3").bse[1:], rtol=5e-3
    )
    result.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(cd.load(tmp_path / "fit").edges(), result.edges())


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-5, 1, 1e6]])
def test_the_strength_of_a_link_is_its_partial_r2(units):
    result = fit(DATA * units, score="unit-free")
    links, edges = result.links(), result.edges()
    assert list(zip(links["cause"], links["lags"], links["sign"], strict=True)) == [
        ("x", (0, 1), 1),
        ("y", (1,), 1),
    ]
    for link in links.itertuples():
        without = regression(DATA, edges[edges["cause"] != link.cause])
        assert link.strength == pytest.approx(1 - regression(DATA, edges).ssr / without.ssr)


def test_min_strength_drops_whole_pairs():
    assert set(weights(fit(DATA, min_strength=0.2))) == {("x", "z", 0), ("x", "z", 1)}


def test_among_allows_only_its_pairs_and_each_series_own_past():
    data = process(EFFECTS | {("x", "x", 1): 0.5}, 600, "xyz")
    found = weights(fit(data, constraints=[cd.Among([("y", "z")])]))
    assert {edge[:2] for edge in found} - {("z", "z")} == {("x", "x"), ("y", "z")}
    with pytest.raises(cd.FormulationError, match="cause, effect"):
        cd.Among(["xy"])


def test_data_signs_free_only_the_opposed_pairs():
    data = process({("x", "y", 0): -0.7, ("y", "z", 1): 0.5}, 600, "xyz")
    result = cd.learn(data, signed="auto")
    assert weights(result) == pytest.approx({("x", "y", 0): -0.7, ("y", "z", 1): 0.5}, abs=0.1)
    assert result.status == "optimal" and "signs" in result.settings["proof_covers"]
    lower = cd.DataSigns().column_form(result.problem.design).lower
    assert lower[0, 1] == -np.inf and lower[3 + 1, 2] == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("law", ["uniform", "laplace", "exponential", "normal"])
def test_only_non_gaussian_noise_settles_a_direction(law, seed):
    cause, own = getattr(np.random.default_rng(seed), law)(size=(2, 3000))
    for columns in ["xy", "yx"]:
        data = pd.DataFrame({"x": 30 * cause, "y": 0.8 * cause + own})[list(columns)]
        (edge,) = fit(data, 0, score="unit-free").edges().itertuples()
        assert edge.undecided if law == "normal" else (edge.cause, edge.undecided) == ("x", False)


@pytest.fixture(scope="module")
def confounded():
    return conditions.related("a hidden cause", 0, N=12, T=1500)


def test_a_hidden_cause_in_the_noise_is_removed(confounded):
    data, truth = confounded
    assert conditions.f1(fit(data).graph.W, truth.W) < 0.7
    result = fit(data, hidden=1)
    assert conditions.f1(result.graph.W, truth.W) > 0.85
    assert "hidden causes" in result.settings["proof_covers"]
    assert conditions.f1(cd.Problem(data, hidden=1).solve().graph.W, truth.W) > 0.85
    assert conditions.f1(cd.bootstrap(result, 10).frequency[0] > 0.5, truth.W) > 0.8


def test_a_cause_in_the_observations_makes_no_edges_and_helps_forecasts(tmp_path):
    data = conditions.unrelated("an added cause", 0, N=8)
    result = fit(data, hidden=1, hidden_in="observations")
    assert conditions.crossing(result.graph) == 0 < conditions.crossing(fit(data).graph)
    ahead = np.array([result.forecast(1, data[:t]).iloc[0] for t in range(900, 1000)])
    assert np.mean((ahead - data[900:]) ** 2) < 0.95 * data[900:].var()
    result.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(cd.load(tmp_path / "fit").forecast(3), result.forecast(3))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hidden": 2}, "at most 1 hidden cause"),
        ({"hidden_in": "observations"}, "hidden=1"),
        ({"errors": "hc3"}, "'robust'"),
        ({"errors": "robust", "score": "huber"}, "leave errors out"),
        ({"min_strength": 1}, "partial R²"),
    ],
)
def test_impossible_adjustments_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        cd.learn(noise(100, "abcd"), **options)
