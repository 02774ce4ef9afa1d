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
@given(st.integers(0, 10**6), st.sampled_from([7, 60]), st.booleans(), st.floats(0, 1))
def test_the_programme_equals_enumeration_under_any_ceiling(seed, T, likelihood, lead):
    columns, _ = random_columns(seed, N=5, T=T, likelihood=likelihood)
    if T < columns.D:
        columns = replace(columns, l1=np.maximum(columns.l1, 0.02))
    optimum = min(columns.fit(precedes(o)).objective for o in itertools.permutations(range(5)))
    layers = layers_of(columns)
    for ceiling in (optimum + 1e-7, optimum + 100):
        found = layers.run(ceiling, ceiling, -np.inf, cd.Run(), lead=lead)
        assert optimum - 1e-7 < found.bound <= optimum
        assert columns.fit(precedes(found.order)).objective == pytest.approx(optimum, abs=1e-9)
    below = layers.run(optimum - 1e-5, optimum, -np.inf, cd.Run(), lead=lead)
    assert below.order is None
    assert below.bound <= optimum + 1e-9


@pytest.mark.parametrize("kind", KINDS)
def test_pruning_loses_nothing(kind):
    problem = cd.formulate(sample(kind, 11, seed=2), 1, signed=kind == "signed")
    unpruned = layers_of(problem.columns).run(1e9, 1e9, 0, cd.Run())
    assert unpruned.sets == 2**11 - 1
    assert problem.solve("subsets").objective == pytest.approx(unpruned.bound, rel=1e-10)


@pytest.mark.parametrize("score", ["least-squares", "unit-free"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_two_passes_meet_wherever_the_gap_is_split(kind, score):
    problem = cd.formulate(sample(kind, 9, seed=3), 1, score=score, signed=kind == "signed")
    layers, evidence = layers_of(problem.columns), problem.solve("subsets").certificate.evidence
    optimum = layers.run(1e9, 1e9, -np.inf, cd.Run()).bound
    for lead in (0.02, 0.3, 0.5, 0.7, 0.98):
        found = layers.run(optimum + 1e-6, optimum, -np.inf, cd.Run(), lead=lead)
        assert found.order is not None
        assert found.bound == pytest.approx(optimum, abs=1e-7)
    for lead in (0.1, 0.9):
        again = replace(evidence, ceiling=optimum + 1e-6, lead=lead)
        assert again.recheck(problem.columns, problem) == pytest.approx(optimum, abs=1e-7)


def test_two_passes_keep_far_fewer_sets_than_one():
    problem = cd.formulate(cd.simulate(16, noise_scale=(0.5, 2)).data, 2, score="unit-free")
    layers, cutoff = layers_of(problem.columns), problem.solve("subsets").objective + 1e-8
    one, two = (layers.run(cutoff, cutoff, -np.inf, cd.Run(), lead=lead) for lead in (0, 0.45))
    assert two.sets < one.sets / 3


def test_a_unit_free_proof_of_25_series_verifies_from_its_file(tmp_path):
    X = cd.simulate(25, noise_scale=(0.5, 2), seed=1).data
    result = cd.learn(X, 2, score="unit-free", backend="subsets")
    result.save(tmp_path / "saved.cvxdag")
    loaded = cd.load(tmp_path / "saved.cvxdag")
    assert loaded.status == "optimal"
    assert loaded.certificate.evidence.portion == result.certificate.evidence.portion < 1
    assert loaded.certificate.verify()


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
