"""The default prices of an edge."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, stats

import cvxdag as cd
from cvxdag.model.best_subset import price

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


def prices(data, lags=1, **options):
    """Return the default prices of W and of A, times 2T."""
    problem = cd.formulate(data, lags, **{"penalty": "count", "score": "unit-free", **options})
    return 2 * problem.T * problem.graph_form.prices[0, [0, problem.N]]


@pytest.mark.parametrize("z", [-3.0, 0.0, 1.5, 6.0])
def test_the_bayes_factor_is_the_integral_over_the_prior(z):
    tau2 = price._TAU_SQUARED[10, 0]

    def weighted(mean):
        prior = 2 * mean**2 / tau2 * stats.norm.pdf(mean, scale=np.sqrt(tau2))
        return prior * stats.norm.pdf(z - mean) / stats.norm.pdf(z)

    found = price._log_bayes_factors()[10, np.abs(price._Z - z).argmin()]
    assert found == pytest.approx(np.log(integrate.quad(weighted, 0, 30)[0]))


def test_the_pilot_statistics_are_those_of_regressions():
    problem = cd.formulate(cd.simulate(N=4, T=500, lags=1).data, 1, signed=True)
    (z, support, _), rows = price._pilot(problem.columns), problem.design.rows()
    assert support.any()
    for j, i in np.argwhere(~np.eye(4, 8, dtype=bool)):
        others = [k for k in np.flatnonzero(support[j]) if k != i]
        fit = sm.OLS(rows[:, j], rows[:, [i, *others]]).fit()
        partial = fit.tvalues[0] / np.sqrt(fit.tvalues[0] ** 2 + fit.df_resid)
        freedom = problem.T - support[j].sum() - 3
        assert z[j, i] == pytest.approx(np.sqrt(freedom) * np.arctanh(partial), abs=1e-6)


@pytest.mark.parametrize("signed", [False, True])
def test_pure_noise_gets_the_extended_bic_and_hardly_an_edge(signed):
    data = np.random.default_rng(0).normal(size=(301, 30))
    assert prices(data, signed=signed) == pytest.approx(np.log(300) + 2 * np.log(60))
    graph = cd.learn(data, 1, penalty="count", signed=signed).graph
    assert np.count_nonzero(graph.W) + np.count_nonzero(graph.A) <= 2


def test_a_complete_small_graph_stays_whole():
    truth = cd.simulate(N=5, T=1000, lags=0, edges=10, weights=(0.15, 0.5))
    np.testing.assert_array_equal(cd.learn(truth.data, 0, penalty="count").W != 0, truth.W != 0)


def test_each_block_is_priced_by_its_own_edges():
    data = cd.simulate(N=15, T=501, lags=0, edges=30).data
    w, a = prices(data)
    assert w < 0.7 * a and a == pytest.approx(np.log(500) + 2 * np.log(30))


def test_the_unit_free_prices_ignore_each_series_unit():
    data = cd.simulate(N=10, T=200, lags=1).data
    assert prices(data * np.logspace(-6, 6, 10)) == pytest.approx(prices(data))


def test_a_copied_series_and_few_rows_leave_a_price():
    data = cd.simulate(N=20, T=15, lags=1).data
    data[:, 1] = data[:, 0]
    assert (prices(data, signed=True) >= 3.8).all()


def test_outliers_do_not_inflate_the_price_beside_huber():
    data = cd.simulate(N=5, T=1000, lags=1).data
    wild = data + 100 * (np.random.default_rng(0).random(data.shape) < 0.002)
    assert (prices(wild, score="huber") < 5 * prices(data, score="huber")).all()
