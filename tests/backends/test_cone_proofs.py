"""`subsets` on terms that split by target, against enumeration by CVXPY."""

import itertools
import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends.subsets import cone_proof
from cvxdag.backends.subsets.score_table import ScoreTable
from cvxdag.model.convex.cones import ConeProgram
from tests.oracle import enumerate_optimum, solve_tightly
from tests.split_terms import CASES, FUSED, LASSO, SQUARES, problem_of, series

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


@pytest.fixture
def no_first_answer(monkeypatch):
    """Leave the table to find the answer by itself."""

    class Failing:
        def solve(self, problem, run):
            raise cd.BackendError("no first answer")

    monkeypatch.setattr(cone_proof, "Multipliers", Failing)


def assert_proved(problem, result):
    optimum = enumerate_optimum(problem)
    assert (result.status, result.certificate.kind, result.stopped) == ("optimal", "subsets", None)
    assert result.objective == pytest.approx(optimum, rel=1e-7)
    assert result.lower_bound <= optimum + 1e-8 * abs(optimum)


@pytest.mark.parametrize("case", CASES)
def test_the_optimum_is_that_of_enumeration(case, no_first_answer):
    problem = problem_of(case, series("signed", 3, seed=1, T=40))
    result = problem.solve()
    assert_proved(problem, result)
    sizes = np.abs(np.vstack([result.W, *result.A]))
    assert not ((sizes > 0) & (sizes < 1e-8)).any()


@pytest.mark.parametrize("kind", ["rank-deficient", "badly scaled", "collinear", "trending"])
@pytest.mark.parametrize("case", ["group lasso", "square root", "unit-free groups"])
def test_awkward_data_are_proved(case, kind, no_first_answer):
    problem = problem_of(case, series(kind, 3, seed=2))
    assert_proved(problem, problem.solve("subsets"))


def test_a_gain_from_huge_weights_on_nearly_equal_series_is_not_proved_away():
    generator = np.random.default_rng(0)
    x, hidden, noise = generator.normal(size=(3, 200))
    X = np.column_stack([x, x + 1e-7 * hidden, hidden + 0.1 * noise])
    problem = cd.Problem(X, 0, objective=cd.AbsoluteDeviations(), constraints=[]).separable
    attained = np.abs(X[:, 2] - 1e7 * (X[:, 1] - X[:, 0])).mean()
    assert problem.solve(2, np.ones(3, dtype=bool)).bound <= attained < 0.1


def test_the_table_solves_few_of_its_entries_and_misses_no_ordering():
    problem, N = problem_of("square root", series("standardised", 5, seed=3)).separable, 5
    table = ScoreTable(problem)
    found = table.search(cd.Run())
    costs = {
        (j, causes): problem.solve(j, np.isin(range(N), causes)).cost
        for size in range(N)
        for causes in itertools.combinations(range(N), size)
        for j in set(range(N)) - set(causes)
    }
    for (j, causes), cost in costs.items():
        assert table.bounds[j, sum(1 << i for i in causes)] <= cost + 1e-9
    least = min(
        sum(costs[j, tuple(sorted(order[:k]))] for k, j in enumerate(order))
        for order in itertools.permutations(range(N))
    )
    assert found.bound == pytest.approx(least, rel=1e-8) and table.solves < len(costs)


@pytest.mark.parametrize("case", ["fused lags", "needs a cause"])
def test_margins_are_those_of_forbidding_each_edge(case):
    X = series("long", 3, seed=4, T=150)
    problem = problem_of(case, X)
    result = problem.solve()
    table = problem.margins(result)
    assert (table["lag"] == 0).any() and not table[["at_least", "reversed_at_least"]].any(axis=None)
    for edge in table.groupby("lag").head(2).itertuples():
        objective, constraints = CASES[case](3)
        constraints = [*constraints, cd.Forbid(edge.cause, edge.effect, lag=edge.lag)]
        try:
            rival = enumerate_optimum(
                cd.Problem(X, 2, objective=objective, constraints=constraints)
            )
        except cd.InfeasibleError:
            rival = np.inf
        assert edge.margin == pytest.approx(rival - result.objective, abs=1e-7)
        if edge.lag == 0:
            orders = itertools.permutations(problem.names)
            turned = [o for o in orders if o.index(edge.effect) < o.index(edge.cause)]
            rival = min(solve_tightly(problem.to_cvxpy(order)) for order in turned)
            assert edge.reversed_margin == pytest.approx(rival - result.objective, abs=1e-7)


def test_a_saved_proof_verifies_and_edits_do_not_raise_it(tmp_path):
    X = series("signed", 4, seed=5)
    problem = problem_of("group lasso", X)
    result = problem.solve()
    result.save(tmp_path / "fit.cvxdag")
    loaded = cd.load(tmp_path / "fit.cvxdag").certificate
    assert loaded.optimal and loaded.verify(problem_of("group lasso", X))
    assert pickle.loads(pickle.dumps(result)).certificate.verify()
    worse = problem.certify(0 * result.W, result.A)
    assert worse.verify() and worse.lower_bound == pytest.approx(result.objective)
    for edit in [{}, {"ceiling": worse.objective}, {"core": 9 * np.eye(4)}, {"ceiling": np.nan}]:
        evidence = replace(worse.evidence, **edit)
        assert not replace(worse, lower_bound=worse.objective, evidence=evidence).verify()


@pytest.mark.parametrize("after", [2, 9, 25])
def test_a_stopped_run_has_a_valid_bound(after, monkeypatch):
    problem = problem_of("group lasso", series("standardised", 6, seed=6))
    optimum, solve, calls = problem.solve().objective, ConeProgram._by_clarabel, itertools.count()
    run = cd.Run()

    def interrupted(*arguments):
        run._shared.interrupted = next(calls) >= after
        return solve(*arguments)

    monkeypatch.setattr(ConeProgram, "_by_clarabel", interrupted)
    solution = cd.Subsets().solve(problem, run)
    monkeypatch.undo()
    assert solution.stopped == "interrupt" and next(calls) == after + 1
    assert solution.lower_bound < optimum and (after < 25 or solution.lower_bound > 0)
    if solution.evidence is not None:
        assert solution.evidence.recheck(problem.separable, problem) >= solution.lower_bound - 1e-9


def test_a_poor_solver_leaves_a_true_gap_and_a_reason(monkeypatch):
    problem = problem_of("group lasso", series("signed", 6, seed=7))
    optimum, solve = problem.solve().objective, ConeProgram._by_clarabel

    def rough(self, unit, options):
        return "Solved", *solve(self, unit, {"max_iter": 3})[1:]

    monkeypatch.setattr(ConeProgram, "_by_clarabel", rough)
    result = problem.solve("subsets")
    assert (result.status, result.stopped) == ("feasible", "rounding")
    assert result.lower_bound < optimum <= result.objective + 1e-7


def test_a_steep_trend_leaves_a_gap_that_is_put_down_to_rounding():
    X = np.cumsum(np.random.default_rng(0).normal(1e3, 1, (300, 6)), axis=0)
    result = problem_of("group lasso", X).solve()
    assert (result.status, result.stopped) == ("feasible", "rounding") and result.gap < 0.01
    assert result.certificate.verify()


def test_targets_that_all_need_a_cause_are_infeasible(no_first_answer):
    needs = cd.Constraint(lambda m: cp.sum(m.W, axis=0) >= 0.1)
    X = series("signed", 4, seed=8)
    with pytest.raises(cd.InfeasibleError):
        cd.Problem(X, 2, objective=SQUARES + LASSO + FUSED, constraints=[needs]).solve()


def test_auto_proves_what_is_quick():
    X, chosen = series("long", 12, seed=9, T=2000), "auto takes subsets"
    assert chosen in problem_of("group lasso", X[:, :8]).explain()
    assert chosen not in problem_of("group lasso", X).explain()
    assert chosen in problem_of("group lasso", X).explain(time_limit=10)
    assert chosen in problem_of("exponential groups", X[:400, :5]).explain()
    assert chosen not in problem_of("absolute", X[:, :5]).explain()
    assert chosen in problem_of("absolute", X[:, :5]).explain(time_limit=30)
