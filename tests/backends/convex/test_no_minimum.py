import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
LOGISTIC = cd.Score(
    lambda m: cp.sum(cp.logistic(m.prediction) - cp.multiply(m.data, m.prediction)) / m.T
)
POISSON = cd.Score(lambda m: cp.sum(cp.exp(m.prediction) - cp.multiply(m.data, m.prediction)) / m.T)
FALLS = {
    "linear": lambda u: 0.1 * u[0] + cp.square(u[1]),
    "logarithm": lambda u: -cp.log(u[0]) + cp.square(u[1] - 1),
    "faint logarithm": lambda u: -1e-6 * cp.sum(cp.log(u)),
    "root": lambda u: -cp.sqrt(u[0]) + cp.abs(u[1]),
    "pair": lambda u: -u[0] + 2 * cp.pos(u[0] - u[1]),
}


@pytest.mark.parametrize(("N", "backend"), [(3, "conic"), (20, "multipliers")])
@pytest.mark.parametrize("name", FALLS)
def test_a_fall_without_limit_is_refused(name, N, backend):
    u = cp.Variable(2)
    objective = cd.LeastSquares() + cd.L1() + cd.Penalty(lambda m: FALLS[name](u))
    with pytest.raises(cd.UnboundedError, match="without limit"):
        cd.Problem(cd.simulate(N, 200, 1).data, 1, objective=objective).solve(backend)


def test_a_distant_minimum_is_found():
    u, X = cp.Variable(), cd.simulate(3, 100, 1).data
    far = cd.Penalty(lambda m: 1e-5 * u - cp.log(u))
    result = cd.Problem(X, 1, objective=cd.LeastSquares() + far).solve()
    squares = cd.Problem(X, 1, objective=cd.LeastSquares()).solve().objective
    assert result.objective == pytest.approx(squares + 1 - np.log(1e5), rel=1e-5)


def binary(kind):
    X = 1.0 * (np.random.default_rng(0).random((200, 3)) < 0.5)
    if kind != "noise":
        X[1:, 1] = X[:-1, 0] * (1 if kind == "copy" else X[1:, 1])
    return X


@pytest.mark.parametrize("backend", ["auto", cd.Multipliers(inner="split", effort=0)], ids=str)
@pytest.mark.parametrize(
    ("score", "kind"), [(LOGISTIC, "copy"), (LOGISTIC, "gate"), (POISSON, "gate")]
)
def test_separable_data_need_a_penalty(score, kind, backend):
    with pytest.raises(cd.UnboundedError, match=r"no minimum.*'x1'"):
        cd.Problem(binary(kind), 1, objective=score).solve(backend)


@pytest.mark.parametrize(
    ("kind", "objective", "constraints"),
    [
        ("noise", LOGISTIC, []),
        ("gate", LOGISTIC + cd.L1(0.01, 0.01), []),
        ("gate", LOGISTIC + cd.GroupLasso(0.01, instantaneous=True), []),
        ("copy", LOGISTIC, [cd.Bounds(-20, 20)]),
    ],
)
def test_a_likelihood_with_a_minimum_is_solved(kind, objective, constraints):
    problem = cd.Problem(binary(kind), 1, objective=objective, constraints=constraints)
    result = problem.solve(cd.Multipliers(effort=0))
    best = problem.to_cvxpy(order=result.order).solve(solver="CLARABEL")
    assert result.objective == pytest.approx(best, rel=1e-5)


def test_no_backend_may_answer_outside_the_objectives_domain():
    class Empty(cd.Backend):
        def solve(self, problem, run):
            return cd.Solution(np.zeros((3, 3)), np.zeros((1, 3, 3)))

    barrier = cd.Penalty(lambda m: -cp.log(m.A[0, 0]))
    problem = cd.Problem(cd.simulate(3, 100, 1).data, 1, objective=cd.LeastSquares() + barrier)
    with pytest.raises(cd.BackendError, match="objective is inf"):
        problem.solve(Empty())
