import numpy as np
import pytest

import cvxdag as cd
from cvxdag import diagnostics
from cvxdag.data import Dataset
from cvxdag.data.blocks import Block
from tests.series import fit, noise, process, warning


def before(data, lags=1, **settings):
    return " ".join(diagnostics.before(cd.formulate(data, lags, **settings)))


@pytest.mark.parametrize("protocol", ["authors", "text"])
@pytest.mark.parametrize(("N", "T"), [(2, 3000), (5, 500), (10, 100), (25, 1000), (60, 100)])
def test_clean_data_gives_no_warning(N, T, protocol):
    for seed, law in enumerate(["gaussian", "laplace", "exponential", "gumbel"]):
        data = cd.simulate(N, T, 2, protocol=protocol, noise=law, seed=seed).data
        assert fit(data, 2).warnings == ()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_rounded_sum_names_its_parts_only(unit):
    data = noise(300, "abcd").assign(total=lambda d: (d.a - 2 * d.c).round(3))
    text = before(data * unit)
    assert all(f"'{name}'" in text for name in ["a", "c", "total"]) and "'b'" not in text


def test_a_delayed_copy_is_named():
    data = noise(300).assign(late=lambda d: d.x.shift(2))
    assert "'late' is a multiple of 'x' at lag 2" in before(data, 2)


def test_few_rows_or_large_means_are_not_collinearity_or_trend():
    assert before(np.random.default_rng(0).normal(size=(25, 40))) == ""
    assert before(noise(300, "abc") + 500, intercept=False) == ""


def test_scales_that_cannot_mislead_are_left_alone():
    assert (
        before(process({("a", "b", 0): 3, ("b", "c", 0): 3, ("c", "d", 0): 3}, 500, "abcd")) == ""
    )
    data = process({("x", "y", 0): 0.8}, 300) * [100, 1]
    assert "scales" in before(data, score="huber")
    assert before(data, standardize=True) == before(data, constraints=cd.Tiers("x", "y")) == ""
    weighted = cd.Problem(data, objective=cd.WeightedLeastSquares({"x": 1e-4}))
    assert diagnostics.before(weighted) == []


def test_only_the_drifting_series_is_named():
    data = process({("x", "x", 1): 0.95}, 3000, "xyz")
    data["y"] = data["y"].cumsum()
    assert "unit root in 'y':" in before(data)


def test_a_trend_within_each_recording():
    recordings = [noise(60, seed=s) + np.outer(np.arange(60) / 10, [1, 0]) for s in range(8)]
    assert "unit root in 'x':" in before(recordings)


def test_long_data_is_not_read_again():
    class Stream:
        served = 0

        def __iter__(self):
            for part in range(20):
                self.served += 1
                values = noise(10_000, seed=part).to_numpy(copy=True)
                values[:, 0] += part / 3
                yield Block.consecutive(values, first=part == 0)

    stream = Stream()
    problem = cd.Problem(Dataset(("rising", "flat"), stream))
    stream.served = 0
    with pytest.warns(cd.FitWarning) as raised:
        problem.solve("multipliers")
    assert "unit root in 'rising':" in str(raised[0].message)
    assert stream.served <= 2


@pytest.mark.parametrize("rate", [1.02, -1.02])
def test_an_explosive_series_is_named(rate):
    text = warning(fit(process({("x", "x", 1): rate}, 250), signed=True), "unstable")
    assert "radius 1.0" in text and "in 'x':" in text


def test_large_weights_that_cancel_are_stable():
    data = process({("x", "x", 1): 1.2, ("x", "x", 2): -0.6}, 1000)
    assert fit(data, 2, signed=True).warnings == ()


@pytest.mark.parametrize(("cause", "lag"), [("y", 1), ("y", 2), ("y", 4), ("x", 2)])
def test_a_missing_lag_shows_in_the_residuals(cause, lag):
    data = process({(cause, "y", lag): 0.6, ("x", "z", 0): 0.6}, 600, "xyz")
    data.iloc[100, 0] = np.nan
    text = warning(fit(data, min(lag - 1, 1)), "autocorrelated")
    assert "in 'y' (" in text and f"at lag {lag})" in text and "--lags auto" in text
    assert fit(data, lag).warnings == ()


def test_a_forbidden_negative_effect_is_not_blamed_on_signs():
    data = process({("x", "y", 1): -0.7, ("x", "z", 0): 0.7}, 500, "xyz")
    assert not warning(fit(data, constraints=cd.Forbid(None, "y")), "negative")
