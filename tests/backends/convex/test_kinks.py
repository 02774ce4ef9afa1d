import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends.convex.kinks import KinkSolver
from cvxdag.backends.convex.solution import support_of
from cvxdag.backends.multipliers.path_general import GeneralPath
from cvxdag.model.point import Point

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
X = np.asarray(cd.simulate(4, 160, 1, noise="student", seed=2).data)
DATA = {
    "binary": 1.0 * (X > 0),
    "counts": np.round(np.exp(np.clip(X, -2, 4))),
    "collinear": np.column_stack([X[:, :3], X[:, 2] + 1e-6 * X[:, 3]]),
    "short": X[:7],
}
SCORES = {
    "absolute": cd.AbsoluteDeviations(),
    "quantile": cd.Score(
        lambda m: cp.sum(0.8 * cp.pos(m.residual) + 0.2 * cp.neg(m.residual)) / m.T
    ),
    "hinge": cd.Score(
        lambda m: cp.sum(cp.pos(1 - cp.multiply(2.0 * (m.data > 0.5) - 1, m.prediction))) / m.T
    ),
    "two knots on a slice": cd.Score(
        lambda m: cp.sum(cp.pos(m.residual[2:] - 0.2) + cp.neg(m.residual[2:] + 0.1)) / m.T
    ),
}
RESTS = [
    (cd.L1(0.02, 0.03), [cd.NonNegative()], True),
    (
        cd.L1(0.02, 0) + cd.Ridge(0.1, 0.1),
        [cd.Bounds(-0.1, 0.3), cd.Require(0, 1, least=0.2)],
        True,
    ),
    (cd.L1(0, 1e-3), [], False),
]


def minimised(problem):
    solver = GeneralPath(problem)._compiled
    assert isinstance(solver, KinkSolver)
    return solver.minimise(support_of(np.arange(4), 8), Point(np.zeros((4, 8))), 1e-9, None)


@pytest.mark.parametrize("data", range(4), ids=list(DATA))
@pytest.mark.parametrize("score", range(4), ids=list(SCORES))
def test_the_minimum_and_its_bound_are_those_of_cvxpy(score, data):
    penalty, constraints, intercept = RESTS[(score + data) % 3]
    problem = cd.Problem(
        list(DATA.values())[data],
        1,
        objective=list(SCORES.values())[score] + penalty,
        constraints=constraints,
        intercept=intercept,
    )
    fit, best = minimised(problem), problem.to_cvxpy(range(4)).solve("CLARABEL")
    assert fit.converged and not problem.violations(fit.point)
    for value in (problem.value(fit.point), fit.objective, fit.bound):
        assert value == pytest.approx(best, rel=2e-6, abs=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_the_data_changes_nothing(unit):
    plain, scaled = (
        minimised(cd.Problem(u * X, 1, objective=cd.AbsoluteDeviations() + u * cd.L1(0.05, 0.1)))
        for u in (1.0, unit)
    )
    assert scaled.point.coefficients == pytest.approx(plain.point.coefficients, abs=1e-6)
    assert np.array_equal(scaled.point.coefficients != 0, plain.point.coefficients != 0)


def test_absolute_deviations_on_binary_data_from_end_to_end():
    data = 1.0 * (np.asarray(cd.simulate(8, 300, 1).data) > 0)
    problem = cd.Problem(data, 1, objective=cd.AbsoluteDeviations() + cd.L1(0.02, 0.02))
    result = problem.solve(cd.Multipliers(effort=0.1))
    assert result.stopped is None
    assert result.objective == pytest.approx(problem.to_cvxpy(result.order).solve("CLARABEL"))


def test_nearly_collinear_regressors_get_their_huge_weights():
    mixed = X.copy()
    mixed[:, 1] = X[:, 0] + 1e-5 * X[:, 1]
    objective, rest = cd.AbsoluteDeviations(), [0, 2, 3]
    plain, fit = (
        minimised(cd.Problem(x, 1, objective=objective, constraints=[])) for x in (X, mixed)
    )
    assert fit.costs[rest] == pytest.approx(plain.costs[rest], rel=1e-5)
