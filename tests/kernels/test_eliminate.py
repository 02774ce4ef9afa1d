import numpy as np
import pytest
import statsmodels.api as sm

from cvxdag.kernels.eliminate import eliminate


@pytest.mark.parametrize("seed", range(5))
def test_it_equals_backward_elimination_by_refitting(seed):
    rng, T, threshold = np.random.default_rng(seed), 80, 4.0
    Z = rng.normal(size=(T, 10)) + 0.5 * rng.normal(size=(T, 1))
    Z[:, 0] = Z[:, 1:5] @ [0.9, -0.6, 0.3, 0.2] + rng.normal(size=T)
    kept = list(range(1, 10))
    first = fit = sm.OLS(Z[:, 0], Z[:, kept]).fit()
    while True:
        statistics = fit.df_resid * np.log1p(fit.tvalues**2 / fit.df_resid)
        statistics[-1] = np.inf
        if statistics.min() >= threshold:
            break
        del kept[statistics.argmin()]
        fit = sm.OLS(Z[:, 0], Z[:, kept]).fit()
    B, errors = np.array([[0.0, *first.params]]), np.empty((1, 10))
    fixed, variance = np.array([np.arange(10) == 9]), np.array([first.ssr / T])
    eliminate(Z.T @ Z / T, 0, 1, B, fixed, variance, float(T), np.full(10, threshold), errors)
    assert np.flatnonzero(B[0]).tolist() == kept
    assert errors[0, kept] == pytest.approx(fit.bse)
