import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cvxdag as cd
from tests.graphs import graph_of, learn, table

UNPENALISED = {"signed": True, "lambda_w": 0, "lambda_a": 0}


@pytest.mark.parametrize(
    ("intercept", "standardize", "units"),
    [(True, False, 1), (False, False, 1e-6), (True, True, [1e-6, 1, 1e6, 3]), (False, True, 1e6)],
)
def test_agreement_with_statsmodels(intercept, standardize, units):
    VAR = pytest.importorskip("statsmodels.tsa.api").VAR
    plain = table() + 5 * intercept
    result = learn(plain * units, 2, intercept=intercept, standardize=standardize, **UNPENALISED)
    full, units = result.prune(0), np.broadcast_to(units, 4)
    # statsmodels orthogonalises in the order of its columns.
    order = [result.names.index(name) for name in full.order]
    values, units = plain.to_numpy()[:, order], units[order]
    theirs = VAR(values).fit(2, trend="c" if intercept else "n")
    ratios = units / units[:, None]

    forecast = result.forecast(5, graph=full)
    assert list(forecast.index) == [1, 2, 3, 4, 5]
    assert_allclose(forecast.iloc[:, order] / units, theirs.forecast(values[-2:], 5), atol=1e-6)
    assert full.spectral_radius == pytest.approx(np.abs(1 / theirs.roots).max(), rel=1e-5)

    responses = result.impulse_responses(6, graph=full)[:, order][:, :, order] / ratios
    orthogonal = theirs.irf(6).orth_irfs.transpose(0, 2, 1)
    sizes = np.diag(orthogonal[0])[:, None]
    assert_allclose(responses, orthogonal / sizes, atol=1e-6)
    # They divide by T − NP − 1, and we also count the instantaneous causes.
    in_stds = result.impulse_responses(6, shock="std", graph=full)[:, order][:, :, order] / units
    freedom = np.sqrt(theirs.df_resid / (theirs.df_resid - np.arange(4)))[:, None]
    assert_allclose(in_stds, orthogonal * freedom, atol=1e-6)

    residuals = result.residuals(graph=full).iloc[:, order] / units
    assert_allclose(residuals @ responses[0], theirs.resid, atol=1e-5)
    long_run = result.total_effects(graph=full).long_run[np.ix_(order, order)] / ratios
    assert_allclose(long_run + np.eye(4), responses[0] @ theirs.long_run_effects().T, atol=1e-5)


def test_total_effects_of_a_chain_with_feedback():
    W = [[0, 0, 0], [2, 0, 0], [0, 3, 0]]
    totals = graph_of(W, np.diag([0, 0.5, 0]), "cba").total_effects()
    assert totals.table().to_numpy().tolist() == [
        ["b", "c", 2, pytest.approx(4)],
        ["b", "b", 0, pytest.approx(1)],
        ["a", "c", 6, pytest.approx(12)],
        ["a", "b", 3, pytest.approx(6)],
    ]


@pytest.mark.parametrize("weight", [1.0, -1.5])
def test_an_unstable_process_has_no_long_run(weight):
    totals = graph_of([[0, 2], [0, 0]], np.diag([weight, 0])).total_effects()
    assert totals.instantaneous[0, 1] == 2
    assert not totals.stable
    assert "long_run" not in totals.table()
    with pytest.raises(ValueError, match=f"unstable .spectral radius {abs(weight):g}"):
        _ = totals.long_run


def test_overflow_is_explained():
    with pytest.raises(ValueError, match=r"overflow.*unstable"):
        graph_of([[0]], [[[10]]]).impulse_responses(400)


def test_responses_of_a_large_sparse_graph_sum_to_the_long_run():
    truth = cd.simulate(200, 5, 2, protocol="text")
    graph = graph_of(truth.W, truth.A)
    responses = graph.impulse_responses(60, causes=["x7", "x3"])
    expected = np.linalg.inv(np.eye(200) - truth.W - truth.A.sum(axis=0))
    assert_allclose(responses.sum(axis=0), expected[[7, 3]], atol=1e-9)
    assert_allclose(graph.total_effects().long_run + np.eye(200), expected, atol=1e-9)


def test_forecasts_are_in_the_original_units():
    noise = table(2, 404, 1)
    steps = np.arange(405)
    data = pd.DataFrame(
        {"a": 1e4 * np.exp(np.cumsum(0.01 + 1e-4 * noise.a)), "b": 500 + 3 * steps + noise.b}
    )
    dataset = cd.read(data[:400], log="a", difference="a", detrend="b")
    result = learn(dataset, standardize=True)
    assert_allclose(result.forecast(5), data[400:], rtol=3e-3)
    # The same rows as new data, whatever the order of the columns, and whatever else is there.
    again = data[:400].assign(other="text")[["b", "other", "a"]]
    for same in (again, dataset, data[:400].to_numpy()):
        assert_allclose(result.forecast(5, same), result.forecast(5), rtol=1e-12)
        pd.testing.assert_frame_equal(result.residuals(same), result.residuals())
    with pytest.raises(cd.InputError, match="whole history"):
        result.forecast(1, data[-5:])
    with pytest.raises(cd.InputError, match="another way"):
        result.forecast(1, cd.read(data, log="a"))
    with pytest.raises(cd.InputError, match="logarithm of 'a'"):
        result.forecast(1, -data)


def test_the_last_few_rows_are_enough_for_a_differenced_fit():
    data = table(3, lags=1).cumsum()
    result = learn(cd.read(data, difference=True), signed=True)
    assert_allclose(result.forecast(3, data[-2:]), result.forecast(3))
    with pytest.raises(cd.InputError, match="two consecutive rows"):
        result.forecast(3, data[-1:])
    with pytest.raises(cd.InputError, match="last 2 consecutive rows"):
        result.forecast(3, [data, data[-1:]])


def test_new_data_with_gaps_is_transformed_as_the_fitted_data_was():
    data = table(2).cumsum().assign(time=pd.date_range("2020", periods=402)).drop([50, 52, 200])
    recordings = [data[:300], data[300:]]
    result = learn(cd.read(recordings, difference="a", detrend=True), 2, signed=True)
    assert len(result.residuals()) == result.rows
    pd.testing.assert_frame_equal(result.residuals(recordings), result.residuals())
    assert_allclose(result.forecast(2, recordings), result.forecast(2))


def test_missing_cells_and_recordings():
    data = table(3, 98)
    data.loc[[10, 99], "b"] = np.nan
    result = learn([data[:50], data[50:]], 2, signed=True)
    residuals = result.residuals()
    assert sorted(set(range(100)) - set(residuals.index)) == [0, 1, 10, 11, 12, 50, 51, 99]
    x, graph = data.to_numpy(), result.graph
    explained = graph.intercept + x[60] @ graph.W + x[59] @ graph.A[0] + x[58] @ graph.A[1]
    assert_allclose(residuals.loc[60], x[60] - explained)
    assert_allclose(residuals.mean(), 0, atol=1e-10)
    with pytest.raises(cd.InputError, match=r"last 2 consecutive rows.*'b' are missing"):
        result.forecast(1)
    assert np.isfinite(result.forecast(1, data[:-1]).to_numpy()).all()
    with pytest.raises(cd.InputError, match="no complete window"):
        result.residuals(data[:2])


@pytest.mark.parametrize("N", [1, 3])
def test_a_static_model_forecasts_the_means(N):
    data = table(N, lags=0) + 7
    result = learn(data, 0, signed=True)
    assert_allclose(result.forecast(2), [data.mean()] * 2)
    assert_allclose(result.forecast(2, data[:3]), [data.mean()] * 2)
    assert not result.impulse_responses(2)[1:].any()


def test_bad_arguments_are_named():
    data = table(3)
    result = learn(data, 2)
    for steps in (0, -1, 1.5, True, None):
        with pytest.raises(ValueError, match="steps must be"):
            result.forecast(steps)
    for wrong, message in [
        (data.drop(columns="b"), "'b'"),
        (data.to_numpy()[:, :2], "2 columns"),
        (data.to_numpy().T, "Rows are time steps"),
        (data.to_numpy() + np.array([0, np.inf, 0]), "Infinite values in 'b'"),
    ]:
        with pytest.raises(cd.InputError, match=message):
            result.forecast(1, wrong)
    with pytest.raises(ValueError, match="series and lags"):
        result.forecast(1, graph=graph_of(np.zeros((3, 3)), names="abc"))
    with pytest.raises(ValueError, match="shock must be"):
        result.impulse_responses(1, shock="big")
    with pytest.raises(cd.InputError, match="'z'"):
        result.impulse_responses(1, causes="z")


def test_a_code_for_missing_values_in_new_data_is_pointed_out():
    data = table(2)
    data.loc[401, "a"] = -999
    with pytest.warns(cd.FitWarning, match="-999 in 'a'"):
        learn(table(2)).forecast(1, data)
    with pytest.raises(cd.InputError, match="'a' are missing"):
        learn(cd.read(data, missing=-999)).forecast(1, data)


@pytest.mark.parametrize("names", [["year", "time", "id"], [2, 0, 1], ["none", "007", " a"]])
def test_the_last_rows_of_any_table_give_the_same_forecast(names):
    data = table(3).set_axis(names, axis=1).set_axis(pd.date_range("2020", periods=402))
    result = learn(cd.read(data, columns=names if "id" in names else None), 2, signed=True)
    for rows in (2, 3, 10):
        assert_allclose(result.forecast(2, data.iloc[-rows:, ::-1]), result.forecast(2))
