import networkx as nx
import numpy as np
import pytest
from hypothesis import given, strategies as st

from cvxdag.core.dag import find_cycle, precedes, stack, topological_order, unstack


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


def test_lag_one_is_stacked_right_below_w():
    W, A = np.arange(4.0).reshape(2, 2), 10 + np.arange(8.0).reshape(2, 2, 2)
    B = stack(W, A)
    assert B[2:4].tolist() == A[0].tolist()
    assert [part.tolist() for part in unstack(B)] == [W.tolist(), A.tolist()]
