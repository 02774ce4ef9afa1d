from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st

from cvxdag.core.dag import precedes
from cvxdag.kernels.gram import keep_best
from tests.kernels.support import column_optimum, random_columns


@pytest.mark.parametrize("likelihood", [False, True])
@pytest.mark.parametrize("T", [5, 40])
@pytest.mark.parametrize("seed", range(3))
def test_each_column_and_its_floor_equal_cvxpy(seed, T, likelihood):
    columns, rows = random_columns(seed, T=T, likelihood=likelihood)
    allowed = precedes(np.random.default_rng(seed).permutation(4))
    fit = columns.fit(allowed)
    expected = [column_optimum(columns, rows, j, allowed[:, j]) for j in range(4)]
    assert fit.costs == pytest.approx(expected, abs=1e-6)
    assert columns.costs(fit.coefficients) == pytest.approx(expected, abs=1e-6)
    floors = columns.lower_bounds(np.arange(4), allowed.T, fit.coefficients, fit.noise)
    # In a singular Gram matrix, rounding could hide any gain for a coefficient with no penalty.
    held = (columns.l1 + columns.ridge > 0).all(axis=1) | (T > 8)
    assert floors[held] == pytest.approx(np.array(expected)[held], abs=1e-6)
    assert (floors <= fit.costs).all()


@given(st.integers(0, 10**6), st.sampled_from([6, 200]), st.booleans(), st.floats(1e-9, 1))
def test_a_floor_from_a_wrong_point_is_never_above_the_minimum(seed, T, likelihood, size):
    columns, _ = random_columns(seed, N=6, T=T, likelihood=likelihood)
    fit, rng = columns.fit(), np.random.default_rng(seed)
    points = fit.coefficients + size * rng.normal(size=fit.coefficients.shape)
    noise = fit.noise * np.exp(size * rng.normal(size=6))
    others = ~np.eye(6, dtype=bool)
    floors = columns.lower_bounds(np.arange(6), others, points, noise)
    assert (floors <= fit.costs + 1e-10).all()


@given(st.integers(0, 10**6), st.sampled_from([10, 300]))
def test_optimality_conditions_hold_from_any_start(seed, T):
    columns, _ = random_columns(seed, N=12, P=2, T=T)
    start = np.random.default_rng(seed).normal(size=(12, 36))
    B = columns.fit(start=start).coefficients
    slope = columns.weight[:, None] * (B @ columns.gram - columns.gram[:12])
    target = B - (slope + columns.ridge * B - columns.pull)
    stepped = np.sign(target) * np.maximum(np.abs(target) - columns.l1, 0)
    stepped = np.clip(stepped, columns.lower, columns.upper) * ~np.eye(12, 36, dtype=bool)
    assert np.abs(stepped - B).max() < 1e-7


def test_a_required_cause_that_is_not_allowed_costs_infinity():
    columns, _ = random_columns(0)
    lower = columns.lower.copy()
    lower[0, 1] = 0.1
    costs = replace(columns, lower=lower).fit(precedes([0, 1, 2, 3])).costs
    assert np.isinf(costs).tolist() == [True, False, False, False]


@given(st.lists(st.integers(0, 9), min_size=3, max_size=30), st.data())
def test_keep_best_agrees_with_sorting(values, data):
    count = data.draw(st.integers(0, len(values) - 2))
    index, score = np.arange(len(values)), np.array(values, dtype=float)
    keep_best(index, score, 2, len(values), count)
    assert index[:2].tolist() == [0, 1]
    kept = sorted((values[i] for i in index[2 : 2 + count]), reverse=True)
    assert kept == sorted(values[2:], reverse=True)[:count]
