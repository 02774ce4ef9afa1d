import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends.convex import solvers
from cvxdag.core.dag import stack
from cvxdag.model.point import Point
from tests.backends.convex import support
from tests.backends.convex.support import assert_feasible
from tests.oracle import enumerate_optimum, sample

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning", "ignore:.*not DPP")
BACKEND = cd.Multipliers(inner="cvxpy")


def against_the_data(X, least=0.3):
    """Ask for the reverse of each of the two strongest edges, in a way that no bound shows."""
    W = cd.Problem(X, 1).solve("multipliers").W
    causes, effects = np.unravel_index(np.argsort(W, axis=None)[-2:], W.shape)
    hidden = support.constrained(X, lambda m: cp.log(m.W[effects, causes]) >= np.log(least))
    return hidden, (effects, causes)


@pytest.mark.parametrize(
    "make", [support.nuclear, support.robust, support.with_own_leaves, support.likelihood]
)
def test_a_small_problem_reaches_the_optimum(make):
    problem = make(sample("short", 3, 0, T=80))
    result = problem.solve(BACKEND)
    assert result.objective == pytest.approx(enumerate_optimum(problem), rel=1e-6)
    assert_feasible(problem, result)
    assert result.stopped is None


def test_the_search_improves_on_a_poor_first_ordering():
    # The guide is least squares, which knows nothing of these weights.
    weights = np.array([9.0, 0.1, 3.0, 0.5])
    score = cd.Score(lambda m: cp.sum_squares(m.residual @ np.diag(weights)) / m.T)
    problem = cd.Problem(sample("long", 4, 0, T=40), 0, objective=score + cd.L1(0.01, 0))
    hasty = problem.solve(cd.Multipliers(inner="cvxpy", max_outer=1, max_inner=1, effort=0))
    searched = problem.solve(cd.Multipliers(inner="cvxpy", max_outer=1, max_inner=1))
    assert searched.objective == pytest.approx(enumerate_optimum(problem), rel=1e-6)
    assert searched.objective < hasty.objective * (1 - 1e-5)


def test_the_outer_loop_follows_its_settings():
    calls = []

    class Counted(cd.MatrixExponential):
        def evaluate(self, W):
            calls.append(W)
            return super().evaluate(W)

    problem = support.nuclear(sample("short", 4, 1))
    history = problem.solve(cd.Multipliers(acyclicity=Counted(), tolerance=1e-6)).history
    assert calls and history[-1].h <= 1e-6 < history[0].h
    assert history[1].alpha == pytest.approx(history[0].alpha + history[0].c * history[0].h)
    short = problem.solve(cd.Multipliers(max_outer=1, alpha=0))
    assert (len(short.history), short.stopped) == (1, "iteration limit")
    assert_feasible(problem, short)


@pytest.mark.parametrize("least", [0.3, 1e-4])
@pytest.mark.parametrize("time_limit", [None, 1e-6])
def test_an_infeasible_ordering_is_repaired(least, time_limit):
    problem, entries = against_the_data(sample("long", 7, 0), least)
    result = problem.solve(cd.Multipliers(max_outer=2, effort=0.1), time_limit)
    for answer in (result, result.graph, result.prune(10.0)):
        assert_feasible(problem, answer)
        assert (answer.W[entries] >= least - 1e-6).all()
    assert np.count_nonzero(result.prune(10.0).W) == 2


def test_pruning_keeps_an_equality_with_few_edges():
    problem = support.constrained(sample("long", 5, 0), lambda m: cp.sum(m.W) == 1.5)
    pruned = problem.solve(BACKEND).prune(10.0)
    assert pruned.W.sum() == pytest.approx(1.5, abs=1e-6)
    assert (np.count_nonzero(pruned.W), np.count_nonzero(pruned.A)) == (1, 0)


def test_a_refit_keeps_the_score_and_drops_the_penalty():
    X = sample("short", 3, 0)
    X[::20] *= 8
    problem = support.robust(X)
    result = problem.solve(BACKEND)
    kept, graph = np.abs(stack(result.W, result.A).T) > 0.05, result.prune(0.05)
    B, constant = cp.Variable((6, 3), nonneg=True), cp.Variable((1, 3))
    residual = X[1:] - np.hstack([X[1:], X[:-1]]) @ B - np.ones((len(X) - 1, 1)) @ constant
    cp.Problem(cp.Minimize(cp.sum(cp.huber(residual, 0.7))), [B[~kept] == 0]).solve("CLARABEL")
    assert kept.any() and not stack(graph.W, graph.A).T[~kept].any()
    assert pytest.approx(B.value, abs=1e-4) == stack(graph.W, graph.A).T
    assert graph.intercept == pytest.approx(constant.value[0], abs=1e-4)


def test_an_objective_that_is_infinite_on_the_first_ordering():
    X = sample("long", 3, 0)
    W = cd.Problem(X, 1).solve("multipliers").W
    i, j = np.unravel_index(np.argmax(W), W.shape)
    barrier = cd.Penalty(lambda m: 1e-3 * cp.inv_pos(m.W[j, i] - 0.01))
    problem = cd.Problem(X, 1, objective=cd.LeastSquares() + barrier)
    for time_limit in (None, 1e-6):
        assert problem.solve(BACKEND, time_limit).W[j, i] > 0.01


def test_failing_solvers_leave_the_guide_if_it_is_feasible(monkeypatch):
    X = sample("short", 4, 0)
    loose = support.nuclear(X, cap=100)
    support.spoil(monkeypatch, support.failed)
    result = loose.solve(BACKEND)
    assert result.W.any() and result.stopped == "solver failure"
    assert_feasible(loose, result.graph)
    with pytest.raises(cd.BackendError, match="no feasible DAG"):
        against_the_data(X)[0].solve(BACKEND)


@pytest.mark.parametrize("scale", [[1e-6] * 4, [1e6] * 4, [1e-3, 1, 1e3, 1]])
def test_constraints_hold_at_any_unit(scale):
    X = sample("short", 4, 2) * scale
    problem = support.constrained(X, lambda m: cp.sum(m.W, axis=1) <= 0.3)
    result = problem.solve(BACKEND)
    assert result.stopped is None
    assert result.objective < 0.999 * problem.value(Point(np.zeros((4, 8))))
    for answer in (result, result.graph):
        assert_feasible(problem, answer)


def test_compiling_afresh_gives_the_same_answer(monkeypatch):
    problem = support.nuclear(sample("short", 3, 1))
    once = problem.solve("conic")
    monkeypatch.setattr(solvers, "_MOST_PARAMETERS", 0)
    afresh = problem.solve("conic")
    assert (afresh.status, afresh.objective) == ("optimal", pytest.approx(once.objective))


def test_a_seed_fixes_the_answer():
    problem = support.nuclear(sample("short", 5, 0))
    first, second = (BACKEND.solve(problem, cd.Run(seed=3)) for _ in range(2))
    assert np.array_equal(first.W, second.W)
