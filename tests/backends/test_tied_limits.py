import itertools

import cvxpy as cp
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends.multipliers.path_best_subset import search_best_subsets
from cvxdag.backends.multipliers.settings import Settings
from cvxdag.core.dag import find_cycle, precedes, stack

PRICE = 0.01
LIMITS = {
    "effects": (cd.MaxEffects(1), lambda edges: edges.sum(axis=1).max() <= 1),
    "budget": (cd.Constraint(lambda m: cp.sum(m.edges) <= 3), lambda edges: edges.sum() <= 3),
}


def best_by_enumeration(rows, keeps):
    """Return the least cost over all DAGs on the centred rows that keep a limit."""
    N, costs = rows.shape[1], []
    for j in range(N):
        costs.append({})
        for causes in itertools.product([False, True], repeat=N):
            if not causes[j]:
                X, y = rows[:, list(causes)], rows[:, j]
                share = np.var(y - X @ np.linalg.lstsq(X, y)[0]) / np.var(y)
                costs[j][causes] = (np.log(share) + 1) / 2 + PRICE * sum(causes)
    return min(
        sum(costs[j][causes] for j, causes in enumerate(graph))
        for graph in itertools.product(*costs)
        if keeps(edges := np.array(graph).T) and not find_cycle(edges)
    )


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.parametrize("seed", range(3))
def test_the_search_agrees_with_enumeration_whatever_the_units(seed, name):
    (limit, keeps), rng = LIMITS[name], np.random.default_rng(seed)
    rows = rng.normal(size=(200, 4)) @ rng.normal(size=(4, 4)) * 10.0 ** rng.integers(-4, 4, 4)
    objective = cd.GaussianLikelihood() + cd.EdgeCount(PRICE)
    problem = cd.Problem(rows, 0, objective=objective, constraints=[limit])
    found = problem.solve("multipliers").certificate
    assert keeps(found.W != 0)
    assert found.objective == pytest.approx(best_by_enumeration(rows - rows.mean(axis=0), keeps))


@pytest.mark.parametrize("seconds", [1e-9, None])
@pytest.mark.parametrize("penalty", [cd.EdgeCount(), cd.L1()])
def test_every_limit_is_kept_even_when_the_run_has_stopped(penalty, seconds):
    truth = cd.simulate(8, 500, 1)
    limits = [cd.MaxEffects(2), cd.MaxCauses(2), cd.NonNegative(), cd.Require(*truth.names[:2])]
    problem = cd.Problem(truth.data, 1, objective=cd.LeastSquares() + penalty, constraints=limits)
    found, again = (
        search_best_subsets(problem.separable, 1.0, Settings(effort=0.1), cd.Run(seconds))
        for _ in range(2)
    )
    links = ((found.W != 0) | (found.A[0] != 0)) & ~np.eye(8, dtype=bool)
    assert found.stopped == ("time limit" if seconds else None)
    assert max(links.sum(axis=0).max(), links.sum(axis=1).max()) == 2
    assert found.W[0, 1] > 0
    assert not found.W[~precedes(found.order)].any()
    np.testing.assert_array_equal(stack(found.W, found.A), stack(again.W, again.A))
