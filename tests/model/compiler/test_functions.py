"""Each function's value and proximal map, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from cvxdag.model.compiler import functions as f
from cvxdag.model.compiler.affine import Affine
from cvxdag.model.compiler.pieces import Epigraph
from tests.oracle import solve_tightly


def matrix(x):
    return cp.reshape(x, (2, 3), order="C")


TWINS = [
    (f.PiecewiseLinear(-0.3, 0.7), 6, lambda x: cp.sum(cp.maximum(-0.3 * x, 0.7 * x))),
    (f.Square(), 1, cp.sum_squares),
    (f.PositiveSquare(), 1, lambda x: cp.sum_squares(cp.pos(x))),
    (f.Huber(0.4), 1, lambda x: cp.sum(cp.huber(x, 0.4))),
    (f.Exp(), 1, lambda x: cp.sum(cp.exp(x))),
    (f.Logistic(), 1, lambda x: cp.sum(cp.logistic(x))),
    (f.NegativeLog(), 1, lambda x: -cp.sum(cp.log(x))),
    (f.Norm2(), 6, cp.norm),
    (f.SumLargest(), 6, cp.max),
    (f.SumLargest(absolute=True), 6, cp.norm_inf),
    (f.SumLargest(3), 6, lambda x: cp.sum_largest(x, 3)),
    (f.SumLargest(2, True), 6, lambda x: cp.sum_largest(cp.abs(x), 2)),
    (f.Spectral(f.PiecewiseLinear(), (2, 3)), 6, lambda x: cp.normNuc(matrix(x))),
    (f.Spectral(f.SumLargest(absolute=True), (2, 3)), 6, lambda x: cp.sigma_max(matrix(x))),
]
QUOTIENT = f.Quotient(), 6, lambda x: cp.quad_over_lin(x[:5], x[5])


@pytest.mark.parametrize(("function", "width", "twin"), [*TWINS, QUOTIENT])
def test_the_prox_is_the_minimiser_that_cvxpy_finds(function, width, twin):
    X, steps = 2 * np.random.default_rng(0).normal(size=(3, width)), np.array([0.1, 1.0, 8.0])
    found = function.prox(X, steps[:, None])
    for x, step, ours, value in zip(X, steps, found, function.value(found), strict=True):
        y = cp.Variable(width)
        solve_tightly(cp.Problem(cp.Minimize(step * twin(y) + cp.sum_squares(y - x) / 2)))
        assert ours == pytest.approx(y.value, abs=2e-4)
        assert value == pytest.approx(twin(cp.Constant(ours)).value, abs=1e-7)


@pytest.mark.parametrize(("function", "width", "twin"), TWINS)
def test_the_projection_on_a_limit_is_the_nearest_point(function, width, twin):
    u = np.append(2 * np.random.default_rng(1).normal(size=2 * width), -3.0)
    steps = np.append(np.repeat([0.5, 2.0], width), 0.3)
    piece = Epigraph(Affine({}, 0 * u), 1, function, np.array([1.0, 3.0]), np.zeros(2, np.int64))
    z = cp.Variable(len(u))
    limit = twin(z[:width]) + 3 * twin(z[width:-1]) <= z[-1]
    solve_tightly(cp.Problem(cp.Minimize(cp.sum(cp.square(z - u) / steps)), [limit]))
    assert piece.prox(u, steps, 0 * u)[0] == pytest.approx(z.value, abs=2e-4)
