from itertools import combinations, permutations

import numpy as np
import pytest

import cvxdag as cd
from cvxdag.core.dag import precedes
from cvxdag.inference.pruning.equivalence import undecided_edges


def colliders(edges):
    """The triples a -> j <- b whose causes are not adjacent. Lagged causes have no parents."""
    N = edges.shape[1]

    def adjacent(a, b):
        return (b < N and edges[a, b]) or (a < N and edges[b, a])

    return {
        (a, b, j)
        for j in range(N)
        for a, b in combinations(np.flatnonzero(edges[:, j]), 2)
        if not adjacent(a, b)
    }


def turned_somewhere(edges, reversible):
    """Orient the skeleton by every ordering, and keep the graphs with the same colliders."""
    N = edges.shape[1]
    W, turned, wanted = edges[:N], np.zeros((N, N), dtype=bool), colliders(edges)
    for order in permutations(range(N)):
        other = (W | W.T) & precedes(order)
        if (W & ~other & ~reversible).any():
            continue
        if colliders(np.vstack([other, edges[N:]])) == wanted:
            turned |= W & ~other
    return turned


@pytest.mark.parametrize("lagged", [0.0, 0.1, 0.9])
@pytest.mark.parametrize("known", [0.0, 0.2])
def test_undecided_edges_are_those_that_an_equivalent_graph_turns(lagged, known):
    generator, marked = np.random.default_rng(0), 0
    for _ in range(60):
        N = generator.integers(2, 6)
        W = precedes(generator.permutation(N)) & (generator.random((N, N)) < generator.uniform(0.4))
        edges = np.vstack([W, generator.random((N, N)) < lagged])
        reversible = generator.random((N, N)) >= known
        expected = turned_somewhere(edges, reversible)
        assert np.array_equal(undecided_edges(-0.5 * edges.T, reversible), expected)
        marked += expected.sum()
    assert marked > 10


def test_a_fit_marks_a_lone_edge_unless_knowledge_or_a_lag_directs_it():
    noise = np.random.default_rng(0).standard_normal((2000, 2))
    data = noise @ [[1, 0.8], [0, 1]]
    assert cd.learn(data, 0, score="unit-free").graph.undecided.sum() == 1
    tiers = cd.learn(data, 0, score="unit-free", constraints=[cd.Tiers(0, 1)]).graph
    assert tiers.W[0, 1] > 0
    assert not tiers.undecided.any()
    data[1:, 1] += 0.6 * data[:-1, 0]
    lagged = cd.learn(data, 1, score="unit-free").graph
    assert lagged.W[0, 1] > 0
    assert not lagged.undecided.any()
