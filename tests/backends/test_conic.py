import itertools
import signal

import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends import conic
from cvxdag.backends.conic import Conic
from cvxdag.backends.convex.solvers import SolverReply
from cvxdag.core.dag import precedes, stack
from cvxdag.model.point import Point
from tests.backends.convex import support
from tests.backends.convex.support import assert_feasible
from tests.oracle import KINDS, enumerate_optimum, sample

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning", "ignore:.*not DPP")


@pytest.fixture
def empty_start(monkeypatch):
    """Give the tree the empty graph as its incumbent, so that it must find the optimum itself."""

    class Empty:
        def solve(self, problem, run):
            N = problem.N
            return cd.Solution(np.zeros((N, N)), np.zeros((problem.P, N, N)), offset=np.zeros(N))

    monkeypatch.setattr(conic, "Multipliers", Empty)


def best_by_kernels(problem):
    orders = itertools.permutations(range(problem.N))
    return min(problem.columns.fit(precedes(order)).objective for order in orders)


def assert_proved(problem, optimum, backend=None):
    result = problem.solve(backend or Conic())
    assert (result.status, result.stopped) == ("optimal", None)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.lower_bound <= optimum + 1e-9 * abs(optimum)
    assert_feasible(problem, result)
    return result


@pytest.mark.parametrize("kind", KINDS)
def test_the_tree_finds_what_enumeration_finds(kind, empty_start):
    problem = cd.Problem(sample(kind, 4, 1), 1, constraints=[] if kind == "signed" else None)
    optimum = enumerate_optimum(problem)
    for lifted in (False, True):
        assert_proved(problem, optimum, Conic(lifted=lifted))


@pytest.mark.parametrize(
    "make", [support.nuclear, support.robust, support.with_own_leaves, support.likelihood]
)
def test_any_dcp_formulation_is_proved(make, empty_start):
    problem = make(sample("unequal", 3, 2, T=60))
    assert assert_proved(problem, enumerate_optimum(problem)).certificate.verify()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("make", [support.nuclear, support.robust])
def test_the_unit_of_the_data_changes_nothing(make, unit, empty_start):
    X = sample("short", 3, 3, T=60)
    result = assert_proved(make(X * unit, unit=unit), enumerate_optimum(make(X)) * unit**2)
    assert result.certificate.verify()


def test_a_constraint_on_the_residual_holds_for_tiny_data():
    def make(X):
        most = 0.95 * X.var(axis=0).sum()
        fits = cd.Constraint(lambda m: cp.sum_squares(m.residual) / m.T <= most)
        return cd.Problem(X, 1, objective=cd.L1(1, 1), constraints=[fits])

    X = sample("short", 3, 1, T=40)
    assert_proved(make(X * 1e-6), enumerate_optimum(make(X)))


def test_a_likelihood_takes_mixed_units():
    X = sample("short", 3, 4)
    assert_proved(support.likelihood(X * [1e-6, 1, 1e6]), enumerate_optimum(support.likelihood(X)))


def test_least_squares_takes_mixed_units():
    problem = cd.Problem(sample("short", 3, 4) * [1e-4, 1, 1e4], 1)
    assert_proved(problem, best_by_kernels(problem))


@pytest.mark.parametrize(("N", "lags"), [(1, 0), (1, 1), (2, 0)])
def test_the_smallest_problems(N, lags):
    problem = cd.Problem(sample("short", N, 0, lags), lags, intercept=False)
    assert_proved(problem, enumerate_optimum(problem))


def test_no_dust_is_left(empty_start):
    X = sample("short", 4, 5)
    exact = cd.Problem(X, 1).solve(Conic())
    slack = support.constrained(X, lambda m: cp.sum(m.W) <= 100).solve(Conic())
    assert np.array_equal(stack(slack.W, slack.A) != 0, stack(exact.W, exact.A) != 0)


@pytest.mark.parametrize("change", [support.failed, support.inaccurate])
def test_a_bad_solve_proves_nothing(change, monkeypatch):
    problem = cd.Problem(sample("short", 5, 0), 1)
    support.spoil(monkeypatch, change)
    result = problem.solve(Conic())
    assert (result.status, result.stopped) == ("feasible", "solver failure")
    assert result.lower_bound == -np.inf
    assert_feasible(problem, result)


def test_bad_solves_now_and_then_prune_nothing(monkeypatch, empty_start):
    problem = cd.Problem(sample("standardised", 4, 0), 1)
    optimum, dice = enumerate_optimum(problem), np.random.default_rng(0)
    support.spoil(monkeypatch, lambda a, r: support.inaccurate(a, r) if dice.random() < 0.7 else r)
    result = problem.solve(Conic())
    assert -np.inf < result.lower_bound <= optimum <= result.objective + 1e-9


def test_a_bound_above_the_incumbent_is_not_believed(monkeypatch):
    support.spoil(monkeypatch, lambda attempt, reply: SolverReply("infeasible"))
    assert cd.Problem(sample("short", 3, 0), 1).solve(Conic()).status == "feasible"


def test_scs_steps_in_when_clarabel_fails(monkeypatch):
    problem = cd.Problem(sample("short", 3, 0), 1)
    optimum = enumerate_optimum(problem)
    support.spoil(
        monkeypatch, lambda a, reply: reply if a.solver == "SCS" else SolverReply("failed")
    )
    assert_proved(problem, optimum)


@pytest.mark.parametrize("solver", ["scs", "OSQP"])
def test_a_chosen_solver(solver):
    problem = cd.Problem(sample("long", 5, 0), 1)
    assert_proved(problem, best_by_kernels(problem), Conic(solver=solver))


def test_loose_options_give_a_loose_bound():
    problem = cd.Problem(sample("short", 3, 0), 1)
    result = problem.solve(Conic(solver="SCS", options={"eps_abs": 1e-3, "eps_rel": 1e-3}))
    assert result.status == "feasible"
    assert -np.inf < result.lower_bound <= enumerate_optimum(problem)


def test_bad_choices_are_named(empty_start):
    problem = support.nuclear(sample("short", 3, 0))
    with pytest.raises(cd.BackendError, match=r"'nothing' is not installed.*CLARABEL"):
        Conic(solver="nothing")
    with pytest.raises(cd.BackendError, match="OSQP cannot take"):
        problem.solve(Conic(solver="OSQP"))
    for solver in (None, "SCS"):
        with pytest.raises(cd.BackendError, match="speed"):
            problem.solve(Conic(solver=solver, options={"speed": 11}))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda m: cp.sum(m.W) <= -1, "no DAG"),
        (lambda m: [m.W[0, 1] >= 0.1, m.W[1, 2] >= 0.1, m.W[2, 0] >= 0.1], "form a cycle"),
        (lambda m: cp.sum(m.W, axis=0) >= 0.1, "no DAG"),
    ],
)
def test_an_infeasible_problem_says_so(function, cause):
    with pytest.raises(cd.InfeasibleError, match=cause):
        support.constrained(sample("short", 3, 0), function).solve(Conic())


def test_an_unbounded_problem_says_so():
    problem = cd.Problem(sample("short", 3, 0), 0, objective=cd.Penalty(lambda m: -m.W[2, 0]))
    with pytest.raises(cd.UnboundedError):
        problem.solve(Conic())


def test_an_unbounded_relaxation_is_not_an_unbounded_problem():
    # Only a cycle between 0 and 1 can collect the reward.
    reward = cd.Penalty(lambda m: 1 - cp.minimum(m.W[0, 1], m.W[1, 0]))
    assert_proved(cd.Problem(sample("short", 3, 0), 0, objective=reward), 1.0)


def test_ctrl_c_returns_the_best_dag_and_an_honest_bound(monkeypatch):
    problem = cd.Problem(sample("standardised", 5, 0), 1)
    optimum, calls = problem.solve(Conic()).objective, itertools.count()

    def interrupt(attempt, reply):
        if next(calls) == 6:
            signal.raise_signal(signal.SIGINT)
        return reply

    support.spoil(monkeypatch, interrupt)
    result = problem.solve(Conic())
    assert (result.status, result.stopped) == ("feasible", "interrupt")
    assert -np.inf < result.lower_bound < optimum <= result.objective + 1e-9
    assert result.certificate.verify()


def test_no_time_at_all_still_gives_a_dag():
    problem = cd.Problem(sample("long", 40, 0, T=500), 1)
    result = problem.solve(Conic(), time_limit=1e-4)
    assert (result.stopped, result.lower_bound) == ("time limit", -np.inf)
    assert_feasible(problem, result)


def test_progress_shows_the_gap_closing():
    gaps = []

    class Watched(cd.Run):
        def report(self, stage, fraction, *, objective=None, lower_bound=None):
            gaps.extend([] if lower_bound is None else [objective - lower_bound])

    problem = cd.Problem(sample("short", 4, 0), 1)
    solution = Conic().solve(problem, Watched())
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[0] > 1e-4 > 1e-6 * problem.value(Point(stack(solution.W, solution.A))) > gaps[-1]


def test_only_a_hopeless_size_is_refused():
    X = np.random.default_rng(0).normal(size=(20, 500))
    assert "GB" in Conic().refusal(cd.Problem(X, 1, objective=cd.LeastSquares()))
    assert Conic().refusal(cd.Problem(X[:, :100], 2, objective=cd.LeastSquares())) is None
