"""Which form each spelling of a term takes, and what is refused."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxdag as cd
from cvxdag.model.compiler import functions
from cvxdag.model.point import Point
from tests.model.terms.support import DATA, problem
from tests.oracle import enumerate_optimum, solve_tightly

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")

B = 0.2 * np.random.default_rng(0).normal(size=(12, 4))
ROWS = np.linspace(0.5, 1.5, 80)
SQUARES, LASSO = cd.LeastSquares(), cd.L1(0.1, 0.1)


def own_residual(m):
    rows = m.design.rows()
    return rows[:, : m.N] - rows @ m.B


@pytest.mark.parametrize(
    ("built_in", "spelling"),
    [
        (SQUARES, lambda m: cp.sum_squares(m.residual) / (2 * m.T)),
        (SQUARES, lambda m: 0.5 / m.T * cp.norm(m.residual, "fro") ** 2),
        (SQUARES, lambda m: cp.sum(cp.square(m.data - m.prediction)) / 2 / m.T),
        (SQUARES, lambda m: sum(cp.sum_squares(m.residual[:, j]) for j in range(4)) / (2 * m.T)),
        (SQUARES, lambda m: cp.sum(cp.power(cp.norm(m.residual.T, axis=1), 2)) / (2 * m.T)),
        (SQUARES, lambda m: cp.sum_squares(own_residual(m)) / (2 * m.T)),
        (
            cd.WeightedLeastSquares(rows=ROWS),
            lambda m: cp.sum_squares(cp.multiply(ROWS[:, None] ** 0.5, m.residual)) / (2 * m.T),
        ),
        (cd.WeightedLeastSquares(rows=ROWS), lambda m: cp.sum(ROWS @ m.residual**2) / (2 * m.T)),
        (SQUARES + LASSO, lambda m: cp.sum_squares(m.residual) / 160 + 0.1 * cp.norm1(m.B)),
    ],
)
def test_spellings_of_a_quadratic_score_become_its_columns(built_in, spelling):
    ours, theirs = problem(cd.Score(spelling)).columns, problem(built_in).columns
    assert ours.costs(B.T) == pytest.approx(theirs.costs(B.T), rel=1e-10)


@pytest.mark.parametrize(
    ("built_in", "spelling"),
    [
        (LASSO, lambda m: 0.1 * cp.sum(cp.abs(m.B))),
        (LASSO, lambda m: cp.norm1(m.W.T / 10) + cp.norm(cp.vec(0.1 * m.A, order="F"), 1)),
        (LASSO, lambda m: sum(cp.sum(cp.pos(m.lag(p)) + cp.neg(m.lag(p))) for p in range(3)) / 10),
        (LASSO, lambda m: np.full(12, 0.1) @ cp.maximum(m.B, -m.B) @ np.ones(4)),
        (cd.Ridge(0.4, 0.4), lambda m: 0.2 * cp.norm(cp.vstack([m.A, m.W]), "fro") ** 2),
        (cd.CloseTo(B[:4], strength=2), lambda m: cp.sum_squares(B[:4] - m.W)),
    ],
)
def test_spellings_of_an_entrywise_penalty_become_its_columns(built_in, spelling):
    ours, theirs = (problem(SQUARES + term).columns for term in (cd.Penalty(spelling), built_in))
    assert ours.costs(B.T).sum() == pytest.approx(theirs.costs(B.T).sum(), rel=1e-10)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda m: [m.B <= 0.2, m.B >= -0.2],
        lambda m: cp.abs(2 * m.B.T) <= 0.4,
        lambda m: cp.max(cp.abs(m.B)) <= 0.2,
        lambda m: [cp.norm(m.lag(p), "inf", axis=0) - 0.2 <= 0 for p in range(3)],
    ],
)
def test_spellings_of_a_box_become_bounds(spelling):
    columns = problem(SQUARES, [cd.Constraint(spelling)]).columns
    off = ~np.eye(4, 12, dtype=bool)
    for bound, value in [(columns.lower, -0.2), (columns.upper, 0.2)]:
        assert np.broadcast_to(bound, off.shape)[off] == pytest.approx(value)


def test_lambdas_that_separate_are_proved_by_subsets():
    score = cd.Score(lambda m: cp.sum_squares(m.residual) / (2 * m.T))
    stated = problem(score + cd.Penalty(lambda m: 0.05 * cp.norm1(m.B)), [cd.NonNegative()])
    result = stated.solve()
    assert (result.backend, result.status) == ("subsets", "optimal")
    assert result.objective == pytest.approx(enumerate_optimum(stated), rel=1e-6)
    assert result.certificate.verify()


def test_the_square_root_lasso_reaches_cvxpy_without_its_rows():
    score = cd.Score(lambda m: cp.sum(cp.norm(m.residual, axis=0)) / np.sqrt(m.T))
    stated = cd.Problem(cd.simulate(3, 400, 1).data, 1, objective=score + cd.L1(0.03, 0.03))
    program = stated.program().problem()
    assert max(constant.size for constant in program.constants()) < 400
    result = stated.solve("conic")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(enumerate_optimum(stated), rel=1e-6)


def test_no_map_from_the_coefficients_to_the_cells_is_built():
    data, mix = cd.simulate(60, 1000, 2).data, np.random.default_rng(0).normal(size=(60, 60))
    objective = cd.Score(lambda m: cp.sum(cp.abs(m.residual @ mix))) + cd.Penalty(
        lambda m: cp.norm1(m.design.rows() @ m.B)
    )
    tracemalloc.start()
    forms = cd.Problem(data, 2, objective=objective).forms
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert all(form.lowered for form in forms)
    # Even as a sparse matrix, that map would take 130 MB.
    assert peak < 40e6


def test_an_unknown_atom_runs_through_cvxpy_and_explain_names_it():
    soft = cd.Penalty(lambda m: 0.1 * cp.sum(cp.log_sum_exp(5 * m.A, axis=0)))
    stated = cd.Problem(cd.simulate(12, 200, 2).data, 2, objective=SQUARES + cd.L1() + soft)
    assert "CVXPY on a working set, because of log_sum_exp" in stated.explain()
    result = stated.solve(cd.Multipliers(effort=0))
    assert result.objective == pytest.approx(solve_tightly(stated.to_cvxpy(result.order)), rel=1e-6)


def test_a_compiled_form_that_is_wrong_gives_way_to_cvxpy(monkeypatch):
    monkeypatch.setattr(functions.Norm2, "value", lambda self, X: np.abs(X).sum(axis=1))
    stated = problem(SQUARES + cd.Penalty(lambda m: cp.sum(cp.norm(m.A, axis=0))))
    assert "failed its check" in stated.explain()
    penalty = np.linalg.norm(B[4:], axis=0).sum()
    assert stated.value(Point(B.T)) == pytest.approx(problem(SQUARES).value(Point(B.T)) + penalty)


class Lasso(cd.Penalty):
    def expression(self, m):
        return 0.2 * cp.norm1(m.B)


def proximal(value, step):
    def proximal_form(self, design):
        return cd.ProximalForm(
            of="coefficients",
            value=lambda B: value * np.abs(B).sum(),
            prox=lambda B, s: B - np.clip(B, -step * s, step * s),
        )

    return type("Written", (Lasso,), {"proximal_form": proximal_form})()


def column(l1):
    return type("Written", (Lasso,), {"column_form": lambda *_: cd.ColumnForm(l1=l1)})()


@pytest.mark.parametrize("term", [proximal(0.02, 0.02), proximal(0.2, 0.02), column(0.21)])
def test_a_hand_written_form_that_disagrees_is_refused(term):
    with pytest.raises(cd.FormulationError, match=r"Written.*_form is wrong"):
        problem(SQUARES + term)


@pytest.mark.parametrize("term", [proximal(0.2, 0.2), column(0.2)])
def test_a_hand_written_form_that_agrees_is_used(term):
    stated = problem(SQUARES + term)
    assert "hand-written" in stated.explain()
    expected = problem(SQUARES + cd.L1(0.2, 0.2)).solve().objective
    assert stated.solve("multipliers").objective == pytest.approx(expected, rel=1e-6)


def support_function(m):
    x = cp.Variable(16)
    return cp.suppfunc(x, [cp.norm_inf(x) <= 0.1])(cp.vec(m.W, order="F"))


def partial(m):
    Z = cp.Variable((4, 4))
    return partial_optimize(cp.Problem(cp.Minimize(cp.sum_squares(m.W - Z))), opt_vars=[Z])


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda m: cp.transforms.indicator([m.W <= 0.1]), "indicator"),
        (lambda m: cp.perspective(cp.sum_squares(m.W), cp.Variable(nonneg=True)), "perspective"),
        (support_function, "suppfunc"),
        (partial, "partial_optimize"),
        (
            lambda m: cp.norm1(m.W - cp.Variable(name="k", integer=True)),
            "k is a Boolean or integer",
        ),
        (lambda m: cp.sum(cp.sqrt(m.W)), "formulations/reweighted.py"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(function, named):
    with pytest.raises(cd.FormulationError, match=named):
        problem(SQUARES + cd.Penalty(function))


@pytest.mark.parametrize("limit", [lambda w: cp.log(w) >= -2, lambda w: cp.inv_pos(w) <= 8])
def test_a_constraint_that_is_missed_by_an_infinite_amount_is_missed(limit):
    stated = problem(SQUARES, [cd.Constraint(lambda m: limit(m.W[0, 1]))], DATA, 0)
    assert not stated.certify(np.zeros((4, 4))).feasible
