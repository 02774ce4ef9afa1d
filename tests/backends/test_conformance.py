"""What every backend must do. Add a backend to BACKENDS to hold it to the same."""

import functools

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.core.dag import topological_order
from tests.oracle import KINDS, enumerate_optimum, sample, solve_tightly

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")

EXACT = [cd.Subsets(), cd.Conic()]
LOCAL = [
    cd.Multipliers(),
    cd.Multipliers(inner="dense", max_inner=300),
    cd.Multipliers(inner="split"),
    cd.Multipliers(inner="cvxpy"),
]
BACKENDS = EXACT + LOCAL


def label(backend):
    return f"{backend.name}-{getattr(backend, 'inner', 'exact')}"


every_backend = pytest.mark.parametrize("backend", BACKENDS, ids=label)


def is_dag(W):
    return nx.is_directed_acyclic_graph(nx.DiGraph(W != 0))


@functools.cache
def enumerated(kind, N=4):
    problem = cd.formulate(sample(kind, N, seed=3), 1, signed=kind == "signed")
    return problem, enumerate_optimum(problem)


@every_backend
@pytest.mark.parametrize("kind", KINDS)
def test_the_answer_is_a_dag_and_the_optimum_of_its_own_ordering(backend, kind):
    problem, optimum = enumerated(kind)
    result = problem.solve(backend)
    assert is_dag(result.W)
    assert kind == "signed" or min(result.W.min(), result.A.min()) >= 0
    own = solve_tightly(problem.to_cvxpy(topological_order(result.W)))
    assert result.objective == pytest.approx(own, rel=1e-6)
    assert result.lower_bound <= optimum * (1 + 1e-7) <= result.objective * (1 + 2e-7)
    assert result.status == ("optimal" if backend in EXACT else "feasible")
    assert result.certificate.verify() == (backend in EXACT)


@pytest.mark.parametrize("backend", EXACT, ids=label)
def test_exact_backends_equal_the_enumeration_of_five_series(backend):
    problem, optimum = enumerated("standardised", 5)
    assert problem.solve(backend).objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_exact_backends_agree_with_each_other(kind):
    problem = cd.formulate(sample(kind, 6, seed=11), 1, signed=kind == "signed")
    first, second = (problem.solve(backend) for backend in EXACT)
    assert first.status == second.status == "optimal"
    assert first.objective == pytest.approx(second.objective, rel=1e-6)


@every_backend
def test_the_objective_is_that_of_the_returned_weights(backend):
    X = sample("short", 4, seed=0, lags=2)
    result = cd.learn(X, 2, lambda_w=0.03, lambda_a=0.07, intercept=False, backend=backend)
    residual = X[2:] - X[2:] @ result.W - X[1:-1] @ result.A[0] - X[:-2] @ result.A[1]
    direct = (residual**2).sum() / (2 * 200) + 0.03 * result.W.sum() + 0.07 * result.A.sum()
    assert result.objective == pytest.approx(direct, rel=1e-10)


@every_backend
@pytest.mark.parametrize(("N", "lags"), [(1, 0), (1, 2), (2, 0), (3, 0)])
def test_the_smallest_shapes(backend, N, lags):
    problem = cd.Problem(np.random.default_rng(0).normal(size=(60, N)).cumsum(axis=1), lags)
    result = problem.solve(backend)
    assert (result.W.shape, result.A.shape) == ((N, N), (lags, N, N))
    assert result.objective == pytest.approx(enumerate_optimum(problem), rel=1e-6)


@every_backend
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_common_unit_changes_nothing(backend, unit):
    X = sample("long", 4, seed=5)
    plain, scaled = (cd.learn(data, 1, backend=backend) for data in (X, unit * X))
    assert scaled.status == plain.status
    assert scaled.objective == pytest.approx(unit**2 * plain.objective, rel=1e-6, abs=0)
    np.testing.assert_allclose(scaled.graph.W, plain.graph.W, atol=1e-6)


@every_backend
def test_prior_knowledge_is_kept(backend):
    truth = cd.simulate(4, 500, 1, edges=5, seed=2)
    cause, effect = (int(i) for i in np.unravel_index(truth.W.argmax(), (4, 4)))
    knowledge = [cd.Require(effect, cause), cd.Forbid(cause, effect)]
    result = cd.learn(truth.data, 1, constraints=knowledge, backend=backend)
    for found in (result, result.graph, result.prune(10)):
        assert found.W[effect, cause] > 0
        assert found.W[cause, effect] == 0
        assert is_dag(found.W)


@every_backend
def test_a_run_with_no_time_still_gives_a_dag_and_an_honest_gap(backend):
    problem = cd.formulate(sample("standardised", 7, seed=1), 1)
    optimum = problem.solve("subsets").objective
    with pytest.warns(cd.FitWarning, match="cut short"):
        result = problem.solve(backend, time_limit=1e-9)
    assert is_dag(result.W)
    assert (result.stopped, result.status) == ("time limit", "feasible")
    assert result.lower_bound <= optimum <= result.objective + 1e-9


@every_backend
def test_a_term_is_obeyed_or_refused_by_name(backend):
    cap = cd.Constraint(lambda m: cp.sum(m.W) <= 0.2)
    problem = cd.Problem(sample("long", 3, seed=0), 1, constraints=[cd.NonNegative(), cap])
    if backend.refusal(problem):
        with pytest.raises(cd.BackendError, match=r"cp\.sum\(m\.W\).*column_form.*conic"):
            problem.solve(backend)
    else:
        result = problem.solve(backend)
        assert result.W.sum() == pytest.approx(0.2, abs=1e-6)
        assert result.graph.W.sum() <= 0.2 + 1e-6


@every_backend
def test_the_same_seed_gives_the_same_answer(backend):
    X = sample("short", 5, seed=4)
    first, second = (cd.learn(X, 1, backend=backend, seed=7) for _ in range(2))
    np.testing.assert_allclose(first.W, second.W, atol=1e-12)
