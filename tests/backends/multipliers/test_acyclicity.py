import numpy as np
import pytest

import cvxdag as cd

FUNCTIONS = [cd.LogDet(), cd.LogDet(2.5), cd.MatrixExponential()]


@pytest.mark.parametrize("function", FUNCTIONS, ids=repr)
def test_gradient_matches_finite_differences(function):
    W = np.random.default_rng(0).uniform(0.01, 0.2, (6, 6))
    slope = function.evaluate(W)[1]
    for i, j in np.ndindex(6, 6):
        step = np.zeros((6, 6))
        step[i, j] = 1e-6
        change = function.evaluate(W + step)[0] - function.evaluate(W - step)[0]
        assert slope[i, j] == pytest.approx(change / 2e-6, abs=1e-8)


@pytest.mark.parametrize("function", FUNCTIONS, ids=repr)
def test_zero_on_a_dag_and_positive_on_a_cycle(function):
    W = np.triu(np.random.default_rng(1).uniform(0, 2, (5, 5)), 1)
    assert function.evaluate(W)[0] == pytest.approx(0, abs=1e-12)
    W[4, 0] = 0.01
    assert function.evaluate(W)[0] > 1e-4


def test_log_det_has_its_closed_form_and_is_not_convex():
    def h(a, b):
        return cd.LogDet().evaluate(np.array([[0, a], [b, 0]], dtype=float))[0]

    assert h(0.8, 0) == h(0, 0.8) == 0
    assert h(0.4, 0.4) == pytest.approx(-np.log(1 - 0.16))


def test_log_det_is_infinite_outside_its_domain_even_where_the_determinant_is_positive():
    W = np.kron(np.eye(2), [[0, 2.0], [2.0, 0]])
    assert np.linalg.det(np.eye(4) - W) > 0
    assert cd.LogDet().evaluate(W)[0] == np.inf
    assert np.isfinite(cd.LogDet(s=3).evaluate(W)[0])
