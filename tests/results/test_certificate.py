from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxdag as cd
from tests.oracle import enumerate_optimum, sample

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


@pytest.fixture(scope="module")
def problem():
    return cd.Problem(sample("short", 4, seed=0), 1)


@pytest.fixture(scope="module")
def best(problem):
    return problem.solve("multipliers")


def test_a_small_answer_is_proved_and_a_worse_one_gets_its_true_gap(problem, best):
    optimum = enumerate_optimum(problem)
    assert problem.certify(best.W, best.A).optimal
    empty = problem.certify(0 * best.W, 0 * best.A)
    variance = sample("short", 4, seed=0)[1:].var(axis=0).sum()
    assert empty.objective == pytest.approx(variance / 2)
    assert empty.gap == pytest.approx(1 - optimum / empty.objective, rel=1e-6)
    assert empty.feasible
    assert empty.verify()
    assert not empty.optimal


def test_a_cyclic_candidate_is_named_and_never_optimal(problem):
    fit = problem.columns.fit().coefficients.T
    certificate = problem.certify(fit[:4], fit[4:])
    assert certificate.objective < certificate.lower_bound
    assert "cyclic" in certificate.violations[0]
    assert "infeasible" in str(certificate)
    assert (certificate.optimal, certificate.gap) == (False, np.inf)
    assert not replace(certificate, violations=()).verify()


def test_broken_constraints_are_named(best):
    cap = cd.Constraint(lambda m: cp.sum(m.W) <= 0.01)
    capped = cd.Problem(sample("short", 4, seed=0), 1, constraints=[cd.NonNegative(), cap])
    A = best.A.copy()
    A[0, 1, 2] = -0.5
    first, second = capped.certify(best.W, A).violations
    assert "x1 -> x2 at lag 1 is -0.5" in first
    assert "cp.sum(m.W) <= 0.01" in second


@pytest.mark.parametrize("backend", ["subsets", "conic"])
def test_a_tampered_certificate_fails(problem, backend):
    honest = problem.solve(backend).certificate
    worse = problem.certify(0.9 * honest.W, honest.A)
    assert honest.verify()
    for forged in [
        replace(honest, W=worse.W),
        replace(honest, objective=0.99 * honest.objective),
        replace(honest, W=worse.W, objective=worse.objective, lower_bound=worse.objective),
        replace(honest, evidence=None),
    ]:
        assert forged.optimal
        assert not forged.verify()
    assert not honest.verify(cd.Problem(sample("short", 4, seed=1), 1))


def test_a_labelled_candidate_is_matched_by_name(problem, best):
    table = pd.DataFrame(best.W, index=best.names, columns=best.names)
    assert problem.certify(table.iloc[::-1, [2, 0, 3, 1]], best.A.reshape(4, 4)).optimal
    with pytest.raises(cd.InputError, match="columns"):
        problem.certify(table.rename(columns={"x0": "other"}), best.A)


@pytest.mark.parametrize(
    ("W", "A", "cause"),
    [
        (np.zeros((3, 3)), np.zeros((1, 4, 4)), "W must have the shape"),
        (np.zeros((4, 4)), None, "missing"),
        (np.zeros((4, 4)), np.zeros((2, 4, 4)), "A must have the shape"),
        (np.full((4, 4), np.nan), np.zeros((1, 4, 4)), "NaN"),
        ("W", np.zeros((1, 4, 4)), "real numbers"),
    ],
)
def test_a_malformed_candidate_is_refused(problem, W, A, cause):
    with pytest.raises(cd.InputError, match=cause):
        problem.certify(W, A)
