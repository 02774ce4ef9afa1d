"""Recordings that share a support, against enumeration on each one's own rows."""

import itertools

import numpy as np
import pytest
from scipy import optimize

import cvxdag as cd
from cvxdag.backends.orderings.single_moves import improve
from cvxdag.backends.supports.proof import prove
from cvxdag.core.dag import stack
from cvxdag.model.best_subset.recordings import RecordingsProblem

N, PRICE = 3, 0.03


def people(seed, K=4):
    """Return recordings of unequal length, whose weights differ in size and in sign."""
    rng = np.random.default_rng(seed)
    graph = np.vstack([np.triu(rng.random((N, N)) < 0.5, 1), rng.random((N, N)) < 0.3])
    recordings = []
    for _ in range(K):
        B, X = (
            graph * rng.uniform(-0.3, 0.6, graph.shape),
            rng.normal(size=(rng.integers(30, 90), N)),
        )
        X *= 10 ** rng.uniform(-2, 2)
        for t in range(1, len(X)):
            X[t] = (X[t] + X[t - 1] @ B[N:]) @ np.linalg.inv(np.eye(N) - B[:N])
        recordings.append(X + 50 * rng.normal(size=N))
    return recordings


def windows(X):
    Z = np.hstack([X[1:], X[:-1]])
    return Z - Z.mean(axis=0)


def enumerated(recordings, signed, most_effects):
    tables, T = [windows(X) for X in recordings], sum(len(X) - 1 for X in recordings)

    def cost(j, used):
        total = PRICE * len(used)
        for Z in tables:
            causes, y = Z[:, list(used)], Z[:, j]
            b = np.linalg.lstsq(causes, y)[0] if signed or not used else optimize.nnls(causes, y)[0]
            total += len(Z) / T * (1 + np.log(np.sum((y - causes @ b) ** 2) / (y @ y))) / 2
        return total

    best = np.inf
    for order in itertools.permutations(range(N)):
        options = []
        for place, j in enumerate(order):
            usable = [*order[:place], *range(N, 2 * N)]
            sets = [used for k in range(6) for used in itertools.combinations(usable, k)]
            options.append([(cost(j, used), {i % N for i in used} - {j}) for used in sets])
        for graph in itertools.product(*options):
            if max(sum(i in links for _, links in graph) for i in range(N)) <= most_effects:
                best = min(best, sum(value for value, _ in graph))
    return best


@pytest.mark.parametrize(("signed", "most_effects"), [(True, N), (False, N), (True, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_the_proof_its_recheck_and_the_search_equal_enumeration(seed, signed, most_effects):
    recordings = people(seed)
    pooled = cd.Problem(
        recordings,
        objective=cd.GaussianLikelihood() + cd.EdgeCount(PRICE, PRICE),
        constraints=[cd.MaxEffects(most_effects), *([] if signed else [cd.NonNegative()])],
    )
    tables = [windows(X) for X in recordings]
    grams, rows = np.array([Z.T @ Z / len(Z) for Z in tables]), np.array([len(Z) for Z in tables])
    problem = RecordingsProblem.sharing(pooled.separable, grams, rows)
    optimum, solution = (
        enumerated(recordings, signed, most_effects),
        prove(problem, None, cd.Run(), 1e9),
    )
    assert problem.objective(stack(solution.W, solution.A)) == pytest.approx(optimum, abs=1e-9)
    assert optimum - 1e-6 < solution.lower_bound <= optimum
    assert optimum - 1e-6 < solution.evidence.recheck(problem, None) <= optimum
    if most_effects == N:
        found = improve(problem, np.arange(N), None, 0.1, cd.Run())
        assert found.objective == pytest.approx(optimum, abs=1e-9)
        assert problem.objective(found.coefficients) == pytest.approx(optimum, abs=1e-9)
