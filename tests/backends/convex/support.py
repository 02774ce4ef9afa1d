"""Formulations that only CVXPY can take, and solvers that misbehave."""

import cvxpy as cp
import numpy as np

import cvxdag as cd
from cvxdag.backends.convex.solvers import CanonicalProblem, SolverReply
from cvxdag.core.dag import find_cycle, stack
from cvxdag.model.point import Point


def nuclear(X, lags=1, unit=1.0, cap=0.5):
    """A nuclear-norm penalty and a cap on each row's sum, for data whose noise is `unit`."""
    penalties = cd.L1(0.02, 0.03) + cd.Penalty(lambda m: 0.05 * cp.norm(m.W, "nuc"))
    rows = cd.Constraint(lambda m: cp.sum(m.W, axis=1) <= cap)
    objective = cd.LeastSquares() + unit**2 * penalties
    return cd.Problem(X, lags, objective=objective, constraints=[cd.NonNegative(), rows])


def constrained(X, function, lags=1):
    """The paper's formulation with one more constraint."""
    return cd.Problem(X, lags, constraints=[cd.NonNegative(), cd.Constraint(function)])


def robust(X, unit=1.0):
    """Huber's score written by hand, which needs an offset."""
    score = cd.Score(lambda m: cp.sum(cp.huber(m.residual, 0.7 * unit)) / (2 * m.T))
    return cd.Problem(X, 1, objective=score + unit**2 * cd.L1(0.02, 0.03))


def with_own_leaves(X):
    """A Variable that a penalty and a constraint share, and Parameters that are not DPP."""
    top, price = cp.Variable(), cp.Parameter(nonneg=True, value=0.4)
    objective = cd.LeastSquares() + cd.Penalty(lambda m: price * price * top)
    return cd.Problem(
        X, 1, objective=objective, constraints=[cd.Constraint(lambda m: cp.abs(m.B) <= top)]
    )


def likelihood(X):
    """The likelihood, with a penalty that has no column form."""
    spread = np.std(X, axis=0)[:, None]
    penalty = cd.Penalty(lambda m: 0.05 * cp.norm(cp.multiply(spread, m.scaled[: m.N]), "fro"))
    return cd.Problem(X, 1, objective=cd.GaussianLikelihood() + penalty)


def assert_feasible(problem, answer):
    """Check a Solution, a Result or a Graph: acyclic, inside its bounds exactly, and feasible."""
    B = stack(answer.W, answer.A)
    assert not find_cycle(answer.W)
    assert np.array_equal(B, np.clip(B, problem.lower, problem.upper))
    assert problem.violations(Point(B)) == []


def spoil(monkeypatch, change):
    """Pass every solver's reply through ``change(attempt, reply)``."""
    honest = CanonicalProblem._try
    monkeypatch.setattr(
        CanonicalProblem,
        "_try",
        lambda self, attempt, run: change(attempt, honest(self, attempt, run)),
    )


def failed(attempt, reply):
    return SolverReply("failed")


def inaccurate(attempt, reply):
    """A value that would prune every node, if it were believed."""
    return SolverReply("inaccurate", reply.value + 10, 0.0)
