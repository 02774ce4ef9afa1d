"""What is recognised as splitting by target, and bounds from points that are wrong."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.model.convex.problem import ConvexProblem
from tests.split_terms import CASES, LASSO, SQUARES, problem_of, series

X = series("signed", 3, seed=0, T=30)


def shared_variable():
    most = cp.Variable()
    return [cd.Penalty(lambda m: most), cd.Constraint(lambda m: cp.norm(m.B, axis=0) <= most)]


def chained_variables():
    near = cp.Variable(3)
    return [
        cd.Penalty(lambda m: cp.norm1(m.A[0] - near)),
        cd.Constraint(lambda m: near[0] <= near[2]),
    ]


TIED = {
    "rows": lambda: [cd.Penalty(lambda m: cp.sum(cp.norm(m.W, axis=1)))],
    "one norm": lambda: [cd.Penalty(lambda m: cp.norm(m.B, "fro"))],
    "transpose": lambda: [cd.Penalty(lambda m: cp.norm1(m.lag(1) - m.lag(2).T))],
    "largest": lambda: [cd.Penalty(lambda m: cp.max(cp.sum(cp.abs(m.B), axis=0)))],
    "squared total": lambda: [cd.Penalty(lambda m: cp.square(cp.norm1(m.B)))],
    "faint tie": lambda: [cd.Penalty(lambda m: cp.norm(m.B[:, 0] + 1e-14 * m.B[:, 1]))],
    "singular values": lambda: [cd.Penalty(lambda m: cp.normNuc(m.A))],
    "one residual norm": lambda: [cd.Score(lambda m: cp.norm(m.residual, "fro"))],
    "mixed residuals": lambda: [cd.Score(lambda m: cp.norm1(m.residual @ np.tri(3)))],
    "total budget": lambda: [cd.Constraint(lambda m: cp.norm1(m.B) <= 1)],
    "outgoing budget": lambda: [cd.Constraint(lambda m: cp.sum(m.B, axis=1) <= 1)],
    "two largest": lambda: [cd.Constraint(lambda m: cp.sum_largest(m.A[0], 2) <= 1)],
    "equal weights": lambda: [cd.Constraint(lambda m: m.A[0, 0] == m.A[0, 1])],
    "shared variable": shared_variable,
    "chained variables": chained_variables,
}


@pytest.mark.parametrize("name", TIED)
def test_terms_that_tie_targets_are_not_split(name):
    terms = TIED[name]()
    objective = sum((term for term in terms if isinstance(term, cd.Penalty)), SQUARES + LASSO)
    constraints = [term for term in terms if isinstance(term, cd.Constraint)]
    assert cd.Problem(X, 2, objective=objective, constraints=constraints).separable is None


@pytest.mark.parametrize("case", CASES)
def test_no_point_gives_a_bound_above_the_minimum(case):
    problem, generator = problem_of(case, X).separable, np.random.default_rng(0)
    assert isinstance(problem, ConvexProblem)
    program = problem.programs[1]
    status, x, z = program._by_clarabel(1.0, {})
    least = program.cost(x)
    assert "Solved" in status
    for size in [0.0, 1e-9, 1e-6, 1e-3, 1e-1, 10.0]:
        for wrong in (z + size * generator.normal(size=len(z)), z * (1 + size)):
            assert program.lower_bound(x, wrong) <= least + 1e-9
            assert program.lower_bound(0 * x, wrong) <= least + 1e-9
            assert not program.is_refuted_by(wrong)
    assert program.lower_bound(x, np.full(len(z), np.nan)) == -np.inf


def test_a_target_that_cannot_do_without_a_cause_is_shown_to_be_infeasible():
    needs = cd.Constraint(lambda m: [cp.sum(m.W[:, 0]) >= 0.6, cp.norm(m.W[:, 0]) <= 0.5])
    problem = cd.Problem(X, 2, objective=SQUARES, constraints=[needs]).separable
    assert problem.solve(0, np.array([False, True, False])).bound == np.inf
    both = problem.solve(0, np.array([False, True, True]))
    assert both.bound == pytest.approx(both.cost) and both.cost < np.inf
