"""The quick part of ``python -m tests.benchmarks.sweep``."""

from dataclasses import replace

import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends import proof
from tests.sweep.cases import draw
from tests.sweep.counting import counting_trial
from tests.sweep.raw import Oracle
from tests.sweep.trial import trial

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


@pytest.mark.parametrize(("general", "count"), [(False, 120), (True, 8)])
def test_no_claim_is_false_and_most_problems_are_proved(general, count):
    found = {seed: trial(seed, general) for seed in range(count)}
    assert {seed: failures for seed, (_, failures) in found.items() if failures} == {}
    assert sum(status == "optimal" for status, _ in found.values()) >= 0.75 * count


def test_no_claim_about_a_counted_graph_is_false_and_most_are_proved():
    found = {seed: counting_trial(seed) for seed in range(50)}
    assert {seed: failures for seed, (_, failures) in found.items() if failures} == {}
    assert sum(status == "optimal" for status, _ in found.values()) >= 35


@pytest.mark.parametrize("attempt", [trial, counting_trial])
def test_the_sweep_notices_a_bound_that_is_slightly_too_high(attempt, monkeypatch):
    honest = cd.Problem.solve

    def inflated(self, *arguments):
        result = honest(self, *arguments)
        bound = result.lower_bound + 1e-8 * abs(result.lower_bound)
        return replace(result, certificate=replace(result.certificate, lower_bound=bound))

    monkeypatch.setattr(cd.Problem, "solve", inflated)
    assert any("bound above the optimum" in attempt(seed)[1] for seed in range(5))


def test_the_allowance_covers_the_rounding_of_the_gram_matrix():
    if np.finfo(np.longdouble).eps == np.finfo(float).eps:
        pytest.skip("this platform has no extended precision")
    for seed in range(200):
        case = draw(seed)
        columns, rows = case.problem().columns, Oracle(case).weighted
        exact = rows.T @ rows / case.row_weights.mean()
        error = np.abs(columns.gram - exact) / np.outer(columns.spread, columns.spread)
        assert error.max() < columns.rounding, seed


def test_the_log_det_bound_alone_is_true():
    for seed in range(1000, 1040):
        case = draw(seed)
        optimum = Oracle(case).optimum()
        bound = proof.log_det_bound(case.problem(), optimum, cd.Run()).value
        assert bound <= optimum + 1e-12 * abs(optimum), seed
