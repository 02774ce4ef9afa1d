"""Random terms compile to forms with CVXPY's values, and solve to CVXPY's optimum."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends.convex.first_order.primal_dual import PrimalDual
from cvxdag.backends.convex.solution import support_of
from cvxdag.backends.convex.splitting import Splitting
from cvxdag.model.compiler.forms import column_cost
from cvxdag.model.point import Point
from cvxdag.model.terms.variables import Model
from tests.model.compiler import grammar
from tests.oracle import solve_tightly

N, T = 4, 30


def series(seed, kind="plain"):
    X = cd.simulate(N, T, 2, edges=4, signed=True, seed=seed).data + 1.0
    if kind == "nearly singular":
        X[:, 1] = X[:, 0] + 1e-4 * X[:, 1]
    return X * [1e-2, 1, 1e2, 1] if kind == "badly scaled" else X


def plain_value(term, design, B):
    """Evaluate by CVXPY alone, on a model whose coefficients are constants."""
    return float(term(Model(design, fixed=B)).value)


@pytest.mark.parametrize("kind", ["plain", "badly scaled", "nearly singular"])
def test_a_compiled_form_has_the_value_of_its_expression(kind):
    for seed in range(100):
        generator = np.random.default_rng(seed)
        term = grammar.convex(generator)
        problem = cd.Problem(series(seed, kind), 2, objective=cd.Penalty(term), intercept=False)
        form, leaves, rows = problem.forms[0], problem.compiler.leaves, problem.design.rows()
        assert form.lowered is not None, (seed, form.origin)
        B = 1e-3 * generator.normal(size=(3 * N, N))
        R = rows[:, :N] - rows @ B
        values = {
            leaves.coefficients: B.T.ravel(),
            leaves.magnitudes: np.abs(B).T.ravel(),
            leaves.residual: R.T.ravel(),
            leaves.norms: np.linalg.norm(R, axis=0),
        }
        ours = column_cost(form.lowered.form, Point(B.T)) + form.lowered.rest(values)
        assert ours == pytest.approx(plain_value(term, problem.design, B), rel=1e-6), seed


def random_problem(seed, kind):
    generator = np.random.default_rng(seed)
    X, penalty, limited = series(seed, kind), grammar.convex(generator), grammar.convex(generator)
    objective = cd.LeastSquares() + cd.L1(0.02, 0.02) + 0.1 * cd.Penalty(penalty)
    constraints = [cd.NonNegative()] * int(generator.integers(2))
    if seed % 2:
        # A limit between the values at zero and at the plain fit, so that it tends to bind.
        plain = cd.Problem(X, 2, objective=cd.LeastSquares(), constraints=constraints)
        fitted = plain.columns.fit(np.triu(np.ones((N, N), dtype=bool), 1)).coefficients.T
        rest, full = (plain_value(limited, plain.design, B) for B in (0 * fitted, fitted))
        cap = (
            max(1.02 * rest + 0.01, (rest + full) / 2) if full > rest else (rest + full) / 2 + 1e-3
        )
        constraints = [*constraints, cd.Constraint(lambda m: limited(m) <= cap)]
    return cd.Problem(X, 2, objective=objective, constraints=constraints)


@pytest.mark.parametrize("seed", range(24))
def test_the_first_order_method_reaches_the_optimum_of_an_ordering(seed):
    problem = random_problem(seed, "nearly singular" if seed % 3 == 2 else "plain")
    solver = PrimalDual(Splitting(problem, [form.lowered for form in problem.forms]))
    fit = solver.minimise(support_of(np.arange(N), 3 * N), Point(np.zeros((N, 3 * N))), 1e-9, None)
    assert fit.feasible
    assert fit.objective == pytest.approx(solve_tightly(problem.to_cvxpy(range(N))), rel=1e-5)


@pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
@pytest.mark.parametrize("seed", range(100, 108))
def test_a_whole_solve_on_badly_scaled_data_is_feasible_and_optimal_for_its_ordering(seed):
    problem = random_problem(seed, "badly scaled")
    result = problem.solve(cd.Multipliers(effort=0))
    plain = problem.to_cvxpy(result.order)
    assert result.certificate.feasible
    assert result.objective == pytest.approx(solve_tightly(plain), rel=1e-5)
    assert plain.status == cp.OPTIMAL
