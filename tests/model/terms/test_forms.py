"""Every fast form against the term's CVXPY form, and that form against its formula."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.core.dag import precedes
from cvxdag.model.point import Point
from cvxdag.model.terms.variables import Model
from tests.model.terms.support import BOXES, PENALTIES, SCORES, TRUTH, problem
from tests.oracle import solve_tightly

ORDER = [2, 0, 3, 1]
DESIGN = problem().design
ARRAYS = [term for term in SCORES + PENALTIES if term.column_form(DESIGN) is not None]
BESIDE = [cd.LeastSquares(), cd.GaussianLikelihood()]
SEPARABLE = [term + cd.L1(0.03, 0.05) for term in SCORES if term in ARRAYS]
SEPARABLE += [score + 1.5 * term for score in BESIDE for term in PENALTIES if term in ARRAYS]
B = np.random.default_rng(1).normal(0, 0.3, (12, 4)) * ~np.eye(12, 4, dtype=bool)


def assert_same_optimum(stated):
    fit = stated.columns.fit(precedes(ORDER))
    assert fit.objective == pytest.approx(solve_tightly(stated.to_cvxpy(ORDER)), rel=1e-6)


@pytest.mark.parametrize("objective", SEPARABLE, ids=repr)
def test_column_form_has_the_value_and_the_optimum_of_the_expression(objective):
    stated = problem(objective)
    assert stated.columns.costs(B.T).sum() == pytest.approx(
        stated._evaluation(Point(B.T)).value(), rel=1e-6
    )
    assert_same_optimum(stated)


@pytest.mark.parametrize("score", BESIDE, ids=repr)
@pytest.mark.parametrize("box", BOXES, ids=repr)
def test_bounds_bind_alike_in_both_forms(score, box):
    stated, free = (problem(score + cd.L1(0.01, 0.01), terms) for terms in ([box], []))
    assert_same_optimum(stated)
    assert stated.columns.fit().objective > free.columns.fit().objective + 1e-6


W, A = B[:4], B[4:].reshape(2, 4, 4)
R = DESIGN.rows()[:, :4] - DESIGN.rows() @ B


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (cd.LeastSquares(), np.sum(R**2) / 160),
        (cd.Huber(1e6), np.sum(R**2) / 160),
        (cd.Huber(0.5), np.where(abs(R) < 0.5, R**2 / 2, 0.5 * abs(R) - 0.125).sum() / 80),
        (cd.AbsoluteDeviations(), abs(R).sum() / 80),
        (cd.WeightedLeastSquares({"b": 3}), np.sum(R**2 * [1, 3, 1, 1]) / 160),
        (cd.L1(2, [3, 5]), 2 * abs(W).sum() + 3 * abs(A[0]).sum() + 5 * abs(A[1]).sum()),
        (cd.Ridge(a=3), 1.5 * np.sum(A**2)),
        (cd.ElasticNet(2, 0, l1_ratio=0.25), 0.5 * abs(W).sum() + 0.75 * np.sum(W**2)),
        (cd.GroupLasso(2), 2 * np.hypot(*A).sum()),
        (cd.GroupLasso(2, instantaneous=True), 2 * np.hypot(W, np.hypot(*A)).sum()),
        (cd.CloseTo(A=TRUTH.A, strength=4), 2 * np.sum((A - TRUTH.A) ** 2)),
    ],
    ids=lambda value: repr(value) if isinstance(value, cd.Penalty) else "",
)
def test_expression_is_the_documented_formula(term, expected):
    assert term.expression(Model(DESIGN, fixed=B)).value == pytest.approx(expected, rel=1e-10)


def test_terms_pickle_and_apply_to_resampled_rows():
    other = DESIGN.with_rows(DESIGN.rows()[np.random.default_rng(0).integers(80, size=80)])
    cases = [(term, []) for term in SCORES] + [(cd.LeastSquares() + t, []) for t in PENALTIES]
    cases += [(cd.LeastSquares(), [t]) for t in [*BOXES, cd.Stable(), cd.MaxIncoming(0.5)]]
    for case in cases:
        copy = pickle.loads(pickle.dumps(case))
        assert repr(copy) == repr(case)
        first, second = (problem(*terms, data=other) for terms in (case, copy))
        point = Point(B.T, np.zeros(4))
        assert first.value(point) == pytest.approx(second.value(point), rel=1e-12)
        assert first.violations(point) == second.violations(point)


def test_group_lasso_beside_a_likelihood_is_convex_and_sparse():
    program = problem(cd.GaussianLikelihood() + cd.GroupLasso(10.0)).to_cvxpy(ORDER)
    program.solve(cp.CLARABEL)
    assert abs(program.var_dict["scaled_A"].value).max() < 1e-6
