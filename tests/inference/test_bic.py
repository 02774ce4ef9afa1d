"""The extended BIC, against the densities of SciPy."""

import math

import numpy as np
import pytest
from scipy import stats

from cvxdag.backends.run import Run
from cvxdag.inference.bic import gaussian_deviance, graph_bic
from cvxdag.inference.hidden import Terms, fit_factors
from tests.series import fit, process

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
EFFECTS = {("x", "y", 0): 0.7, ("y", "z", 1): 0.5}


@pytest.mark.parametrize("units", [1.0, np.array([1e-3, 1, 1, 1e2])])
def test_the_deviance_with_factors_is_that_of_the_normal_law(units):
    generator = np.random.default_rng(0)
    errors, loadings = generator.normal(size=(50, 4)), generator.normal(size=(4, 2))
    variances, scale = generator.uniform(0.5, 2, 4), np.broadcast_to(units, 4)
    law = stats.multivariate_normal(cov=np.diag(variances) + loadings @ loadings.T)
    expected = -2 * law.logpdf(errors).mean() - 4 * math.log(2 * math.pi) + 2 * np.log(scale).sum()
    errors = errors * scale
    found = gaussian_deviance(
        errors.T @ errors / 50, variances * scale**2, loadings * scale[:, None]
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("score", "noise"),
    [
        ("least-squares", "equal"),
        ("least-squares", "unequal"),
        ("unit-free", "unequal"),
        ("huber", "heavy"),
    ],
)
def test_a_graph_is_scored_under_the_noise_that_suits_it(score, noise):
    data = process(EFFECTS, 401, "xyz")
    if noise == "unequal":
        data["z"] *= 3
    if noise == "heavy":
        data += 30 * (np.random.default_rng(0).random(data.shape) < 0.02)
    result = fit(data, score=score)
    errors = result.residuals().to_numpy()
    if noise == "heavy":
        law = stats.laplace(scale=np.abs(errors).mean(axis=0))
    else:
        law = stats.norm(scale=np.sqrt(np.mean(errors**2, axis=None if noise == "equal" else 0)))
    w, a = np.count_nonzero(result.graph.W), np.count_nonzero(result.graph.A)
    expected = -2 * law.logpdf(errors).sum() - errors.size * math.log(2 * math.pi)
    expected += (w + a + (1 if noise == "equal" else 3)) * math.log(400)
    expected += 2 * math.log(math.comb(3, w) * math.comb(9, a))
    assert graph_bic(result.problem, result.graph) == pytest.approx(expected)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("score", ["least-squares", "unit-free"])
def test_lags_penalties_and_formulations_give_one_graph_one_number(score, signed):
    data = process(EFFECTS, 401, "xyz")
    result = fit(data, "auto", max_lags=1, select="ebic", score=score, signed=signed)
    problem, settings = result.problem, result.settings
    terms = Terms(problem.objective, problem.constraints)
    compared = fit_factors(problem.design, 0, "noise", terms, Run()).bic
    assert settings["lag_scores"][1]["score"] == pytest.approx(compared)
    assert min(point["score"] for point in settings["penalty_path"]) == pytest.approx(compared)
