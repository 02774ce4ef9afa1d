"""Answers are right for their ordering, or say that they are not."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends.convex.first_order.primal_dual import PrimalDual, _Limits
from cvxdag.backends.convex.solution import support_of
from cvxdag.backends.multipliers.path_general import GeneralPath
from cvxdag.model.point import Point
from tests.backends.convex import support

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
SPLIT = cd.Multipliers(inner="split", effort=0)
POISSON = cd.Score(lambda m: cp.sum(cp.exp(m.prediction) - cp.multiply(m.data, m.prediction)) / m.T)
HAWKES = cd.Score(lambda m: cp.sum(m.prediction - cp.multiply(m.data, cp.log(m.prediction))) / m.T)


def counts(base, T=150):
    generator, X = np.random.default_rng(0), np.full((T, 3), float(base))
    for t, j in np.ndindex(T, 3):
        X[t, j] = generator.poisson(base + 0.3 * X[t - 1, j] + 0.4 * X[t, j - 1] * (j > 0))
    return X


def plain(problem, order):
    return problem.to_cvxpy(order=order).solve(solver="CLARABEL")


def cut_short(monkeypatch, steps):
    monkeypatch.setattr(_Limits, "of", lambda tolerance: _Limits(1e-7, steps, steps, 0.0))


@pytest.mark.parametrize(("score", "base"), [(POISSON, 20), (POISSON, 300), (HAWKES, 1)])
def test_scores_with_a_link_reach_the_minimum(score, base):
    problem = cd.Problem(counts(base), 1, objective=score + cd.L1(0.02, 0.03))
    result = problem.solve(SPLIT)
    assert result.stopped is None
    assert result.objective == pytest.approx(plain(problem, result.order), rel=1e-5)


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
@pytest.mark.parametrize("steps", [4, 16])
@pytest.mark.parametrize("make", [support.robust, support.nuclear])
def test_the_bound_of_an_unfinished_solve_holds_in_any_unit(monkeypatch, make, steps, unit):
    X = np.asarray(cd.simulate(4, 60, 1, noise="student", seed=1).data)
    best = unit**2 * plain(make(X), range(4))
    cut_short(monkeypatch, steps)
    solver = PrimalDual(GeneralPath(make(unit * X, unit=unit))._splitting)
    fit = solver.minimise(support_of(np.arange(4), 8), Point(np.zeros((4, 8))), 1e-9, None)
    assert -np.inf < fit.bound <= best * (1 + 1e-7)


@pytest.fixture
def boasting(monkeypatch):
    """Let the first-order method call a poor point converged."""
    honest = PrimalDual.minimise

    def boastful(*arguments):
        fit = honest(*arguments)
        worse = replace(fit.point, coefficients=0.5 * fit.point.coefficients)
        return replace(fit, point=worse, converged=True)

    monkeypatch.setattr(PrimalDual, "minimise", boastful)


def test_cvxpy_takes_over_from_a_method_that_claims_too_much(boasting):
    problem = support.robust(cd.simulate(4, 60, 1).data)
    result = problem.solve(SPLIT)
    assert result.stopped is None
    assert result.objective == pytest.approx(plain(problem, result.order), rel=1e-6)


def test_an_answer_that_no_method_confirms_says_so(monkeypatch, boasting):
    problem = cd.Problem(counts(20), 1, objective=POISSON + cd.L1(0.02, 0.03))
    mean = counts(20)[1:].mean(axis=0)
    support.spoil(monkeypatch, support.failed)
    with pytest.warns(cd.FitWarning, match="did not converge"):
        result = problem.solve(SPLIT)
    assert result.stopped == "solver failure"
    assert result.objective <= np.sum(mean - mean * np.log(mean)) * (1 - 1e-3)


def test_a_refit_that_no_method_confirms_says_so(monkeypatch):
    problem = support.nuclear(cd.simulate(4, 200, 1, edges=5).data, cap=0.2)
    result = problem.solve(SPLIT)
    cut_short(monkeypatch, 4)
    support.spoil(monkeypatch, support.failed)
    with pytest.warns(cd.FitWarning, match="refit did not converge"):
        support.assert_feasible(problem, result.prune(0.1))


@pytest.mark.parametrize("seed", [2, 3])
def test_a_ball_round_a_prior_graph_is_proved(seed):
    prior = np.triu(np.random.default_rng(5).uniform(0.1, 0.5, (4, 4)), 1)
    ball = cd.Constraint(lambda m: cp.sum_squares(m.W - prior) <= 0.1)
    problem = cd.Problem(cd.simulate(4, 200, 2, seed=seed).data, 2, constraints=[ball])
    result = problem.solve("conic")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(plain(problem, result.order), rel=1e-6)


@pytest.mark.parametrize("backend", [cd.Multipliers(effort=0), "conic"], ids=str)
def test_an_exponential_on_large_counts_does_not_inflate_the_tolerance(backend):
    unknown = cd.Penalty(lambda m: 0.1 * cp.log_sum_exp(m.A))
    problem = cd.Problem(counts(40, T=40)[:, :2], 1, objective=POISSON + unknown)
    result = problem.solve(backend)
    assert result.objective == pytest.approx(plain(problem, result.order), rel=1e-5)
