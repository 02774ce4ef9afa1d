import itertools
import pickle
import signal

import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends.orderings import single_moves as search
from cvxdag.backends.orderings.screened_search import screened_search
from cvxdag.core.dag import find_cycle, precedes, stack, topological_order
from cvxdag.core.sparse import table_of
from cvxdag.kernels import compiler
from tests.oracle import KINDS, sample

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


@pytest.mark.parametrize("inner", ["tuned", "dense"])
def test_the_history_follows_the_three_steps(inner):
    backend = cd.Multipliers(inner=inner, alpha=0.5, c=0.1, beta=3, gamma=0.5, tolerance=1e-7)
    history = cd.learn(sample("long", 8, seed=0), 1, backend=backend).history
    assert history[0].c / history[0].alpha == pytest.approx(0.2)
    assert history[-1].h <= 1e-7 < history[-2].h
    for before, after in itertools.pairwise(history):
        assert after.alpha == pytest.approx(before.alpha + before.c * before.h)
    for first, second, third in zip(history, history[1:], history[2:], strict=False):
        assert third.c == pytest.approx(second.c * (3 if second.h > 0.5 * first.h else 1))


@pytest.mark.parametrize("kind", KINDS)
def test_it_usually_finds_the_proved_optimum(kind):
    problems = [cd.formulate(sample(kind, 11, k), 1, signed=kind == "signed") for k in range(5)]
    misses = [p.solve("multipliers").objective / p.solve("subsets").objective - 1 for p in problems]
    assert min(misses) > -1e-12
    assert sum(miss > 1e-6 for miss in misses) <= 1


@pytest.mark.parametrize("signed", [False, "lags", True])
def test_it_recovers_a_graph_larger_than_one_block(signed):
    truth = cd.simulate(120, 4000, 2, signed=signed, seed=1)
    result = cd.learn(truth.data, 2, signed=signed)
    scores = cd.metrics.compare(result.graph, truth)
    assert min(scores.W.f1, scores.A.f1) > 0.96
    assert result.objective <= result.problem.columns.fit(precedes(truth.order)).objective * 1.0001


@pytest.mark.parametrize("score", ["least-squares", "unit-free"])
def test_the_rehearsal_turns_strong_edges_that_point_backward(score):
    truth = cd.simulate(120, 4000, 1, seed=2)
    order = list(truth.order)
    place = max(range(119), key=lambda a: truth.W[order[a], order[a + 1]])
    order[place : place + 2] = order[place + 1], order[place]
    columns = cd.formulate(truth.data, 1, score=score).columns
    start = table_of(columns.fit(precedes(order)).coefficients)
    better = screened_search(columns, np.array(order), start, 0.03, cd.Run())
    assert not ((truth.W > 0.2) & ~precedes(better)).any()


def test_the_rehearsal_keeps_more_required_causes_than_its_lists_hold():
    truth = cd.simulate(110, 1000, 0, seed=1)
    root, *others = (truth.names[j] for j in truth.order)
    known = cd.Require(others, root)
    result = cd.formulate(truth.data, 0, constraints=[known]).solve("multipliers")
    assert np.count_nonzero(result.W[:, truth.order[0]]) == 109


@pytest.mark.parametrize("score", ["least-squares", "unit-free"])
def test_what_only_huge_graphs_use_gives_the_same_answer_on_a_small_one(score, monkeypatch):
    truth = cd.simulate(150, 4000, 2, seed=3)
    usual = cd.learn(truth.data, 2, score=score)
    monkeypatch.setattr(search, "_MOST_DENSE", 0)
    monkeypatch.setattr("cvxdag.backends.multipliers.inner_tuned._RELAXED_FROM", 0)
    monkeypatch.setattr("cvxdag.backends.multipliers.inner_tuned._BY_CHANCE", 20)
    monkeypatch.setattr("cvxdag.core.sparse._LARGE", 0)
    monkeypatch.setattr("cvxdag.core.arrays._SLAB", 10_000)
    monkeypatch.setattr("cvxdag.inference.pruning.refit._CROWDED", 8)
    huge = cd.learn(truth.data, 2, score=score)
    exact = huge.problem.columns.fit(precedes(huge.order))
    assert huge.objective == pytest.approx(exact.objective, rel=1e-9)
    assert huge.objective == pytest.approx(usual.objective, abs=0.05)
    assert cd.metrics.compare(huge.graph, truth).W.f1 > 0.98
    assert huge.warnings == ()
    assert np.array_equal(pickle.loads(pickle.dumps(huge.graph)).W, huge.graph.W)


def test_optimality_conditions_hold_for_the_ordering():
    X = cd.simulate(40, 1000, 2).data
    result = cd.learn(X, 2, lambda_w=0.03, lambda_a=0.06, intercept=False)
    Z, B = np.hstack([X[2:], X[1:-1], X[:-2]]), stack(result.W, result.A).T
    slope = Z.T @ (Z @ B - X[2:]) / 1000 + np.repeat([0.03, 0.06, 0.06], 40)[:, None]
    assert np.abs(slope[B > 0]).max() < 1e-8
    assert slope[40:].min() > -1e-8
    # An edge that lowers the objective may be missing only because it would close a cycle, or
    # because the ordering, which says more than the graph, rules it out.
    wanted = (slope[:40] < -1e-8) & ~np.eye(40, dtype=bool)
    assert not find_cycle((result.W != 0) | wanted.T)


def test_permuting_the_columns_permutes_the_graph():
    X, shuffle = cd.simulate(30, 5000, 1).data, np.random.default_rng(0).permutation(30)
    plain, shuffled = cd.learn(X, 1).graph, cd.learn(X[:, shuffle], 1).graph
    np.testing.assert_allclose(shuffled.W, plain.W[np.ix_(shuffle, shuffle)], atol=1e-8)
    np.testing.assert_allclose(shuffled.A[0], plain.A[0][np.ix_(shuffle, shuffle)], atol=1e-8)


def test_the_small_search_of_a_long_series_leaves_no_strong_edge_turned():
    for seed in range(40):
        truth = cd.simulate(30, 5000, 1, seed=seed)
        found = cd.learn(truth.data, 1).graph.W
        assert not found.T[truth.W > 0.2].any(), seed


def test_the_number_of_threads_changes_nothing(monkeypatch):
    X = cd.simulate(70, 1000, 1).data
    both = cd.learn(X, 1)
    monkeypatch.setattr(compiler, "thread_count", lambda: 1)
    assert np.array_equal(cd.learn(X, 1).W, both.W)


def test_the_matrix_exponential_reaches_the_same_small_optimum():
    problem = cd.formulate(sample("long", 5, seed=0), 1)
    result = problem.solve(cd.Multipliers(acyclicity=cd.MatrixExponential()))
    assert result.history[-1].h < 1e-7
    assert result.objective == pytest.approx(problem.solve("subsets").objective, rel=1e-9)


def test_an_iteration_limit_gives_a_dag_and_says_so():
    X = cd.simulate(30, 300, 1, edges=200, weights=(0.05, 0.2)).data
    with pytest.warns(cd.FitWarning, match="cut short"):
        result = cd.learn(X, 1, backend=cd.Multipliers(max_outer=1, max_inner=2))
    assert result.stopped == "iteration limit"
    assert result.history[-1].h > 0.01
    assert len(topological_order(result.W)) == 30


def test_ctrl_c_gives_a_dag_and_says_so():
    class Interrupting(cd.Acyclicity):
        def evaluate(self, W):
            if W.any() and not sent:
                sent.append(signal.raise_signal(signal.SIGINT))
            return cd.LogDet().evaluate(W)

    sent = []
    with pytest.warns(cd.FitWarning, match="interrupt"):
        result = cd.learn(
            sample("long", 20, 0), 1, backend=cd.Multipliers(acyclicity=Interrupting())
        )
    assert result.stopped == "interrupt"
    assert result.W.any()
    assert not find_cycle(result.W)


@pytest.mark.parametrize(
    "setting",
    [
        {"alpha": -1},
        {"c": 0},
        {"beta": 0.5},
        {"gamma": 1},
        {"tolerance": 0},
        {"max_outer": 0},
        {"max_inner": 1.5},
        {"inner": "fast"},
        {"acyclicity": "logdet"},
        {"effort": float("nan")},
    ],
    ids=repr,
)
def test_impossible_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        cd.Multipliers(**setting)
