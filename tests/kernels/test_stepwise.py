import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import sparse

import cvxdag as cd
from cvxdag.backends.orderings.single_moves import improve
from cvxdag.core.dag import precedes
from cvxdag.core.sparse import Sparse
from cvxdag.data import Design
from cvxdag.kernels.kinds import solve_targets
from cvxdag.model.best_subset.form import GraphForm, features
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.lasso.problem import ColumnForm, LassoProblem
from tests.kernels.support import random_columns


def priced(lasso, edge=0.0, link=0.0, most_links=None):
    """Put prices on a lasso's edges and links, and a limit on each target's links."""
    N, D = lasso.N, lasso.D
    prices = np.hstack([np.broadcast_to(edge, (N, D)), np.broadcast_to(link, (N, N))])
    forms = [GraphForm.of_prices(prices, N)]
    if most_links is not None:
        uses = sparse.kron(sparse.eye(N), np.r_[np.zeros(D), np.ones(N)][None])
        forms.append(GraphForm.of_limits(Sparse(uses), np.full(N, float(most_links)), N))
    return BestSubsetProblem.of(lasso, GraphForm.add(forms))


def squares(rows, N, **fields):
    T = len(rows)
    design = Design.of_gram(rows.T @ rows / T, tuple(map(str, range(N))), T)
    return LassoProblem.add([ColumnForm(gram=design.gram, **fields)], design)


def random_problem(seed, likelihood, N=4):
    rng = np.random.default_rng(seed)
    lasso, _ = random_columns(seed, N=N, likelihood=likelihood)
    if seed % 2:
        lasso = replace(lasso, l1=np.zeros((1, lasso.D)))
    required = features(lasso.required)[:, lasso.D :].sum(axis=1).max()
    edge, link = rng.choice([0, 0.01, 0.05], (N, lasso.D)), rng.choice([0, 0.03], (N, N))
    return priced(lasso, edge, link * (seed % 3 > 0), max(required, 2) if seed % 5 < 2 else None)


def costs_on(problem, support):
    """Each target's cost on a support, by the lasso's own solver."""
    fit = problem.lasso.restricted(support).fit()
    links = features(fit.coefficients)[:, problem.D :].sum(axis=1)
    most = problem.graph.capacity if len(problem.graph.capacity) else np.inf
    return np.where(links <= most, fit.costs + problem.graph.costs(fit.coefficients), np.inf)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans())
def test_a_solve_is_exact_on_its_support_and_no_single_step_beats_it(seed, likelihood):
    problem = random_problem(seed, likelihood)
    start = np.random.default_rng(seed).normal(size=(problem.N, problem.D)) * (seed % 4 == 0)
    fit = problem.fit(start=start)
    support, eye = fit.coefficients != 0, np.eye(problem.D, dtype=bool)
    assert not problem.graph.broken(support).any()
    assert ((problem.lower <= fit.coefficients) & (fit.coefficients <= problem.upper)).all()
    assert fit.costs == pytest.approx(costs_on(problem, support), abs=1e-9)
    assert fit.objective == pytest.approx(problem.objective(fit.coefficients), abs=1e-9)
    trials = [support ^ eye[i] for i in range(problem.D)]
    trials += [support & ~np.tile(eye[i, : problem.N], 2) for i in range(problem.N)]
    for trial in trials:
        assert (costs_on(problem, trial | problem.required) > fit.costs - 1e-8).all()


@pytest.mark.parametrize("likelihood", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_no_swap_beats_a_solve_on_badly_scaled_and_nearly_collinear_series(seed, likelihood):
    rng, N = np.random.default_rng(seed), 7
    rows = rng.normal(size=(60, 3)) @ rng.normal(size=(3, N)) + 1e-3 * rng.normal(size=(60, N))
    scale = 10.0 ** rng.integers(-5, 5, N)
    price = 0.05 if likelihood else 1e-7 * scale[:, None] ** 2
    problem = priced(squares(rows * scale, N, likelihood=likelihood), price, most_links=3)
    fit, eye = problem.fit(), np.eye(N, dtype=bool)
    support, slack = fit.coefficients != 0, 1e-5 * np.abs(fit.costs)
    for one, other in itertools.combinations(eye, 2):
        swapped = support @ one != support @ other
        assert (costs_on(problem, support ^ one ^ other) > fit.costs - slack)[swapped].all()


def test_a_cause_that_is_not_wanted_would_not_be_used():
    for seed in range(20):
        problem = random_problem(seed, seed % 4 < 2, N=6)
        fit = problem.fit(precedes(np.arange(6)))
        wanted = fit.memos[:, :6] != 0
        for j, i in itertools.combinations(range(6), 2):
            if not wanted[j, i] and not problem.arrays.by_link:
                allowed = (np.arange(6) < j) | (np.arange(6) == i)
                B, memos, out = fit.coefficients[[j]], fit.memos[[j]], np.empty((1, 2))
                solve_targets(problem.arrays, j, 1, allowed[None], B, memos, out)
                assert out[0, 0] == pytest.approx(fit.costs[j], abs=1e-9)


def test_two_lags_pay_for_a_link_that_neither_pays_for_alone():
    gram = np.eye(4)
    gram[0, [1, 3]] = gram[[1, 3], 0] = 0.4
    lasso = LassoProblem.add([ColumnForm(gram=gram)], Design.of_gram(gram, ("a", "b"), 100))
    # Each edge gains 0.4²/2 = 0.08.
    assert priced(lasso, link=0.15).fit().coefficients[0] == pytest.approx([0, 0.4, 0, 0.4])
    assert not priced(lasso, link=0.17).fit(start=gram[:2]).coefficients[0].any()


def test_a_copy_of_a_series_takes_one_edge():
    rows = np.random.default_rng(0).normal(size=(50, 6))
    rows[:, 1] = 3 * rows[:, 0]
    B = priced(squares(rows, 6, likelihood=True), 0.04).fit().coefficients
    assert B[1] == pytest.approx([3, 0, 0, 0, 0, 0])


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_the_search_reports_the_cost_of_a_feasible_graph_and_never_loses(seed, likelihood):
    problem = random_problem(seed, likelihood, N=9)
    found = improve(problem, np.arange(9), None, 0.1, cd.Run(seed=seed))
    assert not found.coefficients[:, :9][~precedes(found.order).T].any()
    assert not problem.graph.broken(found.coefficients).any()
    assert found.objective == pytest.approx(problem.objective(found.coefficients), abs=1e-9)
    assert found.objective <= problem.fit(precedes(np.arange(9))).objective + 1e-12
