"""The search, `subsets` and the margins know only the seam, so they solve a kind of our own."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numba
import numpy as np
import pytest

import cvxdag as cd
from cvxdag.backends.margin_bounds import REVERSED, WITHOUT, MarginBounds
from cvxdag.backends.orderings.single_moves import improve
from cvxdag.backends.subsets.margins import narrow
from cvxdag.core.dag import precedes, stack
from cvxdag.kernels import kinds
from cvxdag.model.separable import SeparableProblem

N = 6


class RewardTable(NamedTuple):
    rewards: np.ndarray


@numba.njit
def solve(p, j, allowed, b, memo):
    best, cost = -1, 1.0
    for i in range(len(b)):
        b[i] = 0.0
        if allowed[i] and 1.0 - p.rewards[j, i] < cost:
            best, cost = i, 1.0 - p.rewards[j, i]
    if best >= 0:
        b[best] = 1.0
    return cost, 1.0, len(b)


@numba.njit
def lower_bound(p, j, allowed, b, memo, noise):
    return solve(p, j, allowed, b, memo)[0]


kinds.register(
    RewardTable, solve=solve, lower_bound=lower_bound, unit=numba.njit(lambda p, j, cost: 100.0)
)


@dataclass(frozen=True, eq=False, kw_only=True)
class OneParent(SeparableProblem):
    """Each target costs 1, less the reward of the one parent that it may choose."""

    rewards: np.ndarray
    memo_size = 0

    @property
    def arrays(self):
        return RewardTable(np.where(self.upper > 0, self.rewards, 0.0))

    def objective(self, B):
        return float(N - self.rewards[B != 0].sum())

    def lower_bounds(self, targets, allowed, points, noise):
        return 1 - (self.arrays.rewards[targets] * allowed).max(axis=1)


def draw(seed):
    """Return a problem, the edges (N!, cause, effect) that each ordering allows, and its costs."""
    rewards = np.random.default_rng(seed).random((N, N)) ** 3 * (1 - np.eye(N))
    design = cd.Design.of_gram(np.eye(N), tuple("abcdef"), 100)
    problem = OneParent(design=design, lower=0 * rewards, upper=np.ones((N, N)), rewards=rewards)
    return problem, np.array([precedes(order) for order in itertools.permutations(range(N))])


def least(problem, allowed):
    return (N - (allowed * problem.rewards.T).max(axis=1).sum(axis=1)).min()


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_optimum(seed):
    problem, allowed = draw(seed)
    found = improve(problem, np.arange(N), None, 1.0, cd.Run())
    assert found.objective == pytest.approx(least(problem, allowed))
    assert problem.objective(found.coefficients) == pytest.approx(found.objective)


@pytest.mark.parametrize("seed", range(4))
def test_subsets_proves_the_optimum_and_the_recheck_proves_no_more(seed):
    problem, allowed = draw(seed)
    solution, optimum = cd.Subsets()._prove(problem, 1.0, cd.Run()), least(problem, allowed)
    assert problem.objective(stack(solution.W, solution.A)) == pytest.approx(optimum)
    assert solution.lower_bound == pytest.approx(optimum) and solution.stopped is None
    for evidence in (solution.evidence, replace(solution.evidence, ceiling=optimum + 1)):
        assert evidence.recheck(problem, None) == pytest.approx(optimum)


@pytest.mark.parametrize("seed", range(4))
def test_margins_are_those_of_enumeration(seed):
    problem, allowed = draw(seed)
    best = improve(problem, np.arange(N), None, 1.0, cd.Run())
    targets, causes = np.nonzero(best.coefficients)
    found = MarginBounds.of(problem, causes, targets, -np.inf, best.objective)
    narrow(problem, found, best.order, cd.Run())
    for edge, (i, j) in enumerate(zip(causes, targets, strict=True)):
        without = allowed.copy()
        without[:, i, j] = False
        for kind, orderings in [(WITHOUT, without), (REVERSED, allowed[allowed[:, j, i]])]:
            bounds = found.lower[kind, edge], found.upper[kind, edge]
            assert bounds == pytest.approx((least(problem, orderings),) * 2)
