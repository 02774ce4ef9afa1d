"""Proofs where arithmetic, a solver or the evidence could mislead."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends.convex.dual_checks import proves_infeasible
from cvxdag.model.point import Point
from cvxdag.results.verification import certificate_of

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def on_the_rows(X, problem, result):
    Z = np.hstack([X[2:], X[1:-1], X[:-2]])
    Z, B = Z - problem.design.intercept * Z.mean(axis=0), np.vstack([result.W, *result.A])
    return np.square(Z[:, :4] - Z @ B).sum() / (2 * len(Z)) + (problem.columns.l1.T * B).sum()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("intercept", [False, True])
def test_a_steep_trend_gets_an_honest_gap_and_its_reason(seed, intercept, tmp_path):
    X = np.cumsum(normal(seed, 5000, 4) + np.array([60, 90, 120, 150]), axis=0)
    problem = cd.Problem(X, 2, intercept=intercept)
    result = problem.solve()
    assert (result.status, result.stopped) == ("feasible", "rounding")
    assert result.objective == pytest.approx(on_the_rows(X, problem, result), rel=1e-9)
    assert 0.9 * result.objective < result.lower_bound
    assert result.lower_bound < on_the_rows(X, problem, problem.solve("multipliers"))
    result.save(tmp_path / "saved.cvxdag")
    assert result.certificate.verify()
    assert cd.load(tmp_path / "saved.cvxdag").certificate.verify()


@pytest.mark.parametrize(("drift", "status"), [(0.3, "optimal"), (300, "feasible")])
def test_unit_free_proofs_of_drifting_series_verify(drift, status):
    X = np.cumsum(drift * np.arange(1, 5) + normal(1, 5000, 4), axis=0)
    result = cd.learn(X, lags=2, score="unit-free")
    assert result.status == status
    assert result.certificate.verify()


def test_a_bound_that_a_feasible_candidate_beats_is_an_error():
    problem, empty = cd.Problem(normal(0, 50, 3), 0), Point(np.zeros((3, 3)))
    with pytest.raises(cd.BackendError, match="passes for feasible"):
        certificate_of(problem, empty, 1.001 * problem.value(empty), None)


@pytest.mark.parametrize("length", [1e3, 1e7, 1e11, 1e200])
def test_points_moved_along_a_null_direction_prove_nothing_more(length):
    objective = cd.LeastSquares() + cd.L1(0.05, 0.05)
    problem = cd.Problem(normal(0, 10, 5), 2, objective=objective, constraints=[])
    result = problem.solve()
    null = np.r_[np.zeros(5), np.linalg.eigh(problem.design.gram[5:, 5:])[1][:, 0]]
    honest = result.certificate.evidence
    moved = replace(honest, points=honest.points + length * null, ceiling=10 * result.objective)
    assert result.status == "optimal"
    assert moved.recheck(problem.columns, problem) <= result.objective


def test_a_stored_size_is_not_trusted():
    X = cd.simulate(N=3, T=60, lags=1, edges=3, seed=1).data
    constraints = [cd.NonNegative(), cd.MaxIncoming(0.5)]
    problem = cd.Problem(X, 1, objective=cd.Huber(1.0) + cd.L1(0.02, 0.02), constraints=constraints)
    result = problem.solve("conic")
    shrunk = replace(result.certificate.evidence, size=1e-14)
    assert 0.99999 < shrunk.recheck(None, problem) / result.objective <= 1


def test_scales_far_apart_do_not_make_a_problem_infeasible():
    X = normal(0, 200, 3) * [1e6, 1, 1]
    pinned = [
        cd.Bounds(0.5, 0.5, cause=0, effect=1, lag=0),
        cd.Constraint(lambda m: m.W[0, 1] == 0.5),
    ]
    plain, general = (cd.Problem(X, 1, constraints=[cd.NonNegative(), c]).solve() for c in pinned)
    assert general.objective == pytest.approx(plain.objective, rel=1e-6)
    assert general.lower_bound <= plain.objective


@pytest.mark.parametrize(("slope", "infeasible"), [(0.0, True), (1e-12, False)])
def test_a_certificate_that_only_nearly_cancels_is_refused(slope, infeasible):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(0), [x[0] <= slope * x[1], x[0] >= 1])
    data = problem.get_problem_data("SCS")[0]
    assert proves_infeasible("SCS", data, {"x": np.zeros(2), "y": np.ones(2)}) == infeasible


@pytest.mark.parametrize("backend", ["subsets", "multipliers"])
@pytest.mark.parametrize("seed", range(3))
def test_an_unbounded_likelihood_names_the_series(seed, backend):
    X = np.random.default_rng(seed).integers(-50, 50, (200, 3)) * 1.0
    X[:, 2] = X[:, 0] + X[:, 1]
    with pytest.raises(cd.UnboundedError, match="'x2' is fitted exactly from 'x0', 'x1'"):
        cd.Problem(X, 0, objective=cd.GaussianLikelihood()).solve(backend)


def test_a_likelihood_with_no_bound_is_still_fitted():
    X = normal(0, 200, 3)
    X[:, 2] = X[:, 0] + X[:, 1] + 1e-9 * X[:, 2]
    result = cd.Problem(X, 0, objective=cd.GaussianLikelihood()).solve()
    assert (result.status, result.stopped, result.lower_bound) == ("feasible", "rounding", -np.inf)
    assert result.certificate.verify()


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("seed", range(3))
def test_an_optimum_of_zero_is_proved_in_any_unit(seed, unit):
    X = unit * normal(seed, 8, 5)
    result = cd.Problem(X, 2, objective=cd.LeastSquares(), constraints=[]).solve()
    assert (result.status, result.lower_bound) == ("optimal", 0.0)
    assert result.certificate.verify()


def test_a_likelihood_that_happens_to_be_zero_is_proved():
    X = normal(0, 200, 2)
    X[:, 1] = X[:, 1] - X[:, 1].mean()
    X[:, 0] -= X[:, 0].mean() + X[:, 1] * (X[:, 0] @ X[:, 1]) / (X[:, 1] @ X[:, 1])
    X /= X.std(axis=0)
    # The objective is 1 + log(1 − r²)/2, for the correlation r.
    X[:, 1] = np.sqrt(1 - np.exp(-2)) * X[:, 0] + np.exp(-1) * X[:, 1]
    result = cd.Problem(X, 0, objective=cd.GaussianLikelihood()).solve()
    assert result.objective == pytest.approx(0, abs=1e-12)
    assert result.status == "optimal"
    assert result.certificate.verify()


@pytest.mark.parametrize("backend", ["subsets", "conic"])
def test_the_ordering_reproduces_the_objective(backend):
    problem = cd.Problem(cd.simulate(4, 100, 1, seed=3).data, 1)
    result = problem.solve(backend)
    assert problem.to_cvxpy(order=result.order).solve() == pytest.approx(result.objective, rel=1e-5)
