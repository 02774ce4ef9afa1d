"""A term is evaluated once, when the problem is stated. Only its Parameters change after that."""

import copy
import pickle
import subprocess
import sys
import threading
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import cvxdag as cd
from cvxdag.model.formulation import Formulation
from tests.oracle import solve_tightly

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")

X, SQUARES, SIGNS = cd.simulate(N=3, T=120, lags=1).data, cd.LeastSquares(), cd.NonNegative()
QUICK = cd.Multipliers(effort=0.1)


def on_data(m, tilt):
    """Return least squares, written with the data themselves, plus a linear cost."""
    misfit = cp.square(m.prediction) / 2 - cp.multiply(m.data, m.prediction)
    return cp.sum(misfit) / m.T + tilt * cp.sum(m.B)


def everything(problem, rule):
    """Return what each use of a problem gives, as one vector."""
    result = problem.solve()
    assert result.certificate.verify()
    found = [result.objective, result.graph.W, result.prune(0.05).A, problem.duals(result, rule)]
    found += [problem.margins(result)["margin"], problem.certify(result.W, result.A).objective]
    found += [solve_tightly(problem.to_cvxpy(result.order)), cd.bootstrap(result, 2).upper]
    return np.concatenate([np.ravel(one) for one in found])


def test_a_function_is_called_once_whatever_is_done_with_the_problem():
    calls, cap, strengths = [], np.full(3, 0.2), np.full((3, 3), 0.02)

    def capped(m):
        calls.append(isinstance(m, cd.Model))
        return cp.sum(m.B, axis=0) <= cap

    rule = cd.Constraint(capped)
    problem = cd.Problem(X, objective=SQUARES + cd.L1(strengths), constraints=[SIGNS, rule])
    before, text = everything(problem, rule), repr(problem)
    cap[:], strengths[:] = 2.0, 0.3
    assert everything(problem, rule) == pytest.approx(before, abs=1e-7)
    assert calls == [True] and repr(problem) == text and rule in problem.constraints
    again = cd.Problem(X, objective=problem.objective, constraints=problem.constraints).solve()
    assert again.objective < before[0] - 1e-3


def test_later_changes_to_indices_sparse_matrices_and_attributes_do_not_count():
    @dataclass(slots=True)
    class Weighted(cd.Penalty):
        weights: np.ndarray

        def expression(self, m):
            return self.weights @ cp.norm(m.B, axis=0)

    rows, mix, k = np.array([3, 4]), sparse.eye_array(3, format="csr"), cp.Parameter(value=0.0)
    own, ridge, price = Weighted(np.full(3, 0.05)), cd.Ridge(0.1, 0.1), 0.1
    late = cd.Penalty(lambda m: price * cp.norm1(mix @ m.W) + price * cp.norm1(m.B[rows]))
    problem, right = (
        cd.Problem(X, objective=SQUARES + own + ridge + factor * late) for factor in (k, 1.0)
    )
    right = solve_tightly(right.to_cvxpy([0, 1, 2]))
    rows[:], mix.data[:], own.weights[:], ridge.a, price, k.value = 0, 9.0, 9.0, 9.0, 9.0, 1.0
    assert solve_tightly(problem.to_cvxpy([0, 1, 2])) == pytest.approx(right)


def test_a_path_and_a_deep_copy_follow_the_parameter_and_nothing_else():
    k, share = cp.Parameter(nonneg=True), 1.0
    problem = cd.Problem(X, objective=SQUARES + cd.Penalty(lambda m: share * k * cp.norm1(m.B)))
    share = 50.0
    for stated in [problem, copy.deepcopy(problem)]:
        for value, result in zip([0.1, 0.02], stated.path(k, [0.1, 0.02]), strict=True):
            plain = cd.Problem(X, objective=SQUARES + cd.L1(value, value)).solve()
            assert result.objective == pytest.approx(plain.objective)
            assert copy.deepcopy(result).certificate.verify()


def test_hidden_causes_are_fitted_under_the_terms_as_they_were_stated():
    data, strength = cd.simulate(N=5, T=200, lags=1).data, 0.05
    term = cd.Penalty(lambda m: strength * cp.norm1(m.B))
    rule = cd.Constraint(lambda m: 4 * strength >= m.B)
    own, plain = (
        cd.Problem(data, objective=SQUARES + penalty, constraints=[limit], hidden=1)
        for penalty, limit in [(term, rule), (cd.L1(0.05, 0.05), cd.Bounds(upper=0.2))]
    )
    recipe, usual = (
        cd.formulate(data, constraints=[c], hidden=1) for c in (rule, cd.Bounds(upper=0.2))
    )
    strength = 5.0
    assert pickle.loads(pickle.dumps(own)).solve().objective == pytest.approx(
        plain.solve().objective
    )
    assert recipe.solve().objective == pytest.approx(usual.solve().objective)


def test_a_term_that_reads_the_data_follows_other_rows_or_says_that_it_has_changed():
    tilt = 0.0
    result = cd.Problem(X, objective=cd.Score(lambda m: on_data(m, tilt))).solve(QUICK)
    plain = cd.Problem(X, objective=cd.Score(lambda m: cp.sum_squares(m.residual) / (2 * m.T)))
    loaded = pickle.loads(pickle.dumps(result))
    drawn = cd.bootstrap(loaded, 2).upper
    assert drawn == pytest.approx(cd.bootstrap(plain.solve(), 2).upper, abs=5e-3)
    assert np.abs(drawn[0] - result.graph.W).max() > 0.01
    tilt = 0.5
    assert result.problem.solve(QUICK).objective == pytest.approx(result.objective)
    with pytest.raises(cd.FormulationError, match=r"on_data.*has changed since .* cap=cap"):
        cd.bootstrap(result, 2)


def test_weights_that_a_subclass_resamples_are_stated_again():
    seen = []

    class Rows(cd.Score):
        def __init__(self, weights):
            self.weights = weights

        def resampled(self, origin):
            other = copy.deepcopy(self)
            other.weights = self.weights[origin]
            return other

        def expression(self, m):
            return cp.sum(self.weights @ cp.square(m.residual)) / (2 * m.T)

    weights = np.linspace(0.1, 2, 120)
    for score in [Rows(weights), cd.WeightedLeastSquares(rows=weights)]:
        result = cd.Problem(X, objective=score + cd.L1(0.02, 0.02)).solve()
        seen.append(cd.bootstrap(result, 2, method="block").upper)
    assert seen[0] == pytest.approx(seen[1], abs=1e-6)


def test_a_term_may_still_add_to_the_lifted_relaxation_and_keep_its_own_variable():
    class Envelope(cd.Penalty):
        def expression(self, m):
            self.most = cp.Variable()
            return 0.1 * cp.max(cp.maximum(m.A, self.most)) + cp.square(self.most - 1)

    own, cut = Envelope(), cd.Constraint(lambda m: [] if m.lifted is None else [m.lifted <= 7])
    problem = cd.Problem(X, objective=SQUARES + own, constraints=[SIGNS, cut])
    problem.solve(QUICK)
    assert own.most.value == pytest.approx(0.95, abs=1e-3)
    plain = cd.Problem(X, objective=SQUARES + own)
    assert len(problem.to_cvxpy().constraints) == len(plain.to_cvxpy().constraints) + 1


def test_other_rows_get_their_own_copy_of_a_variable_that_the_function_made():
    def largest(m):
        most = cp.Variable(nonneg=True)
        return 0.1 * most + cp.sum(cp.pos(m.B - most))

    problem = cd.Problem(X, objective=SQUARES + cd.Penalty(largest))
    design = problem.design.with_rows(problem.design.rows()[::-1])
    other = Formulation(design, problem.objective, problem.constraints)
    (first,), (second,) = problem.variables, other.variables
    assert first.id != second.id and second.is_nonneg()
    assert second.id in [one.id for one in other.to_cvxpy().variables()]
    values = [solve_tightly(one.to_cvxpy([0, 1, 2])) for one in (problem, other)]
    assert values[0] == pytest.approx(values[1])


def test_a_pickle_holds_the_trees_and_works_in_a_new_process(tmp_path):
    lock, most, k = threading.Lock(), cp.Variable(), cp.Parameter(nonneg=True, value=0.1)
    cap = cd.Constraint(lambda m: lock and cp.sum(m.B, axis=0) <= most)
    objective = SQUARES + cd.Penalty(lambda m: k * most) + cd.L1(0.01, 0.01)
    problem = cd.Problem(X, objective=objective, constraints=[SIGNS, cap])
    result = problem.solve()
    (tmp_path / "both").write_bytes(content := pickle.dumps((problem, result)))
    assert b"cloudpickle" not in content
    code = (
        "import pickle, sys, cvxpy as cp, cvxdag as cd; "
        "problem, result = pickle.load(open(sys.argv[1], 'rb')); "
        "assert cp.Variable().id > problem.variables[0].id; "
        "assert result.certificate.verify(); cd.bootstrap(result, 1); "
        "print(problem.solve().objective, problem.objective, sep='|')"
    )
    command = [sys.executable, "-W", "ignore", "-c", code, tmp_path / "both"]
    value, text = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split(
        "|"
    )
    assert float(value) == pytest.approx(result.objective) and text.strip() == repr(objective)
    loaded = pickle.loads(content)[0]
    with pytest.raises(cd.FormulationError, match="left out when it was pickled"):
        cd.Problem(X, 2, objective=loaded.objective, constraints=loaded.constraints)


def test_cvxpy_is_left_alone_but_for_a_parameter_times_a_term():
    code = """
import warnings, cvxpy as cp, cvxdag as cd
before = dict(vars(cp.Expression))
cd.learn(cd.simulate(3, 100).data)
assert dict(vars(cp.Expression)) == before
k = cp.Parameter(nonneg=True, value=0.25)
assert repr(k * cd.L1() + (1 - k) * cd.Ridge()) == "0.25 * L1() + 0.75 * Ridge()"
assert (k * 4).value == 1 and (k * cp.Constant([4, 8])).value.tolist() == [1, 2]
assert [name for name, x in vars(cp.Expression).items() if x is not before[name]] == ["__mul__"]
assert cp.Variable(2).__mul__.__func__ is before["__mul__"]
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True)
