import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from tests.inference.pruning.test_standard_errors import chain, fitted, likelihood

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


def assert_held(result, edges):
    """Just these edges have the minimiser's weights, no error, and a warning."""
    graph, held = result.graph, tuple(np.transpose(edges))
    assert np.argwhere(np.isnan(graph.W_error)).tolist() == edges
    assert graph.W[held] == pytest.approx(result.W[held])
    (finding,) = [text for text in result.warnings if "does not determine" in text]
    assert "x{} -> x{}".format(*edges[0]) in finding


@pytest.mark.parametrize("tied", [False, True])
def test_an_envelope_of_other_weights_is_not_refitted(tied):
    Xs = [chain(200, seed)[:, :2] - 50 for seed in range(2)]
    Ws = [cp.Variable((2, 2), nonneg=True) for _ in Xs]
    pairs = list(zip(Xs, Ws, strict=True))
    score = cd.Score(lambda m: sum(cp.sum_squares(X - X @ W) for X, W in pairs) / 800)
    shared = cd.Constraint(lambda m: [W == m.W if tied else W <= m.W for W in Ws])
    constraints = [cd.NonNegative(), cd.Forbid(1, 0), shared]
    result = cd.Problem(Xs, 0, objective=score + cd.L1(0.1), constraints=constraints).solve()
    if tied:
        assert np.isfinite(result.graph.W_error).all()
        assert result.graph.W[0, 1] > result.W[0, 1] + 0.05
    else:
        assert_held(result, [[0, 1]])


@pytest.mark.parametrize("rows", [300, 100])
def test_collinear_causes_keep_the_weights_that_the_penalty_gave_them(rows, tmp_path):
    X = chain(300)
    X[:rows, 1] = 2 * X[:rows, 0]
    weights = None if rows == 300 else 1.0 * (np.arange(300) < rows)
    objective = cd.WeightedLeastSquares(rows=weights) + cd.Ridge(0.1)
    known = [cd.Tiers([0], [1], [2]), cd.Require(0, 2), cd.Require(1, 2)]
    result = cd.Problem(X, 0, objective=objective, constraints=known).solve()
    assert_held(result, [[0, 2], [1, 2]])
    result.save(tmp_path / "fit.cvxdag")
    assert_held(cd.load(tmp_path / "fit.cvxdag"), [[0, 2], [1, 2]])


@pytest.mark.parametrize("atom", [cp.logistic, cp.exp])
def test_a_cause_that_rules_an_outcome_out_is_kept_and_has_no_error(atom):
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((600, 3)) < 0.3)
    X[:, 2] = (rng.random(600) < 0.2 + 0.6 * X[:, 1]) * (1 - X[:, 0])
    result = fitted(X, likelihood(atom))
    assert_held(result, [[0, 2]])
    assert 4 < result.graph.W[1, 2] / result.graph.W_error[1, 2] < 20
