"""Smooth scores, held against plain CVXPY on the raw rows and against all orderings."""

import itertools
import signal
import threading
import time

import cvxpy as cp
import numba
import numpy as np
import pytest
from scipy import optimize, special

import cvxdag as cd
from cvxdag.backends.multipliers.backend import fastest_path
from cvxdag.backends.multipliers.path_general import GeneralPath
from cvxdag.backends.multipliers.path_smooth import SmoothPath, halting
from cvxdag.core.dag import precedes
from cvxdag.core.sparse import table_of
from cvxdag.kernels import cells
from cvxdag.kernels.smooth_bound import smooth_bound
from cvxdag.model.point import Point
from cvxdag.model.smooth.problem import SmoothProblem

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning", "ignore:Solution may be")
N, T = 3, 150
WEIGHTS = np.random.default_rng(0).uniform(-0.3, 1, (T, N)).clip(0)

# Each score is a function of the data and the prediction, with the law of its data.
SCORES = {
    "huber": ("student", lambda y, p: cp.sum(cp.huber(y - p, 0.8))),
    "narrow huber": ("student", lambda y, p: 100 * cp.sum(cp.huber(y - p, 0.01))),
    "a threshold each": (
        "student",
        lambda y, p: sum(cp.sum(cp.huber((y - p)[:, j], 0.5 + j)) for j in range(N)),
    ),
    "expectile": (
        "student",
        lambda y, p: cp.sum(0.9 * cp.pos(y - p) ** 2 + 0.1 * cp.neg(y - p) ** 2),
    ),
    "cells": ("student", lambda y, p: cp.sum_squares(cp.multiply(WEIGHTS, y - p))),
    "slices": (
        "student",
        lambda y, p: cp.sum(cp.huber((y - p)[:100], 1)) + cp.sum_squares((y - p)[60:]),
    ),
    "mixed": ("student", lambda y, p: cp.sum_squares(y - p) + cp.sum(cp.exp((p - y) / 4) + y - p)),
    "logistic": ("binary", lambda y, p: cp.sum(cp.logistic(p) - cp.multiply(y, p))),
    "margins": ("binary", lambda y, p: cp.sum(cp.logistic(cp.multiply(1 - 2 * y, p)))),
    "poisson": ("counts", lambda y, p: cp.sum(cp.exp(p) - cp.multiply(y, p))),
}


def draw(law, seed, level=4.0):
    generator, X = np.random.default_rng(seed), np.zeros((T + 1, N))
    for t, j in itertools.product(range(T + 1), range(N)):
        drive = 0.3 * X[t - 1, j] + 0.5 * (X[t, j - 1] if j else 0)
        if law == "binary":
            X[t, j] = generator.random() < special.expit(3 * drive - 1)
        elif law == "counts":
            X[t, j] = generator.poisson(level + drive)
        else:
            X[t, j] = 1 + drive + generator.standard_t(3)
    return X


def stated(name, X, l1=0.03, signs=False, **options):
    objective = cd.Score(lambda m: SCORES[name][1](m.data, m.prediction) / m.T)
    objective += cd.L1(l1, l1)
    return cd.Problem(X, 1, objective=objective, constraints=[cd.NonNegative()] * signs, **options)


def by_cvxpy(name, X, order, l1=0.03, signs=False, intercept=True):
    B, c = cp.Variable((2 * N, N), nonneg=signs), cp.Variable((1, N))
    prediction = np.hstack([X[1:], X[:-1]]) @ B + intercept * np.ones((T, 1)) @ c
    objective = SCORES[name][1](X[1:], prediction) / T + l1 * cp.sum(cp.abs(B))
    absent = cp.multiply(~precedes(order), B[:N]) == 0
    return cp.Problem(cp.Minimize(objective), [absent]).solve(cp.CLARABEL)


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize(
    ("l1", "signs", "intercept"), [(0.03, True, True), (0, False, True), (0.03, False, False)]
)
def test_the_search_solves_its_ordering(name, l1, signs, intercept, monkeypatch):
    monkeypatch.setattr(GeneralPath, "solve", None)
    X = draw(SCORES[name][0], 1)
    problem = stated(name, X, l1, signs, intercept=intercept)
    assert isinstance(fastest_path(problem), SmoothPath)
    result = problem.solve("multipliers")
    assert result.stopped is None
    assert result.objective == pytest.approx(
        by_cvxpy(name, X, result.order, l1, signs, intercept), 1e-6
    )


@pytest.mark.parametrize("name", ["huber", "expectile", "logistic", "poisson"])
@pytest.mark.parametrize("l1", [0, 0.03])
def test_the_proved_optimum_is_that_of_all_orderings(name, l1):
    X = draw(SCORES[name][0], 2)
    result = stated(name, X, l1).solve()
    best = min(by_cvxpy(name, X, order, l1) for order in itertools.permutations(range(N)))
    assert (result.backend, result.status) == ("subsets", "optimal")
    assert result.objective == pytest.approx(best, 1e-6)
    assert result.certificate.verify()


def test_margins_are_those_of_solving_without_the_edge():
    X = draw("student", 3)
    problem = stated("huber", X, 0.1)
    result = problem.solve()
    edge = problem.margins(result).iloc[0]
    without = [cd.Forbid(edge.cause, edge.effect, lag=edge.lag)]
    other = cd.Problem(X, 1, objective=problem.objective, constraints=without).solve()
    assert edge.margin == pytest.approx(other.objective - result.objective, rel=1e-4)


@numba.njit
def kernel_bound(arrays, j, allowed, b, memo):
    return smooth_bound(arrays, j, allowed, b, memo, 1.0)


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("l1", [0, 0.03])
def test_bounds_hold_at_any_point_and_are_tight_at_the_minimiser(name, l1):
    X, generator = draw(SCORES[name][0], 4), np.random.default_rng(0)
    problem, allowed = stated(name, X, l1).separable, np.ascontiguousarray(precedes(range(N)).T)
    fit = problem.fit(allowed.T)
    assert fit.objective == pytest.approx(by_cvxpy(name, X, range(N), l1), 1e-6)
    for error in [0, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1, 1e3, 1e200, np.nan]:
        B, memos = (
            x + error * generator.normal(size=x.shape) for x in (fit.coefficients, fit.memos)
        )
        compiled = [kernel_bound(problem.arrays, j, allowed[j], B[j], memos[j]) for j in range(N)]
        for bounds in (compiled, problem.lower_bounds(np.arange(N), allowed, B, fit.noise)):
            assert (bounds <= fit.costs).all()
            assert error != 0 or bounds == pytest.approx(fit.costs, abs=1e-9)


@pytest.mark.parametrize("level", [50, 1e4, 1e6])
def test_poisson_on_large_counts(level):
    X = draw("counts", 5, level)[:, :1]
    result = stated("poisson", X, 0).solve()
    y, z = X[1:, 0], (X[:-1, 0] - X[:-1].mean()) / X.std()

    def profiled(b):
        """The score at its best intercept, which has a closed form."""
        return y.mean() * (1 - np.log(y.mean() / np.exp(b * z).mean())) - b * np.mean(y * z)

    best = optimize.minimize_scalar(profiled, (-1, 1), tol=1e-12)
    assert result.status == "optimal" and result.objective == pytest.approx(best.fun, 1e-9)
    assert result.certificate.A.item() * X.std() == pytest.approx(best.x, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("backend", ["multipliers", "subsets"])
def test_the_answer_does_not_depend_on_the_unit(unit, backend):
    X = draw("student", 6)
    plain, scaled = (
        cd.Problem(X * u, 1, objective=cd.Huber(u) + cd.L1(0.03 * u**2, 0.03 * u**2)).solve(backend)
        for u in (1, unit)
    )
    assert scaled.objective == pytest.approx(plain.objective * unit**2, rel=1e-9, abs=0)
    assert scaled.status == plain.status


def test_ridge_and_prior_knowledge_are_kept():
    X = draw("student", 7)
    objective = cd.Huber(1.0) + cd.LeastSquares() + cd.L1(0.02, 0.02) + cd.Ridge(0.1, 0.2)
    knowledge = [cd.Require(2, 0), cd.Bounds(-0.1, 0.3), cd.Forbid(0, 1)]
    problem = cd.Problem(X, 1, objective=objective, constraints=knowledge)
    assert isinstance(problem.separable, SmoothProblem)
    orders = [order for order in itertools.permutations(range(N)) if precedes(order)[2, 0]]
    best = min(problem.to_cvxpy(order).solve(cp.CLARABEL) for order in orders)
    result = problem.solve()
    assert result.status == "optimal" and result.objective == pytest.approx(best, 1e-6)


def test_collinear_free_regressors_are_solved_and_not_proved():
    X = draw("student", 8)
    X[:, 2] = X[:, 0] - X[:, 1]
    problem = stated("huber", X, 0)
    result = problem.solve()
    assert result.backend == "multipliers" and problem.solve("subsets").status == "feasible"
    assert result.objective == pytest.approx(by_cvxpy("huber", X, result.order, 0), 1e-6)


@pytest.mark.parametrize(
    "other",
    [
        cd.AbsoluteDeviations(),
        cd.GroupLasso(),
        cd.Score(lambda m: cp.sum(cp.huber(m.residual[1:] - m.residual[:-1]))),
        cd.Penalty(lambda m: cp.sum(cp.huber(m.B))),
    ],
)
def test_other_terms_are_not_taken_for_smooth(other):
    problem = cd.Problem(draw("student", 0), 2, objective=cd.Huber() + other)
    assert not isinstance(problem.separable, SmoothProblem)


def test_a_solve_that_does_not_converge_is_handed_over(monkeypatch):
    monkeypatch.setattr(GeneralPath, "solve", lambda *_: "handed over")
    unbounded = stated("poisson", -draw("counts", 0))
    assert fastest_path(unbounded).solve(cd.Multipliers(), cd.Run()) == "handed over"


def test_the_refit_is_the_logistic_regression():
    import statsmodels.api as sm

    X, B = draw("binary", 9), np.zeros((N, 2 * N))
    B[1, [0, N + 1]] = 1.0
    problem = stated("logistic", X, 0)
    point = fastest_path(problem).refit(table_of(B), Point(B)).point
    known = sm.Logit(X[1:, 1], sm.add_constant(np.c_[X[1:, 0], X[:-1, 1]])).fit(disp=False)
    assert point.coefficients[B != 0] == pytest.approx(known.params[1:])
    assert not point.coefficients[B == 0].any()
    slopes, bends = problem.separable.derivatives(point.coefficients, point.offset)
    assert T * slopes[1] == pytest.approx(-known.resid_response)
    assert T * bends[1] == pytest.approx(known.predict() * (1 - known.predict()))


@pytest.mark.parametrize("limit", [0.05, None])
def test_solves_halt_at_the_time_limit_and_at_ctrl_c(limit):
    problem = stated("huber", draw("student", 0)).separable
    assert problem.converged(problem.fit())

    def endless(halted):
        if limit is None:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        deadline = time.monotonic() + 30
        while halted.converged(fit := halted.fit()) and time.monotonic() < deadline:
            pass
        return fit

    with cd.Run(limit) as run:
        assert not problem.converged(halting(problem, run, endless))


def test_the_series_for_exp_and_log_keep_every_digit():
    loss, x = numba.njit(lambda f, x: cells.loss(f, np.inf, x, 0.0)), np.linspace(-700, 700, 4001)
    for function, exact in [(cells.EXP, np.exp), (cells.LOGISTIC, lambda x: np.logaddexp(0, x))]:
        for points in (x, x / 200):
            found = np.array([loss(function, one)[0] for one in points])
            assert (np.abs(found / exact(points) - 1) < 2.3e-16 * (4 + np.abs(points))).all()
    assert loss(cells.EXP, 710.0)[0] == np.inf
