import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends.multipliers.path_general import GeneralPath
from cvxdag.core.dag import find_cycle, topological_order
from cvxdag.core.sparse import table_of
from cvxdag.model.point import Point
from tests.model.terms.support import DATA, TRUTH, problem, stacked
from tests.oracle import enumerate_optimum, solve_tightly

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.errors.FitWarning")

SPLIT = cd.Multipliers(inner="split")
LASSO, SIGNS = cd.L1(0.03, 0.05), [cd.NonNegative()]


class Nuclear(cd.Penalty):
    """A penalty that does not separate."""

    def expression(self, m):
        return cp.normNuc(m.B)

    def proximal_form(self, design):
        def prox(B, step):
            left, values, right = np.linalg.svd(B, full_matrices=False)
            return left * np.maximum(values - step, 0) @ right

        return cd.ProximalForm(
            of="coefficients", value=lambda B: np.linalg.norm(B, "nuc"), prox=prox
        )


def refitted(stated, support, start):
    return GeneralPath(stated).refit(table_of(start.T, support.T), Point(start.T)).point


def solved(stated, run=None):
    solution = GeneralPath(stated).solve(SPLIT, run or cd.Run())
    point = Point(stacked(solution).T, solution.offset, solution.precision)
    assert not stated.violations(point)
    return solution, stated.value(point)


@pytest.mark.parametrize(
    ("objective", "constraints", "tolerance"),
    [
        (cd.Huber() + LASSO, SIGNS, 1e-6),
        (cd.Huber(0.05) + 0.1 * LASSO + cd.CloseTo(TRUTH.W, strength=0.05), [], 1e-6),
        (cd.LeastSquares() + 2 * cd.Huber(0.3) + cd.Ridge(0.1, 0.1), [cd.Bounds(-0.1, 0.2)], 1e-6),
        (cd.LeastSquares() + cd.L1(a=0) + cd.GroupLasso(), SIGNS, 1e-6),
        (cd.WeightedLeastSquares(rows=np.arange(80) / 40) + cd.GroupLasso(0.1), [], 1e-6),
        (cd.LeastSquares() + cd.GroupLasso(5.0), [cd.Require("a", "b", 2, least=0.2)], 1e-6),
        (cd.Huber() + LASSO + cd.GroupLasso(0.05, instantaneous=True), [], 1e-6),
        (cd.LeastSquares() + cd.GroupLasso(0.1) + cd.GroupLasso(0.1, instantaneous=True), [], 1e-6),
        (cd.LeastSquares() + LASSO + 0.2 * Nuclear(), SIGNS, 1e-6),
        (cd.Huber() + LASSO, [cd.Stable()], 1e-6),
        (cd.GaussianLikelihood() + cd.GroupLasso(0.1), [cd.MaxIncoming(0.4)], 1e-6),
        (cd.Huber() + cd.WeightedLeastSquares(rows=np.arange(80)), [], 1e-6),
        (cd.AbsoluteDeviations() + LASSO, [*SIGNS, cd.Require("d", "a"), cd.Forbid(1, 2)], 1e-5),
    ],
    ids=lambda value: repr(value) if isinstance(value, cd.Penalty) else "",
)
def test_the_answer_is_that_of_cvxpy_for_its_ordering(objective, constraints, tolerance):
    stated = problem(objective, constraints)
    solution, value = solved(stated)
    best = solve_tightly(stated.to_cvxpy(topological_order(solution.W).tolist()))
    assert value == pytest.approx(best, rel=tolerance)
    assert solution.history
    assert solution.stopped is None


@pytest.mark.parametrize("objective", [cd.Huber() + LASSO, cd.LeastSquares() + cd.GroupLasso(0.1)])
def test_the_search_finds_the_best_ordering_of_a_small_problem(objective):
    data = cd.simulate(4, 40, 2, edges=6, noise="student", noise_scale=(0.5, 2), seed=1).data
    stated = problem(objective, SIGNS, data)
    assert solved(stated)[1] == pytest.approx(enumerate_optimum(stated), rel=1e-6)


def test_groups_are_exactly_zero_where_cvxpy_finds_them_negligible():
    stated = problem(cd.LeastSquares() + cd.GroupLasso(0.25))
    solution, _ = solved(stated)
    program = stated.to_cvxpy(topological_order(solution.W).tolist())
    solve_tightly(program)
    present = abs(program.var_dict["A"].value).reshape(2, 4, 4) > 1e-6
    assert 0 < present.sum() < present.size
    assert np.array_equal(solution.A != 0, present)


@pytest.mark.parametrize(
    ("N", "T", "lags", "intercept"),
    [(1, 50, 2, True), (1, 50, 0, True), (2, 50, 0, False), (5, 8, 2, True), (3, 50, 1, False)],
)
def test_edge_shapes(N, T, lags, intercept):
    data = np.random.default_rng(0).standard_t(3, (T + lags, N)) + 1
    objective = cd.Huber() + LASSO + cd.GroupLasso(0.05)
    stated = cd.Problem(data, lags, objective=objective, intercept=intercept)
    result = stated.solve(SPLIT)
    best = solve_tightly(stated.to_cvxpy(topological_order(result.W).tolist()))
    assert result.objective == pytest.approx(best, rel=1e-6)


def test_absolute_deviations_leave_a_start_that_fits_exactly():
    data = np.round(1.5 * cd.simulate(6, 6, 0, noise="student", signed=True, seed=20).data)
    stated = problem(cd.AbsoluteDeviations() + cd.L1(0.02), [], data, 0)
    support = np.triu(np.ones((6, 6), dtype=bool), 1)
    rows, start = stated.design.rows(), np.zeros((6, 6))
    start[:5, 5] = np.linalg.lstsq(rows[:, :5], rows[:, 5])[0]
    assert rows @ start[:, 5] == pytest.approx(rows[:, 5])
    value = stated.value(refitted(stated, support, start))
    assert value == pytest.approx(solve_tightly(stated.to_cvxpy(range(6))), rel=1e-5)


def test_each_series_is_solved_in_its_own_unit():
    # Without a penalty, absolute deviations have the same minimiser in any units.
    units = np.array([1e-6, 1.0, 1e6, 1e3])
    support = np.vstack([TRUTH.W != 0, np.ones((4, 4), dtype=bool)])
    plain, scaled = (
        refitted(problem(cd.AbsoluteDeviations(), [], data, 1), support, np.zeros((8, 4))).B
        for data in (DATA, DATA * units)
    )
    assert np.array_equal(plain != 0, support)
    assert scaled * np.tile(units, 2)[:, None] / units == pytest.approx(plain, abs=1e-3)


def test_a_stopped_run_still_gives_a_feasible_dag():
    data = cd.simulate(30, 300, 1).data
    stated = problem(cd.AbsoluteDeviations() + LASSO, [*SIGNS, cd.Require(3, 7)], data, 1)
    solution, _ = solved(stated, cd.Run(time_limit=1e-9))
    assert solution.stopped == "time limit"
    assert not find_cycle(solution.W)


@pytest.mark.parametrize(
    ("objective", "constraints", "named"),
    [
        (cd.Huber(), [cd.Constraint(lambda m: cp.log_sum_exp(m.W) <= 9)], "log_sum_exp"),
        (cd.GroupLasso(), [], "no score"),
    ],
)
def test_refusals_name_what_is_missing(objective, constraints, named):
    assert named in GeneralPath(problem(objective, constraints)).refusal(SPLIT)
