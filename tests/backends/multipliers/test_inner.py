import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends.multipliers import inner_tuned
from cvxdag.backends.multipliers.inner_dense import DenseInner
from cvxdag.backends.multipliers.inner_tuned import TunedInner
from cvxdag.kernels.paths import relax


def log_det(B):
    return -np.linalg.slogdet(np.eye(len(B)) - np.abs(B[:, : len(B)]))[1]


def inverse(inner):
    N, spread = inner.columns.N, inner.columns.spread
    W = np.abs(inner.iterate.toarray()[:, :N].T) * spread[:N, None] / spread[:N]
    return np.linalg.inv(inner.function.s * np.eye(N) - W)


def swept(columns, relaxed, s=1.0):
    inner = TunedInner(columns, cd.LogDet(s), None, cd.Run())
    inner.relaxed = relaxed
    for stretch in (0.3, 0.5, 0.7) if relaxed else (0.5, 1.0, 1.5):
        inner._refresh(1.0)
        inner._sweep(1.0, 0.05, stretch)
    return inner


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("N", [10, 150])
def test_the_running_h_and_inverse_stay_those_of_the_iterate(N, signed):
    columns = cd.formulate(cd.simulate(N, 1000, 1, signed=signed).data, 1, signed=signed).columns
    inner = swept(columns, relaxed=False)
    B = inner.iterate.toarray()
    assert inner.h == pytest.approx(log_det(B), rel=1e-4)
    assert inner.h > 0.01
    assert np.abs(inner.Mt.T - inverse(inner)).max() < 1e-4
    assert inner.sets.costs == pytest.approx(columns.costs(B))


@pytest.mark.parametrize("s", [1.0, 3.0])
def test_relaxed_rows_converge_to_those_of_the_inverse(s):
    known = cd.Require(["x0", "x1"], "x70", least=0.3)
    problem = cd.formulate(cd.simulate(150, 2000, 1).data, 1, constraints=[known])
    inner, panel = swept(problem.columns, True, s), np.zeros((150, 22), np.float32)
    assert inner.relaxed
    assert inner.h == pytest.approx(log_det(inner.iterate.toarray() / s), rel=0.1)
    moves = [relax(*inner.sets[-3:], 128, panel, s) for _ in range(40)]
    assert moves[0] == pytest.approx(1) and moves[-1] < 1e-5
    assert np.abs(panel.T - inverse(inner)[128:]).max() < 1e-5


@pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
@pytest.mark.parametrize("error", [3e-2, 3.0])
@pytest.mark.parametrize("shared", [1, 10, 100])
def test_relaxing_does_as_well_as_products_where_paths_fade_slowly(shared, error, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 130)) + shared * rng.normal(size=(2000, 1))
    problem, backend = cd.formulate(X, 0), cd.Multipliers(effort=0)
    exact = problem.solve(backend)
    monkeypatch.setattr(inner_tuned, "_RELAXED_FROM", 0)
    monkeypatch.setattr(inner_tuned, "_ERROR", error)
    relaxed = problem.solve(backend)
    assert all(np.isfinite(step.h) for step in relaxed.history)
    assert relaxed.objective < 1.002 * exact.objective


@pytest.mark.parametrize("kind", [TunedInner, DenseInner])
def test_the_inner_solvers_reach_a_stationary_point_of_the_augmented_lagrangian(kind):
    columns = cd.formulate(cd.simulate(6, 500, 1).data, 1).columns
    inner, alpha, c = kind(columns, cd.LogDet(), None, cd.Run()), 0.5, 2.0
    for _ in range(60):
        step = inner.minimise(alpha, c)
    B = inner.iterate.toarray()
    assert step.h == pytest.approx(log_det(B))
    slope = B @ columns.gram - columns.gram[:6] + columns.l1
    slope[:, :6] += (alpha + c * step.h) * np.linalg.inv(np.eye(6) - B[:, :6].T)
    np.fill_diagonal(slope, 0)
    assert np.abs(np.minimum(B, slope)).max() < 1e-4
