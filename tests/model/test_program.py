import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import nnls

import cvxdag as cd
from tests.oracle import KINDS, enumerate_optimum, sample, solve_tightly


def variable(program, name):
    return next(found for found in program.variables() if found.name() == name)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_the_lifted_value_lies_between_the_plain_one_and_the_optimum(kind, seed):
    X, signs = sample(kind, 3, seed), [] if kind == "signed" else [cd.NonNegative()]
    problem = cd.Problem(X, 1, constraints=signs)
    plain, optimum = solve_tightly(problem.program().problem()), enumerate_optimum(problem)
    for s in (0.5, 1.0, 3.0):
        relaxation = cd.Problem(X, 1, constraints=[*signs, cd.Acyclic(s)]).to_cvxpy()
        assert relaxation.is_dcp()
        assert plain - 1e-6 <= solve_tightly(relaxation) <= optimum + 1e-6


def test_lifting_closes_most_of_the_gap():
    problem = cd.Problem(sample("long", 4, 0), 1)
    plain, optimum = solve_tightly(problem.program().problem()), enumerate_optimum(problem)
    assert optimum - solve_tightly(problem.to_cvxpy()) < 0.2 * (optimum - plain)


def test_one_ordering_is_a_regression_for_each_series():
    X, order = sample("short", 4, 0), [2, 0, 3, 1]
    program = cd.Problem(X, 1, objective=cd.LeastSquares(), intercept=False).to_cvxpy(order)
    value, total = solve_tightly(program), 0.0
    for place, effect in enumerate(order):
        weights, norm = nnls(np.hstack([X[1:, order[:place]], X[:-1]]), X[1:, effect])
        total += norm**2 / (2 * (len(X) - 1))
        found = variable(program, "W").value[order, effect]
        assert found == pytest.approx(np.append(weights[:place], np.zeros(4 - place)), abs=1e-5)
        assert variable(program, "A").value[:, effect] == pytest.approx(weights[place:], abs=1e-5)
    assert value == pytest.approx(total, rel=1e-8)


@pytest.mark.parametrize("order", [[0, 1], [0, 1, 1], [0, 1, 3], ["a", "b", "c"]])
def test_a_bad_ordering_is_refused(order):
    with pytest.raises(cd.FormulationError):
        cd.Problem(sample("short", 3, 0), 1).to_cvxpy(order)


def test_two_nodes_show_that_the_constraint_is_not_convex():
    forward = np.array([[0.0, 0.8], [0.0, 0.0]])
    middle = (forward + forward.T) / 2
    h = [cd.LogDet().evaluate(W)[0] for W in (forward, forward.T, middle)]
    assert h == pytest.approx([0, 0, -np.log(1 - 0.16)])
    # The lifted set is convex and holds both DAGs, so it holds their cyclic midpoint too.
    relaxation = cd.Problem(sample("short", 2, 0, lags=0), 0).to_cvxpy()
    for W in (forward, forward.T, middle):
        held = [*relaxation.constraints, variable(relaxation, "W") == W]
        assert np.isfinite(solve_tightly(cp.Problem(relaxation.objective, held)))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_literal_constraint_shuts_out_every_edge():
    W = cp.Variable((2, 2), nonneg=True)
    literal = cp.Problem(cp.Maximize(W[0, 1]), [-cp.log_det(np.eye(2) - W) <= 0])
    assert literal.solve(solver=cp.CLARABEL) < 1e-2
