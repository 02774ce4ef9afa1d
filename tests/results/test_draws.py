import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PolyCollection
from scipy import stats

import cvxdag as cd
from tests.series import fit, process

Z = stats.norm.ppf(0.95)


@pytest.fixture(scope="module")
def sample():
    data = process({("x", "x", 1): 0.6, ("x", "y", 0): 0.5}, 1500) * 1e4
    return cd.bootstrap(fit(data, standardize=True, constraints=[cd.Forbid("y", "x")]), 120)


def test_a_response_band_has_the_width_of_the_delta_method(sample):
    estimate, lower, upper = sample.impulse_responses(2, causes="x")
    a, error = estimate[1, 0, 0], np.sqrt((1 - 0.6**2) / 1500)
    assert (upper - lower)[:, 0, 0] == pytest.approx(2 * Z * error * np.array([0, 1, 2 * a]), 0.25)
    assert (lower <= estimate).all() and (estimate <= upper).all()


def test_a_forecast_band_has_the_width_of_the_closed_form(sample):
    estimate, lower, upper = sample.forecast(4)
    variance = np.cumsum(0.36 ** np.arange(4))
    widths = 2e4 * Z * np.sqrt([variance, 0.25 * variance + 1]).T
    assert (upper - lower).to_numpy() == pytest.approx(widths, rel=0.1)
    assert ((lower + upper) / 2).to_numpy() == pytest.approx(estimate.to_numpy(), abs=2e3)


def test_a_forecast_band_undoes_logarithms_and_differences():
    walk = pd.DataFrame(np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.1, (2000, 2)), 0)))
    estimate, lower, upper = cd.bootstrap(fit(walk, log=True, difference=True), 20).forecast(9)
    reach = 0.1 * Z * np.sqrt(np.arange(1, 10))[:, None] * np.ones(2)
    assert np.log(upper / estimate).to_numpy() == pytest.approx(reach, rel=0.15)
    assert np.log(estimate / lower).to_numpy() == pytest.approx(reach, rel=0.15)


def test_the_plots_draw_the_bands(sample):
    response = cd.plots.impulse_responses(sample, 3, causes="x", effects="y")
    _, *ends = sample.impulse_responses(3, causes="x")
    for figure, (lower, upper) in [
        (response, [end[:, 0, 1] for end in ends]),
        (cd.plots.forecast(sample, 3, series="y"), [end["y"] for end in sample.forecast(3)[1:]]),
    ]:
        (band,) = figure.findobj(PolyCollection)
        assert set(band.get_paths()[0].vertices[:, 1]) == {*lower, *upper}
