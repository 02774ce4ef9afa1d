import numpy as np
import pytest

from cvxdag.core import sparse
from cvxdag.core.dag import stack, unstack
from cvxdag.model.lasso.problem import mean_squares


@pytest.mark.parametrize("layout", ["C", "F"])
@pytest.mark.parametrize("large", [0, 10**9])
def test_a_table_holds_what_its_matrix_does(layout, large, monkeypatch):
    monkeypatch.setattr(sparse, "_LARGE", large)
    rng = np.random.default_rng(0)
    B = np.array(rng.normal(size=(4, 12)) * (rng.random((4, 12)) < 0.3), order=layout)
    B[2] = 0.0
    table = sparse.table_of(B)
    assert np.array_equal(table.toarray(), B) and np.array_equal(sparse.dense(table), B)
    assert np.array_equal(sparse.dense(sparse.selected(table, table.data > 0)), B.clip(0))
    assert sparse.table_of(B, np.ones(B.shape, dtype=bool)).nnz == B.size


@pytest.mark.parametrize("N", [5, 160])
def test_mean_squares_are_those_of_the_rows_at_any_scale(N):
    rng = np.random.default_rng(N)
    unit = 10 ** rng.uniform(-4, 4, 2 * N)
    Z = rng.normal(size=(50, 2 * N)) * unit
    B = (rng.random((2 * N, N)) < 0.05) * rng.normal(size=(2 * N, N)) * unit[:N] / unit[:, None]
    expected = np.mean((Z[:, :N] - Z @ B) ** 2, axis=0)
    for given in (B.T, sparse.table_of(B.T)):
        assert mean_squares(Z.T @ Z / 50, given) == pytest.approx(expected, rel=1e-9)


def test_only_the_two_parts_of_one_matrix_are_stacked_without_a_copy():
    B = np.random.default_rng(0).normal(size=(3, 6))
    W, A = unstack(B)
    assert np.shares_memory(stack(W, A, copy=False), B) and not np.shares_memory(stack(W, A), B)
    for other in [(W.T, A), (A[0], W[None]), (W, A + 1)]:
        assert np.array_equal(stack(*other, copy=False).T, np.vstack([other[0], *other[1]]))
