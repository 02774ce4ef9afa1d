"""The tests on residuals, against statsmodels and against data with a known fault."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import signal
from statsmodels.stats.diagnostic import het_breuschpagan

import cvxdag as cd
from cvxdag.diagnostics.goodness_of_fit import ModelChecks, SeriesChecks, allowed_entries
from cvxdag.diagnostics.residuals import Residuals
from cvxdag.diagnostics.white_noise import Autocorrelation, error_ratio, size_correlation
from tests import conditions
from tests.report.support import Page
from tests.series import fit, noise, process, warning


def residuals_of(result):
    return Residuals.of(result.problem.design, result.graph, 5000)


@pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
@pytest.mark.parametrize(("weight", "lag"), [(0.5, 6), (0.5, 4), (0.15, 3), (0, 3)])
def test_learn_discover_and_the_report_agree_on_autocorrelation(weight, lag, tmp_path, monkeypatch):
    monkeypatch.setattr(cd.report.figures, "of_effects", lambda *_: [])
    monkeypatch.setattr(cd.report.figures, "of_search", lambda *_: [])
    data = process({("y", "y", lag): weight, ("x", "z", 0): 0.6}, 3000, "xyz")
    learnt, discovered = fit(data, 1), cd.discover(data, 1, quiet=True)
    cd.report.write_report(learnt, tmp_path / "report.html")
    rows = Page(tmp_path / "report.html").records("series")
    verdicts = [row["Residual checks"] for row in rows]
    if not weight:
        assert verdicts == ["pass"] * 3 and learnt.warnings == discovered.warnings == ()
        return
    size = rows[1]["Autocorr."]
    assert verdicts[::2] == ["pass", "pass"] and "autocorrelation" in verdicts[1]
    assert f"in 'y' (up to {size}, at lag {lag})" in warning(learnt, "autocorrelated")
    assert f"own past, with a correlation up to {size}" in warning(discovered, "no model fits")


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_autocorrelations_with_missing_rows_agree_with_statsmodels(unit):
    values = signal.lfilter([1, 0, 0, 0, 0, -0.5], [1], noise(2000, "x")["x"]) * unit
    values[np.random.default_rng(1).choice(2000, 200)] = np.nan
    test = Autocorrelation.of(residuals_of(fit(pd.DataFrame({"x": values}), 0)))
    expected = sm.tsa.acf(values, missing="conservative")[5]
    assert test.lag[0] == 5 and test.significant[0] == pytest.approx(expected, abs=1e-5)


def test_no_pair_of_residuals_spans_two_recordings():
    # Each recording of two rows starts with the value on which the one before it ended.
    x = noise(501, "x").to_numpy()
    recordings = [x[t : t + 2] for t in range(500)]
    assert warning(fit(np.vstack(recordings), 0), "autocorrelated")
    assert not warning(fit(recordings, 0), "autocorrelated")


def test_a_slow_hidden_cause_that_was_fitted_is_not_autocorrelation():
    generator = np.random.default_rng(0)
    data = generator.normal(size=(2000, 12)) + conditions.autoregressive(generator, (2000, 1), 0.8)
    assert warning(fit(data, 0), "autocorrelated")
    assert not warning(fit(data, 0, hidden=1), "autocorrelated")


def test_windows_that_begin_after_the_first_rows_are_checked():
    data = process({("y", "y", 3): 0.5}, 21_000)
    data.iloc[:20_000, 0] = np.nan
    assert "at lag 3" in warning(fit(data), "autocorrelated")


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_changing_variance_agrees_with_statsmodels(unit):
    x, e = noise(1500).to_numpy().T
    data = pd.DataFrame({"x": x, "y": unit * (0.8 * x + e * np.abs(x))})
    result = fit(data, 0, score="unit-free", constraints=[cd.Forbid("y", "x")])
    ols, residuals = sm.OLS(data["y"], sm.add_constant(x)).fit(), residuals_of(result)
    assert error_ratio(residuals) == pytest.approx((ols.HC3_se / ols.bse).iloc[1], rel=3e-3)
    # statsmodels squares the residuals that it is given.
    sizes = np.sqrt(ols.resid.abs()), sm.add_constant(np.abs(x - x.mean()))
    (r,) = size_correlation(residuals.values[:, [1]], residuals.regressors(np.array([0])))
    assert len(x) * r**2 == pytest.approx(het_breuschpagan(*sizes, robust=True)[0])


def test_one_target_among_many_whose_variance_follows_its_cause_is_found():
    data = noise(2000, "abcdefgh")
    data["h"] *= data["g"].abs()
    for cause, effect in ["ab", "cd", "ef", "gh"]:
        data[effect] += 0.7 * data[cause]
    result = fit(data, 0)
    assert warning(result, "changing variance").options == {"errors": "robust"}
    allowed = allowed_entries(result.problem)
    assert ModelChecks.of(result.problem.design, result.graph, allowed).error_ratio > 1.5
    faults = SeriesChecks.of(result.problem.design, result.graph).faults
    assert np.flatnonzero(faults["changing variance"]).tolist() == [7]


def test_the_checks_of_the_report_find_each_fault_and_spare_clean_noise():
    rng = np.random.default_rng(1)
    data = rng.normal(size=(2000, 30))
    data[:, 0] = rng.standard_t(4, 2000)
    data[1000:, 1] *= 2.5
    result = fit(data, 0, score="unit-free")
    faults = SeriesChecks.of(result.problem.design, result.graph).faults
    assert faults["heavy tails"][0] and np.flatnonzero(faults["changing variance"]).tolist() == [1]
    assert not any(marked[2:].any() for marked in faults.values())
