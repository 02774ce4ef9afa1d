import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.model.rescale import Rescaler
from cvxdag.model.terms.variables import Model
from tests.oracle import sample

ATOMS = [
    cp.abs,
    cp.pos,
    cp.square,
    cp.sum_squares,
    cp.norm1,
    cp.max,
    cp.sigma_max,
    lambda x: cp.norm(x, "nuc"),
    lambda x: cp.norm(x, 2, axis=0),
    lambda x: cp.norm_inf(x, axis=1),
    lambda x: cp.pnorm(x, 3),
    lambda x: cp.power(cp.abs(x), 1.5),
    lambda x: cp.huber(x, 0.3),
    lambda x: cp.square(cp.max(cp.abs(x), axis=0)),
    lambda x: -cp.minimum(x, 0.1),
]


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
def test_no_value_and_no_curvature_changes(unit):
    m, z = Model(cd.Problem(sample("short", 3, 0), 1).design), cp.Variable((6, 3))
    x = cp.Variable((6, 3), value=unit * np.random.default_rng(0).normal(size=(6, 3)))
    rescaler = Rescaler(m, {id(x): unit * z}, z)
    for atom in ATOMS:
        copy = rescaler.expression(atom(x))
        z.value = x.value / unit
        assert copy.is_convex()
        np.testing.assert_allclose(copy.value, atom(x).value, rtol=1e-9)


def test_a_hidden_variable_is_brought_near_one():
    m, z = Model(cd.Problem(sample("short", 3, 0), 1).design), cp.Variable((6, 3))
    copy = Rescaler(m, z=z).expression(cp.sum_squares(1e9 * z))
    z.value = np.ones(z.shape)
    assert 0.1 < copy.args[1].args[0].value.max() < 10
