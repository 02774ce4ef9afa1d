"""The search under limits that tie targets together, such as a budget of links.

With a price on each such limit, its Lagrange multiplier, the targets separate again. A round has
four steps:

1. For one ordering, alternate between the targets' answers to the prices, and the prices that
   the supports seen so far imply. This is column generation.
2. Choose a support for each target that keeps the limits.
3. Polish the choice, a few neighbouring series at a time. Edges may turn here.
4. Search for the next ordering at those prices.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from cvxdag.backends.orderings.single_moves import OrderSolution, improve_patiently, notable_gain
from cvxdag.backends.orderings.support_pool import SupportPool, supports_of
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import lag_zero, precedes, topological_order
from cvxdag.core.sparse import Sparse, dense
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.noise import objective_unit

_PRICINGS, _DRAWS, _IDLE_ROUNDS = 50, 16, 2
# So many series are polished together, each with swaps among so many of its best steps.
_BLOCK, _SWAPPED = 16, 5


def search_under_tied_limits(
    problem: BestSubsetProblem, order: Ints, effort: float, run: Run
) -> OrderSolution:
    """Search on from an ordering. The answer keeps every limit, even if the run has stopped."""
    pool, generator = SupportPool(problem), np.random.default_rng(run.seed)
    unit, uses = objective_unit(problem) / problem.T, problem.limits.tied_uses
    # At first the limits charge about what the BIC would, so that supports start small.
    prices = unit * np.log(problem.D * problem.T) / uses.max(axis=1).toarray().ravel()
    # At prohibitive prices, each target shows what it can do without the limits.
    pool.add(supports_of(problem.charged(1e6 * prices).fit(precedes(order)).coefficients))
    if effort > 0:
        prices = _generate(pool, order, prices, run)
        order = improve_patiently(problem.charged(prices), order, None, effort / 10, run).order
    best, idle, least = np.arange(problem.N), 0, notable_gain(problem)
    while True:
        prices = _generate(pool, order, prices, run)
        options = pool.within(order)
        choice = pool.better_choice(options, pool.greedy_choice(options, prices), run)
        if effort > 0:
            choice = _polish(pool, choice, prices, generator, run)
        idle = 0 if pool.cost(choice) < pool.cost(best) - least else idle + 1
        best = min(best, choice, key=pool.cost)
        if idle >= _IDLE_ROUNDS * effort or run.stopped:
            B = dense(pool.weights[best])
            return OrderSolution(topological_order(lag_zero(B)), B, pool.cost(best))
        B = dense(pool.weights[choice])
        order = topological_order(lag_zero(B))
        order = improve_patiently(problem.charged(prices), order, B, effort / 10, run).order


def _generate(pool: SupportPool, order: Ints, prices: Floats, run: Run) -> Floats:
    """Add supports until the prices (R,) draw no new ones. Return those prices."""
    B, settled = None, False
    for _ in range(_PRICINGS):
        known = len(pool.costs)
        B = pool.problem.charged(prices).fit(precedes(order), B).coefficients
        pool.add(supports_of(B))
        if run.stopped or (settled and len(pool.costs) == known):
            break
        if (implied := pool.shadow_prices(pool.within(order), run)) is None:
            break
        # The implied prices swing widely while few supports are known.
        settled = len(pool.costs) == known
        prices = implied if settled else (prices + implied) / 2
    return prices


def _polish(
    pool: SupportPool, choice: Ints, prices: Floats, generator: np.random.Generator, run: Run
) -> Ints:
    """Choose anew for one block of series after another, while a pass has a notable gain."""
    last = np.inf
    while pool.cost(choice) < last - notable_gain(pool.problem):
        last = pool.cost(choice)
        blocks = list(_blocks(pool.weights[choice], generator))
        drawn = _draw(pool, choice, blocks, prices, generator, run)
        for block in blocks:
            if run.stopped:
                return choice
            near = _neighbours(pool, choice, block, prices)
            options = np.r_[near, drawn[np.isin(pool.targets[drawn], block)]]
            choice = pool.better_choice(options, choice, run)
    return choice


def _blocks(B: Sparse, generator: np.random.Generator) -> Iterator[Ints]:
    """Cover the series with blocks that are close together in the graph of B (N, D)."""
    N = B.shape[0]
    links = Sparse((np.ones(B.nnz), B.indices % N, B.indptr), (N, N))
    waiting = np.ones(N, dtype=bool)
    for j in generator.permutation(N):
        if waiting[j]:
            near = breadth_first_order(links, j, directed=False, return_predecessors=False)
            others = generator.permutation(np.setdiff1d(np.arange(N), near))
            block = np.r_[near, others[np.argsort(~waiting[others], kind="stable")]][:_BLOCK]
            waiting[block] = False
            yield block


def _draw(
    pool: SupportPool,
    choice: Ints,
    blocks: list[Ints],
    prices: Floats,
    generator: np.random.Generator,
    run: Run,
) -> Ints:
    """Return the targets' answers to random prices, in orderings whose blocks are shuffled."""
    B, supports = dense(pool.weights[choice]), []
    places = np.argsort(topological_order(lag_zero(B)))
    for _ in range(_DRAWS):
        if run.stopped:
            break
        shuffled, charges = places.copy(), prices * generator.lognormal(size=len(prices))
        for block in blocks:
            shuffled[block] = generator.permutation(shuffled[block])
        fit = pool.problem.charged(charges).fit(precedes(np.argsort(shuffled)), B)
        supports += supports_of(fit.coefficients)
    return pool.add(supports)


def _neighbours(pool: SupportPool, choice: Ints, block: Ints, prices: Floats) -> Ints:
    """Return the supports that are a drop, an addition or a swap away from those of a block.

    A target may add what it has used before, or one of its effects, which turns that edge.
    """
    N, B, required = pool.problem.N, pool.weights[choice], pool.problem.required
    effects, steps = Sparse(B[:, :N].T), []
    for j in block.tolist():
        own, needed = _used(B, [j]), frozenset(np.flatnonzero(required[j]).tolist())
        seen = _used(pool.weights, np.flatnonzero(pool.targets == j)) | _used(effects, [j])
        fewer = [(j, own - part | needed) for part in _parts(own, N)]
        steps.append((own, fewer, [(j, own | part) for part in _parts(seen - own, N)]))
    options = [one for _, fewer, more in steps for one in fewer + more]
    pool.add(options)
    values = pool.costs + pool.usage @ prices
    for own, *sides in steps:
        fewer, more = (sorted(side, key=lambda one: values[pool.numbers[one]]) for side in sides)
        for (j, kept), (_, grown) in itertools.product(fewer[:_SWAPPED], more[:_SWAPPED]):
            options.append((j, kept | (grown - own)))
    return pool.add(options)


def _used(B: Sparse, rows: Ints | list[int]) -> frozenset[int]:
    return frozenset(B[rows].indices.tolist())


def _parts(regressors: frozenset[int], N: int) -> list[frozenset[int]]:
    """List what is dropped or added in one step: a series at all lags, or its edge in W."""
    links = [
        frozenset(i for i in regressors if i % N == series)
        for series in sorted({i % N for i in regressors})
    ]
    return links + [frozenset([min(link)]) for link in links if len(link) > 1 and min(link) < N]
