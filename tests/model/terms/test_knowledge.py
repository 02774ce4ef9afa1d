"""Prior knowledge and caps: which entries they bind, and that every stage keeps them."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxdag as cd
from cvxdag.model.point import Point
from tests.model.terms.support import DATA, NAMES, edges, problem, stacked

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.errors.FitWarning")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (cd.Forbid("a", "b"), "ab0 ab1 ab2"),
        (cd.Forbid(0, iter(["b", 2]), lag=1), "ab1 ac1"),
        (cd.Forbid("a", "a", lag="lags"), "aa1 aa2"),
        (cd.Forbid(None, "d", lag=np.array([2])), "ad2 bd2 cd2 dd2"),
        (cd.Tiers("c", ["a", "b"], lag=0), "ac0 bc0"),
        (cd.Tiers("a", "b", "c", lag=[1]), "ba1 ca1 cb1"),
        (cd.Tiers("d", "a"), "ad0 ad1 ad2"),
        (cd.OnlyCause("d"), "ad0 bd0 cd0 ad1 bd1 cd1 ad2 bd2 cd2"),
        (cd.OnlyEffect("a", "b", lag=1), "ab1 ac1 ad1 ba1 bc1 bd1"),
        (cd.Bounds(0, 0, cause="b", lag=0), "ba0 bc0 bd0"),
    ],
    ids=str,
)
def test_exactly_the_named_entries_are_forbidden(term, expected):
    stated = problem(None, [term])
    assert edges(stated.lower.T == stated.upper.T) == set(expected.split())


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ([cd.Require("a", "b"), cd.Require("b", "a")], "a -> b -> a"),
        ([cd.Require("a", "b"), cd.Require("b", "c"), cd.Require("c", "a")], "a -> b -> c -> a"),
        ([cd.Require("a", "a")], "a -> a"),
        ([cd.Bounds(0.1, cause="a", effect="a", lag=0)], "a -> a"),
        ([cd.Require("a", "b", 1), cd.Forbid("a", "b")], "a -> b at lag 1"),
        ([cd.Require("a", "b", negative=True), cd.NonNegative()], "a -> b at lag 0"),
        ([cd.Require("c", "a"), cd.Tiers("a", "c")], "c -> a at lag 0"),
        ([cd.Require("c", "a", 2), cd.OnlyEffect("c")], "c -> a at lag 2"),
        ([cd.Bounds(1, -1, cause="d", effect="b", lag=1)], "d -> b at lag 1"),
        ([cd.Require(["a", "c"], "b", least=0.6), cd.MaxIncoming(1)], "MaxIncoming.*c -> b"),
        ([cd.Require("a", "a", 1, least=1), cd.Stable()], "Stable.*a -> a at lag 1"),
    ],
    ids=str,
)
def test_contradictions_are_refused_before_solving(terms, named):
    with pytest.raises(cd.InfeasibleError, match=named):
        problem(None, terms)


@pytest.mark.parametrize(
    ("score", "backend"),
    [
        ("least-squares", "subsets"),
        ("least-squares", "multipliers"),
        ("unit-free", "subsets"),
        ("huber", "multipliers"),
    ],
)
def test_knowledge_holds_against_the_data_in_every_graph(score, backend):
    noise = np.random.default_rng(0).standard_normal((4, 300))
    a = noise[0]
    b = 0.8 * a + 0.5 * np.roll(a, 1) + noise[1]
    data = pd.DataFrame({"a": a, "b": b, "c": noise[2], "d": 0.8 * np.roll(b, 1) + noise[3]})
    options = {"lags": 1, "score": score, "backend": backend}
    assert {"ab1", "bd1"} <= edges(stacked(cd.learn(data, **options).graph))

    known = [cd.Forbid("a", "b"), cd.Require("c", "b"), cd.OnlyCause("d")]
    result = cd.learn(data, constraints=known, **options)
    for graph in result, result.graph, result.prune(0.0), result.prune(5.0):
        found = edges(stacked(graph))
        assert "cb0" in found
        assert not found & {"ab0", "ab1", "ad0", "bd0", "cd0", "ad1", "bd1", "cd1"}


def test_the_least_weight_of_a_required_edge_follows_the_units():
    known, units = [cd.Require("a", "b", 1)], np.array([1e3, 1e-2, 1, 1])
    plain, scaled = (problem(None, known, data).lower[1, 4] for data in (DATA, DATA * units))
    assert scaled == pytest.approx(plain * 1e-5)


@pytest.mark.parametrize("score", [cd.LeastSquares(), cd.GaussianLikelihood()], ids=repr)
def test_a_cap_on_incoming_weight_binds_in_every_graph(score):
    data = cd.simulate(3, 500, 1, edges=3, weights=(0.6, 0.9), signed=True).data
    result = problem(score + cd.L1(), [cd.MaxIncoming(0.4)], data, 1).solve("multipliers")
    for graph in result, result.graph, result.prune(0.1):
        assert abs(stacked(graph)).sum(axis=0).max() == pytest.approx(0.4, abs=1e-5)


def test_a_point_on_a_cap_has_its_usual_likelihood():
    score, B = cd.GaussianLikelihood(), np.zeros((12, 4))
    B[4:6, 2] = 0.2, -0.2 - 1e-9
    capped = problem(score, [cd.MaxIncoming(0.4)])
    assert not capped.violations(Point(B.T))
    assert capped.value(Point(B.T)) == pytest.approx(problem(score).value(Point(B.T)), rel=1e-6)
    assert "MaxIncoming" in capped.violations(Point(1.01 * B.T))[0]


def spectral_radius(B):
    N = B.shape[1]
    reduced = B[N:] @ np.linalg.inv(np.eye(N) - B[:N])
    companion = np.vstack([reduced.T, np.eye(len(reduced) - N, len(reduced))])
    return abs(np.linalg.eigvals(companion)).max()


def test_every_point_that_stable_allows_is_stable():
    stated = problem(None, [cd.Stable(0.8)], DATA * [1, 1e3, 1e-2, 5])
    shares, generator = stated.constraints[0].shares(stated.design), np.random.default_rng(0)
    radii = []
    for draw in range(200):
        B = generator.random((12, 4)) ** 4 * (generator.choice([-1, 1], (12, 4)) if draw % 2 else 1)
        B[:4] = np.triu(B[:4], 1)
        B /= shares * abs(B).sum(axis=0)
        radii.append(spectral_radius(B))
    assert max(radii) == pytest.approx(0.8, abs=1e-9)
    assert not stated.violations(Point(B.T))
    assert "Stable" in stated.violations(Point(1.01 * B.T))[0]


@pytest.mark.parametrize("score", [cd.LeastSquares(), cd.GaussianLikelihood()], ids=repr)
def test_stable_tames_an_explosive_series(score):
    data = np.random.default_rng(0).standard_normal((120, 2))
    for t in range(1, 120):
        data[t] += data[t - 1] * [1.05, 0.3]
    free, tamed = (problem(score, terms, data, 1) for terms in ([], [cd.Stable(0.95)]))
    assert spectral_radius(stacked(free.solve())) > 1
    result = tamed.solve("multipliers")
    assert max(spectral_radius(stacked(graph)) for graph in (result, result.graph)) < 0.95 + 1e-5


@pytest.mark.parametrize("score", [cd.LeastSquares(), cd.Huber(0.4)], ids=repr)
def test_the_refit_minimises_the_chosen_score_within_the_bounds(score):
    objective = score + cd.L1(0.01, 0.01) + cd.Ridge(0.5, 0.5)
    graph = problem(objective, [cd.Bounds(-0.1, 0.2)]).solve("multipliers").prune(0.05)
    X, found = DATA.to_numpy(), stacked(graph)
    B, constant = cp.Variable((12, 4)), cp.Variable((1, 4))
    residual = X[2:] - np.hstack([X[2:], X[1:-1], X[:-2]]) @ B - np.ones((80, 1)) @ constant
    loss = cp.sum(cp.huber(residual, getattr(score, "delta", 1e3)))
    cp.Problem(cp.Minimize(loss), [B >= -0.1, B <= 0.2, B[found == 0] == 0]).solve(cp.CLARABEL)
    assert found.max() == 0.2
    assert found == pytest.approx(B.value, abs=2e-4)
    assert graph.intercept == pytest.approx(constant.value[0], abs=2e-3)


def test_the_pilot_of_an_adaptive_lasso_is_matched_by_name():
    pilot, design = problem().solve(), problem(data=DATA[NAMES[::-1]]).design
    strengths = cd.AdaptiveL1(pilot, 1.0, 1.0).strengths(design)[:4][::-1, ::-1]
    assert strengths[pilot.W != 0].max() < strengths[pilot.W == 0].min()
