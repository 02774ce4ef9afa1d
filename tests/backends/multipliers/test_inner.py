import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends.multipliers.inner_dense import DenseInner
from cvxdag.backends.multipliers.inner_tuned import TunedInner


def log_det(B):
    return -np.linalg.slogdet(np.eye(len(B)) - np.abs(B[:, : len(B)]))[1]


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("N", [10, 150])
def test_the_running_h_and_inverse_stay_those_of_the_iterate(N, signed):
    columns = cd.formulate(cd.simulate(N, 1000, 1, signed=signed).data, 1, signed=signed).columns
    inner = TunedInner(columns, cd.LogDet(), None, cd.Run())
    for stretch in (0.5, 1.0, 1.5):
        inner._refresh(1.0)
        inner._sweep(1.0, 0.05, stretch)
    spread = columns.spread[:N]
    inverse = np.linalg.inv(np.eye(N) - np.abs(inner.B[:, :N].T) * spread[:, None] / spread)
    assert inner.h == pytest.approx(log_det(inner.B), rel=1e-4)
    assert inner.h > 0.01
    assert np.abs(inner.M - inverse).max() < 1e-4
    assert inner.sets.costs == pytest.approx(columns.costs(inner.B.T))


@pytest.mark.parametrize("kind", [TunedInner, DenseInner])
def test_the_inner_solvers_reach_a_stationary_point_of_the_augmented_lagrangian(kind):
    columns = cd.formulate(cd.simulate(6, 500, 1).data, 1).columns
    inner, alpha, c = kind(columns, cd.LogDet(), None, cd.Run()), 0.5, 2.0
    for _ in range(60):
        step = inner.minimise(alpha, c)
    B = inner.B
    assert step.h == pytest.approx(log_det(B))
    slope = B @ columns.gram - columns.gram[:6] + columns.l1
    slope[:, :6] += (alpha + c * step.h) * np.linalg.inv(np.eye(6) - B[:, :6].T)
    np.fill_diagonal(slope, 0)
    assert np.abs(np.minimum(B, slope)).max() < 1e-4
