import networkx as nx
import numpy as np
import pytest
from hypothesis import given, strategies as st

from cvxdag.core.dag import (
    find_cycle,
    precedes,
    regressor_of,
    series_and_lag,
    stack,
    topological_order,
    unstack,
)


@given(st.integers(1, 9), st.floats(0, 0.4), st.integers(0, 10**6))
def test_cycles_and_orders_agree_with_networkx(N, density, seed):
    edges = np.random.default_rng(seed).random((N, N)) < density
    cycle = find_cycle(edges)
    assert (not cycle) == nx.is_directed_acyclic_graph(nx.DiGraph(edges))
    if cycle:
        assert edges[cycle, np.roll(cycle, -1)].all()
        with pytest.raises(ValueError, match="cycle"):
            topological_order(edges)
    else:
        assert not (edges & ~precedes(topological_order(edges))).any()


def test_each_target_has_a_row_with_its_regressors_by_lag():
    W, A = np.arange(4.0).reshape(2, 2), 10 + np.arange(8.0).reshape(2, 2, 2)
    B = stack(W, A)
    assert B.tolist() == [[0, 2, 10, 12, 14, 16], [1, 3, 11, 13, 15, 17]]
    series, lags = series_and_lag(np.arange(6), 2)
    assert np.array_equal(B.T, np.array([W, *A])[lags, series])
    assert regressor_of(series, lags, 2).tolist() == list(range(6))
    assert [part.tolist() for part in unstack(B)] == [W.tolist(), A.tolist()]
