"""What a Problem does before its search: the design's settings, and hidden causes."""

import pickle
import signal

import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.inference import adjustments
from tests import conditions

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
DATA = conditions.related("a hidden cause", 0, N=6, T=500)[0]


@pytest.mark.parametrize("conflict", [{"lags": 1}, {"intercept": False}, {"standardize": True}])
def test_a_conflict_with_the_design_is_refused_and_the_remedy_works(conflict):
    design, ((name, value),) = cd.Design(cd.read(DATA), 2), conflict.items()
    with pytest.raises(cd.FormulationError, match=f"{name}={value} conflicts with the Design"):
        cd.Problem(design, **conflict)
    rebuilt = cd.Problem(design.dataset, **conflict).design
    assert getattr(rebuilt, "P" if name == "lags" else name) == value
    assert cd.Problem(design, 2, intercept=True, standardize=False).design is design


@pytest.fixture
def fits(monkeypatch):
    """The runs under which hidden causes were fitted."""
    runs, fit_factors = [], adjustments.fit_factors
    monkeypatch.setattr(
        adjustments, "fit_factors", lambda *a: runs.append(a[-1]) or fit_factors(*a)
    )
    return runs


@pytest.mark.parametrize("state", [cd.Problem, cd.formulate])
def test_hidden_causes_are_fitted_once_by_the_solve_or_when_first_read(state, fits):
    solved, read = state(DATA, hidden=1), state(DATA, hidden=1)
    assert not hasattr(solved, "misspelt") and solved.N == 6 and fits == []
    copied = pickle.loads(pickle.dumps(solved))
    result = solved.solve(time_limit=1000, seed=5)
    assert len(fits) == 1 and fits[0].time_limit < 1000 and result.stopped is None
    assert solved.solve().problem is solved and solved.design.has_hidden and len(fits) == 1
    np.testing.assert_array_equal(read.columns.gram, solved.design.gram)
    assert copied.solve().objective == pytest.approx(cd.learn(DATA, hidden=1).objective)


@pytest.mark.parametrize("state", [cd.Problem, cd.formulate])
def test_a_fit_that_was_cut_short_is_named_and_not_kept(state, fits):
    problem = state(DATA, hidden=1)
    with pytest.warns(cd.FitWarning, match="hidden causes was cut short"):
        hurried = problem.solve(time_limit=1e-6)
    assert hurried.stopped == "time limit" and hurried.certificate.feasible
    result = problem.solve()
    assert len(fits) == 2 and result.stopped is None
    assert result.objective == state(DATA, hidden=1).solve().objective != hurried.objective


def test_ctrl_c_among_the_hidden_causes_gives_a_graph(monkeypatch):
    fit_factors = adjustments.fit_factors
    monkeypatch.setattr(
        adjustments, "fit_factors", lambda *a: signal.raise_signal(signal.SIGINT) or fit_factors(*a)
    )
    result = cd.Problem(DATA, hidden=1).solve()
    assert result.stopped == "interrupt" and result.certificate.feasible


def test_hidden_causes_are_fitted_at_the_parameters_of_the_statement():
    strength = cp.Parameter(nonneg=True, value=0.02)
    problem = cd.Problem(DATA, objective=cd.LeastSquares() + strength * cd.L1(1, 1), hidden=1)
    (result,) = problem.path(strength, [5.0])
    fixed = cd.Problem(DATA, objective=cd.LeastSquares() + cd.L1(0.02, 0.02), hidden=1)
    np.testing.assert_allclose(problem.design.gram, fixed.design.gram)
    assert list(result.settings["parameters"].values()) == [5.0] and strength.value == 0.02


def test_bad_terms_and_too_many_hidden_causes_are_refused_at_once():
    with pytest.raises(cd.FormulationError, match="no series is named"):
        cd.Problem(DATA, constraints=[cd.Forbid("q", 0)], hidden=1)
    with pytest.raises(ValueError, match="at most 3 hidden causes"):
        cd.formulate(DATA, hidden=4)
