import numba
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import cvxdag as cd
from cvxdag.backends.orderings.single_moves import improve
from cvxdag.core.dag import precedes
from cvxdag.kernels import reorder
from cvxdag.kernels.arrange import read_order
from cvxdag.kernels.reorder import OrderState
from tests.kernels.support import random_columns

# The original has no entry from Python.
scan = numba.njit(reorder.scan.py_func)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans(), st.integers(0, 6))
def test_a_scan_finds_the_best_of_all_places(seed, likelihood, place):
    columns, _ = random_columns(seed, N=7, likelihood=likelihood)
    order = np.random.default_rng(seed).permutation(7)
    fit, flags = columns.fit(precedes(order)), np.ones(7, dtype=bool)
    state = OrderState(order, fit.coefficients, fit.memos, fit.costs, fit.noise, flags, flags)
    others = np.delete(order, place)
    changes = [
        columns.fit(precedes(np.insert(others, to, order[place]))).objective - fit.objective
        for to in range(7)
    ]
    change, target, _ = scan(columns.arrays, state, place, np.inf, np.empty(2 + 2 * columns.D))
    assert change == pytest.approx(min(changes), abs=1e-9)
    assert changes[target] == pytest.approx(change, abs=1e-9)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_the_search_ends_on_the_exact_solution_of_its_ordering(seed, likelihood):
    columns, _ = random_columns(seed, N=9, likelihood=likelihood)
    found = improve(columns, np.arange(9), None, 0.1, cd.Run(seed=seed))
    exact = columns.fit(precedes(found.order))
    assert found.objective == pytest.approx(exact.objective, abs=1e-9)
    assert columns.costs(found.coefficients).sum() == pytest.approx(exact.objective, abs=1e-9)
    assert found.objective <= columns.fit(precedes(np.arange(9))).objective + 1e-12


@given(st.integers(0, 10**6))
def test_reading_an_order_keeps_a_whole_dag_and_every_required_edge(seed):
    rng = np.random.default_rng(seed)
    dag = precedes(rng.permutation(12)) & (rng.random((12, 12)) < 0.3)
    weights, none = 10.0 ** rng.uniform(-12, 3, (12, 12)), np.zeros((12, 12), dtype=bool)
    assert not (dag & ~precedes(read_order(dag * weights, np.ones(12), none))).any()
    assert not (dag & ~precedes(read_order(weights, np.ones(12), dag))).any()
