from itertools import permutations

import numpy as np
import pytest

import cvxdag as cd
from cvxdag.core.dag import precedes, stack
from cvxdag.inference.low_effort_fit import pruned_graph
from cvxdag.model.point import Point
from tests.inference.pruning.test_equivalence import colliders

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


def regressions(Z, edges):
    """Return the weights (D, N) on some edges, and the Gaussian score, from the raw rows."""
    B, N = np.zeros(edges.shape), edges.shape[1]
    for j in range(N):
        B[edges[:, j], j] = np.linalg.lstsq(Z[:, edges[:, j]], Z[:, j])[0]
    return B, np.log((Z[:, :N] - Z @ B).std(axis=0)).sum()


def links(edges):
    N = edges.shape[1]
    return edges.reshape(-1, N, N).any(axis=0) & ~np.eye(N, dtype=bool)


@pytest.mark.parametrize("kind", ["signs", "prices", "links", "causes", "effects", "all"])
def test_an_edge_is_undecided_if_a_feasible_graph_of_the_same_cost_turns_it(kind):
    rng, marked, barred = np.random.default_rng(0), 0, 0
    for _ in range(20):
        N = rng.integers(3, 6)
        W = precedes(rng.permutation(N)) & (rng.random((N, N)) < rng.uniform(0.4, 1))
        edges = np.vstack([W, np.tile(rng.random((N, 1)) < 0.3, N)])
        X = rng.normal(size=(300, N)) @ np.linalg.inv(np.eye(N) - W * rng.uniform(0.4, 1, (N, N)))
        X *= 10 ** rng.uniform(-2, 2, N)
        Z = np.hstack([X[1:], X[:-1]])
        Z -= Z.mean(axis=0)
        B, score = regressions(Z, edges)
        has = {
            name: kind in (name, "all")
            for name in ("signs", "prices", "links", "causes", "effects")
        }
        signs = has["signs"] and (B[:N] >= 0).all()
        prices = 0.01 * (1 + has["prices"] * (rng.random((N, N)) < 0.2))
        causes = int(links(edges)[:, 0].sum()) if has["causes"] else N
        effects = int(links(edges)[1].sum()) if has["effects"] else N
        price_of_link = 0.003 * has["links"]

        cost = (prices * W).sum() + price_of_link * links(edges).sum()
        expected, equivalent = np.zeros((2, N, N), dtype=bool)
        for order in permutations(range(N)):
            other = np.vstack([(W | W.T) & precedes(order), edges[N:]])
            if (other == edges).all() or colliders(other) != colliders(edges):
                continue
            (weights, misfit), linked = regressions(Z, other), links(other)
            assert misfit == pytest.approx(score)
            equivalent |= W & ~other[:N]
            if (
                np.isclose((prices * other[:N]).sum() + price_of_link * linked.sum(), cost)
                and not (signs and (weights[:N] < 0).any())
                and linked[:, 0].sum() <= causes
                and linked[1].sum() <= effects
            ):
                expected |= W & ~other[:N]

        objective = cd.GaussianLikelihood() + cd.EdgeCount(prices, 0.01)
        if price_of_link:
            objective += price_of_link * cd.Penalty(lambda m: m.links.sum())
        limits = [cd.MaxCauses(causes, effect=0), cd.MaxEffects(effects, cause=1)]
        limits.append(cd.NonNegative(signs, False))
        problem = cd.Problem(X, 1, objective=objective, constraints=limits)
        graph = pruned_graph(problem, Point(B.T.copy()))
        assert np.array_equal(stack(graph.W, graph.A), B.T)
        assert np.array_equal(graph.undecided, expected)
        marked, barred = marked + expected.sum(), barred + (equivalent & ~expected).sum()
    assert marked > 10
    assert barred > 0


@pytest.mark.parametrize("density", [0.0, 1.0])
def test_a_large_class_is_marked_in_full(density):
    N, rng = 12, np.random.default_rng(0)
    W = np.triu(rng.random((N, N)) < density, 1) | np.eye(N, k=1, dtype=bool)
    X = rng.normal(size=(200, N))
    B, _ = regressions(X - X.mean(axis=0), W)
    objective = cd.GaussianLikelihood() + cd.EdgeCount(0.01)
    problem = cd.Problem(X, 0, objective=objective, constraints=[])
    assert np.array_equal(pruned_graph(problem, Point(B.T.copy())).undecided, W)


def test_skewed_noise_turns_no_counted_edge_and_none_past_a_limit():
    X = np.random.default_rng(0).exponential(size=(3000, 3)) @ [[1, 1, 1], [0, 1, 0], [0, 0, 1]]
    # The noise points to x1 <- x0 -> x2, and this is the equivalent x1 -> x0 -> x2.
    W = np.array([[0, 0, 1], [1, 0, 0], [0, 0, 0]], dtype=bool)
    point = Point(regressions(X - X.mean(axis=0), W)[0].T.copy())

    def reported(penalty, *limits):
        objective = cd.GaussianLikelihood() + penalty
        return pruned_graph(cd.Problem(X, 0, objective=objective, constraints=limits), point)

    assert reported(cd.L1()).W[0, 1] > 0
    assert reported(cd.L1() + cd.EdgeCount()).W[0, 1] > 0
    assert np.array_equal(reported(cd.L1(), cd.MaxEffects(1)).W != 0, W)
    counted = reported(cd.EdgeCount())
    assert np.array_equal(counted.W, point.B)
    assert "minimiser" in counted.rule


@pytest.mark.parametrize("score", [cd.LeastSquares(), cd.GaussianLikelihood()], ids=str)
def test_a_price_alone_reports_its_minimiser_and_beside_a_lasso_it_is_pruned(score):
    X = cd.simulate(5, 300, 1, seed=0).data
    limits = [cd.MaxCauses(3)]
    counted = cd.Problem(X, 1, objective=score + cd.EdgeCount(1e-3, 1e-3), constraints=limits)
    result = counted.solve()
    assert np.array_equal(stack(result.graph.W, result.graph.A), stack(result.W, result.A))
    assert result.edges()["t"].abs().min() < 1.9
    both = cd.Problem(X, 1, objective=counted.objective + cd.L1(1e-3, 1e-3), constraints=limits)
    assert both.solve().edges()["t"].abs().min() > 1.9
