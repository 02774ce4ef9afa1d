"""Writing terms: printing, arithmetic, names, and what is refused."""

import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxdag as cd
from cvxdag.model.point import Point
from cvxdag.model.terms.variables import Model
from tests.model.terms.support import DATA, NAMES, TRUTH, problem

B = np.arange(48.0).reshape(12, 4) / 100


@pytest.mark.parametrize(
    "text",
    [
        "LeastSquares() + L1(w=0.02, a=0.03)",
        "0.5 * (Huber(delta=2.0) + Ridge(a=[0.1, 0.2])) + 2 * GroupLasso(instantaneous=True)",
        "AbsoluteDeviations() + ElasticNet(w=0.1, l1_ratio=0.2)",
        "Forbid(['a', 'b'], None, lag='lags')",
        "Require('a', 2, lag=1, least=0.1, negative=True)",
        "Tiers(['a'], ['b', 'c'], lag=0)",
        "OnlyCause('a', 'b')",
        "Bounds(upper=0, lag=[1, 2])",
        "MaxIncoming(1.5, effect='a')",
        "Stable(radius=0.9)",
    ],
)
def test_terms_print_as_written(text):
    names = {name: getattr(cd, name) for name in re.findall(r"[A-Z]\w+(?=\()", text)}
    assert repr(eval(text, names)) == text


def test_lambdas_and_arrays_print_readably():
    first, second = cd.Penalty(lambda m: cp.sum(m.W)), cd.Constraint(lambda m: m.A <= 1)
    assert repr(first) == "Penalty(lambda m: cp.sum(m.W))"
    assert repr(second) == "Constraint(lambda m: m.A <= 1)"
    assert repr(cd.CloseTo(np.eye(4))) == "CloseTo(W=<array (4, 4)>)"
    assert repr(cd.AdaptiveL1(TRUTH)) == "AdaptiveL1(<graph of 4 series>)"


def test_terms_add_and_scale():
    terms = [cd.LeastSquares(), cd.L1(0.1, 0.2), cd.GroupLasso(0.3)]
    values = [term.expression(Model(problem().design, fixed=B)).value for term in terms]
    mixed = 3 * (terms[0] + terms[1] / 2) + np.float64(2) * terms[2] + 0 * cd.Huber()
    assert problem(mixed).value(Point(B.T)) == pytest.approx(np.dot([3, 1.5, 2], values))
    assert problem(sum(terms[:2])).value(Point(B.T)) == pytest.approx(sum(values[:2]))


def test_entries_are_reached_by_name_and_lag():
    m = Model(problem().design, fixed=B)
    assert m.edge("b", "d").value == B[1, 3]
    assert m.edge("c", 0, lag=2).value == B[10, 0]
    assert np.array_equal(m.lag(1).value, B[4:8])
    assert np.array_equal(m.A.value, B[4:])


@pytest.mark.parametrize(
    "make", [lambda v: cd.L1(v, [v, 2 * v]), cd.CloseTo, cd.Ridge, lambda v: cd.Bounds(upper=v)]
)
def test_a_dataframe_is_read_by_its_labels(make):
    table = pd.DataFrame(B[:4], index=NAMES, columns=NAMES)
    design = problem().design
    plain = make(B[:4]).column_form(design)
    shuffled = make(table.iloc[[2, 0, 3, 1], ::-1]).column_form(design)
    np.testing.assert_equal(vars(shuffled), vars(plain))
    with pytest.raises(cd.FormulationError, match="labels must be the names"):
        make(table.rename(index={"a": "z"})).column_form(design)


def beside(term, score=cd.LeastSquares):
    if isinstance(term, cd.Constraint):
        return problem(score(), [term])
    return problem(score() + term)


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (cd.Penalty(lambda m: -cp.norm(m.W, 1)), "not DCP"),
        (cd.Penalty(lambda m: cp.trace(m.W @ m.W)), "not DCP"),
        (cd.Penalty(lambda m: cp.abs(m.W)), "must be a scalar"),
        (cd.Penalty(lambda m: -cp.log_det(np.eye(4) - m.W)), "not symmetric"),
        (cd.Constraint(lambda m: cp.log_det(np.eye(4) - m.W) >= 0), "not symmetric"),
        (cd.Constraint(lambda m: cp.norm(m.W) >= 1), "not DCP"),
        (cd.Constraint(lambda m: cp.sum(m.W)), "not a constraint"),
        (cd.Constraint(lambda m: m.edge("a", "z") == 0), "no series is named 'z'"),
        (cd.Penalty(lambda m: cp.sum(m.lag(3))), "no lag 3"),
        (cd.Forbid("a", "z"), "no series is named 'z'"),
        (cd.Forbid("a", 4), "no series 4"),
        (cd.Forbid([], "a"), "names no series"),
        (cd.Forbid("a", "b", lag=-1), "no lag -1"),
        (cd.Require("a", "b", lag=3), "no lag 3"),
        (cd.Tiers(["a", "b"], ["b"]), "one tier only: b"),
        (cd.MaxIncoming(1, effect="z"), "no series is named 'z'"),
        (cd.Bounds(np.nan), "NaN"),
        (cd.Bounds(np.zeros(4)), "one number or (4, 4)"),
        (cd.L1(a=[1, 2, 3]), "each of the 2 lags"),
        (cd.GroupLasso(np.ones(4)), "a number or (4, 4)"),
        (cd.CloseTo(A=np.eye(4)), "A as (2, 4, 4)"),
        (cd.AdaptiveL1(TRUTH), "the series x0, x1"),
    ],
    ids=str,
)
def test_a_bad_term_is_refused_by_name(term, reason):
    with pytest.raises(cd.FormulationError) as caught:
        beside(term)
    assert repr(term) in str(caught.value)
    assert reason in str(caught.value)


@pytest.mark.parametrize(
    "make",
    [
        lambda: -1 * cd.L1(),
        lambda: cd.L1() + cd.NonNegative(),
        lambda: cd.Penalty(3),
        lambda: cd.L1(-0.1),
        lambda: cd.Ridge(a=np.inf),
        lambda: cd.ElasticNet(l1_ratio=1.5),
        lambda: cd.GroupLasso(-1),
        lambda: cd.CloseTo(),
        lambda: cd.AdaptiveL1(np.eye(4)),
        lambda: cd.Huber(0),
        lambda: cd.Require("a", "b", least=-0.1),
        lambda: cd.Tiers([["a"], ["b"]]),
        lambda: cd.OnlyCause(),
        lambda: cd.Bounds(),
        lambda: cd.MaxIncoming(-1),
        lambda: cd.Stable(1.0),
    ],
)
def test_an_impossible_setting_is_refused_at_once(make):
    with pytest.raises(cd.FormulationError):
        make()


def test_log_det_of_a_symmetric_matrix_is_accepted():
    stated = beside(cd.Penalty(lambda m: -cp.log_det(2 * np.eye(4) - m.W - m.W.T)))
    extra = stated.value(Point(B.T)) - problem(cd.LeastSquares()).value(Point(B.T))
    assert extra == pytest.approx(-np.linalg.slogdet(2 * np.eye(4) - B[:4] - B[:4].T)[1])


@pytest.mark.parametrize(
    "term",
    [cd.Huber(), cd.AbsoluteDeviations(), cd.LeastSquares(), cd.Penalty(lambda m: cp.norm(m.W))],
    ids=repr,
)
def test_what_is_not_convex_beside_a_likelihood_is_refused_by_name(term):
    with pytest.raises(cd.FormulationError, match="likelihood") as caught:
        beside(term, cd.GaussianLikelihood)
    assert repr(term) in str(caught.value)


@pytest.mark.parametrize("parent", [cd.L1, cd.Ridge, cd.GroupLasso, cd.Huber])
def test_a_subclass_with_its_own_expression_is_not_ignored(parent):
    class Pinned(parent):
        def expression(self, m):
            return 1e3 * cp.sum_squares(m.lag(1) - 0.25)

    stated = problem(cd.LeastSquares() + Pinned(), data=DATA[["a", "b"]], lags=1)
    for backend in ["multipliers", "subsets", cd.Multipliers(inner="split")]:
        assert pytest.approx(0.25, abs=1e-2) == stated.solve(backend).A


@pytest.mark.filterwarnings("ignore::cvxdag.errors.FitWarning")
def test_a_subclass_with_its_own_constraints_is_not_ignored():
    class Positive(cd.NonNegative):
        def constraints(self, m):
            return [m.A >= 0.2]

    result = problem(None, [Positive()], data=DATA[["a", "b"]]).solve("multipliers")
    assert result.A.min() > 0.2 - 1e-6
