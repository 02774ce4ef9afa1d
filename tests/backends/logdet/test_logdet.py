from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import cvxdag as cd
from cvxdag.backends.logdet.bound import Relaxation
from cvxdag.backends.proof import log_det_bound
from cvxdag.backends.subsets.layers import Layers
from tests.oracle import KINDS, sample

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


def optimum_without_bounds(columns):
    N = columns.N
    nothing = Relaxation.plain(np.full(N, -1e3))
    return Layers(columns, nothing, 1e9, rigorous=False).run(1e9, 1e9, 0, cd.Run()).bound


@settings(max_examples=60)
@given(
    st.sampled_from(KINDS),
    st.integers(2, 8),
    st.integers(0, 2),
    st.integers(0, 10**6),
    st.sampled_from(["least-squares", "unit-free"]),
    st.sampled_from([False, "lags", True]),
)
def test_the_bound_never_exceeds_the_optimum(kind, N, lags, seed, score, signed):
    problem = cd.formulate(sample(kind, N, seed, lags), lags, score=score, signed=signed)
    optimum = optimum_without_bounds(problem.columns)
    assert -np.inf < log_det_bound(problem, optimum, cd.Run()).value <= optimum + 1e-9


@pytest.mark.parametrize("kind", ["long", "short", "unequal", "signed"])
def test_it_reaches_the_lifted_relaxation_in_cvxpy(kind):
    problem = cd.formulate(sample(kind, 7, seed=0), 1, signed=kind == "signed")
    lifted = problem.to_cvxpy().solve(solver=cp.CLARABEL)
    bound = log_det_bound(problem, np.inf, cd.Run()).value
    assert lifted * (1 - 1e-4) < bound <= lifted * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_ascent_does_not_stall_on_many_short_series(seed):
    problem = cd.formulate(cd.simulate(150, 700, seed=seed).data, 2)
    upper = problem.solve(cd.Multipliers(effort=0)).objective
    first, last = (log_det_bound(problem, upper, cd.Run(limit)).value for limit in (1e-9, None))
    assert upper - last < 0.6 * (upper - first)


def test_only_terms_that_cannot_be_negative_are_dropped():
    X, usual = sample("long", 5, seed=0), cd.LeastSquares() + cd.L1()

    def bound(objective):
        return log_det_bound(cd.Problem(X, 1, objective=objective), np.inf, cd.Run()).value

    assert bound(usual + cd.Penalty(lambda m: cp.norm(m.W, "nuc"))) == bound(usual) > 0
    assert bound(usual + cd.Penalty(lambda m: cp.norm(m.W, "fro") - cp.sum(m.W))) == -np.inf


@pytest.fixture(scope="module")
def certificate():
    return cd.learn(sample("long", 60, seed=0), 1, certify=True).certificate


def test_an_honest_certificate_verifies(certificate):
    assert certificate.kind == "log-det"
    assert 0 < certificate.gap < 0.01
    assert certificate.verify()


@pytest.mark.parametrize(
    "tamper",
    [
        lambda e: {"core": 1.2 * e.core},
        lambda e: {"core": -e.core},
        lambda e: {"core": e.core + np.triu(e.core, 1)},
        lambda e: {"C": -e.C, "core": e.core + 2 * e.C},
        lambda e: {"C": e.C + 0.01 * np.eye(60)},
        lambda e: {"points": 0 * e.points},
        lambda e: {"points": e.points[:-1]},
        lambda e: {"points": np.nan * e.points},
    ],
)
def test_tampered_evidence_fails(certificate, tamper):
    evidence = replace(certificate.evidence, **tamper(certificate.evidence))
    assert not replace(certificate, evidence=evidence).verify()


def test_evidence_that_needs_non_negative_weights_fails_on_the_signed_problem(certificate):
    signed = cd.formulate(sample("long", 60, seed=0), 1, signed=True)
    assert certificate.evidence.C.any()
    assert not certificate.verify(signed)
