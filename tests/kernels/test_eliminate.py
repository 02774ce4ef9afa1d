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
    errors, least = np.zeros(9), np.array([threshold] * 8 + [0.0])
    entries = np.array([0, 9]), np.arange(1, 10), first.params
    eliminate(Z.T @ Z / T, 0, 1, *entries, least, np.array([first.ssr / T]), float(T), errors)
    assert (1 + np.flatnonzero(errors)).tolist() == kept
    assert errors[errors > 0] == pytest.approx(fit.bse)
