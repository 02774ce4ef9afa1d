import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import cvxdag as cd
from cvxdag.backends.logdet.tighten import tighten
from cvxdag.backends.subsets.layers import Layers
from cvxdag.core.dag import precedes
from tests.kernels.support import random_columns
from tests.oracle import KINDS, sample

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


def layers_of(columns):
    return Layers(columns, tighten(columns, np.inf, cd.Run())[1], 1e9)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([7, 60]), st.booleans())
def test_the_programme_equals_enumeration_under_any_ceiling(seed, T, likelihood):
    columns, _ = random_columns(seed, N=5, T=T, likelihood=likelihood)
    if T < columns.D:
        columns = replace(columns, l1=np.maximum(columns.l1, 0.02))
    optimum = min(columns.fit(precedes(o)).objective for o in itertools.permutations(range(5)))
    layers = layers_of(columns)
    for ceiling in (optimum + 1e-7, optimum + 100):
        found = layers.run(ceiling, ceiling, -np.inf, cd.Run())
        assert optimum - 1e-7 < found.bound <= optimum
        assert columns.fit(precedes(found.order)).objective == pytest.approx(optimum, abs=1e-9)
    below = layers.run(optimum - 1e-5, optimum, -np.inf, cd.Run())
    assert below.order is None
    assert below.bound <= optimum + 1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_pruning_loses_nothing(kind):
    problem = cd.formulate(sample(kind, 11, seed=2), 1, signed=kind == "signed")
    unpruned = layers_of(problem.columns).run(1e9, 1e9, 0, cd.Run())
    assert unpruned.sets == 2**11 - 1
    assert problem.solve("subsets").objective == pytest.approx(unpruned.bound, rel=1e-10)


def test_twenty_two_series_are_proved_and_rechecked():
    result = cd.learn(cd.simulate(22, seed=4).data, 2, backend="subsets")
    assert result.status == "optimal"
    assert result.certificate.verify()


def test_a_memory_limit_gives_an_honest_gap_that_verifies():
    problem = cd.formulate(sample("standardised", 18, seed=0), 1)
    with pytest.warns(cd.FitWarning, match="memory limit"):
        limited = problem.solve(cd.Subsets(memory=2e-5), time_limit=1000)
    assert limited.status == "feasible"
    assert 0 < limited.lower_bound < problem.solve("subsets").objective
    assert limited.certificate.verify()


def test_what_cannot_fit_is_refused_with_the_estimate():
    with pytest.raises(cd.BackendError, match=r"about [\d.e+]+ GB"):
        cd.learn(sample("short", 50, seed=0), 1, backend=cd.Subsets(memory=2))
    with pytest.raises(cd.BackendError, match=r"100 series.*memory.*multipliers"):
        cd.learn(sample("short", 100, seed=0), 1, backend="subsets")


def test_raising_the_ceiling_proves_no_more_than_the_optimum():
    problem = cd.formulate(sample("short", 9, seed=1), 1)
    result = problem.solve("subsets")
    raised = replace(result.certificate.evidence, ceiling=2 * result.objective)
    assert raised.recheck(problem.columns, problem) == pytest.approx(result.objective, rel=1e-8)
