"""The path for a smooth score with terms about the graph.

The search for least squares finds a graph for the score's `guide`. Each target then adds, drops and
swaps causes under the true score, pairs of targets hand each other an edge, and small groups choose
afresh.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvxdag.backends.base import Solution
from cvxdag.backends.multipliers.path_best_subset import search_best_subsets
from cvxdag.backends.multipliers.path_smooth import SmoothPath, halting
from cvxdag.backends.multipliers.settings import Settings
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.caching import cached_property
from cvxdag.core.dag import lag_zero, stack, topological_order, unstack
from cvxdag.kernels.kinds import solve_targets
from cvxdag.model.best_subset.form import GraphForm
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.separable import TargetSolutions
from cvxdag.model.smooth.problem import SmoothProblem

# A step tries this many of the regressors that promise most, and looks at most so far for them.
_TRIED, _LOOKED_AT = 3, 50
# Moves of several targets end after this many solves for each series, times the effort.
_SOLVES = 1000
# In each round, this many groups of this many targets choose afresh.
_RESTARTS, _GROUP = 20, 4


class _Choice(NamedTuple):
    """One target's solution, with its cost and prices, and its features (D + N,)."""

    cost: float
    b: Floats
    intercept: float
    features: Mask


class _Stepwise:
    """A DAG that keeps every limit, and the steps that lower its objective."""

    def __init__(self, problem: SmoothProblem, graph: GraphForm, B: Floats, run: Run) -> None:
        self.problem, self.run, self.solves = problem, run, 0
        N, F, uses = problem.N, problem.D + problem.N, sparse.csc_array(graph.uses)
        self.uses = [uses[:, j * F : (j + 1) * F] for j in range(N)]
        self.prices = np.broadcast_to(graph.prices, (N, F))
        self.lower, self.upper = (
            np.broadcast_to(x, B.shape) for x in (problem.lower, problem.upper)
        )
        self.least, self.known = 1e-9 * problem.arrays.unit, {}  # type: ignore[var-annotated]
        self.choices = [self.solve(j, b != 0, b, 0.0) for j, b in enumerate(B)]
        self.room = graph.room - uses @ np.concatenate([one.features for one in self.choices])
        self.parents = np.array([one.features[:N] for one in self.choices])

    def features(self, j: int, support: Mask) -> Mask:
        """Return the edges and links of target j."""
        links = support.reshape(-1, self.problem.N).any(axis=0) & (np.arange(self.problem.N) != j)
        return np.concatenate([support, links])

    def solve(self, j: int, support: Mask, start: Floats, intercept: float) -> _Choice:
        """Fit target j on a support and its required edges."""
        problem, support = self.problem, support | self.problem.required[j]
        lower, upper = (np.where(support, x[j], 0.0)[None] for x in (self.lower, self.upper))
        intercepts = np.full(problem.N, intercept)
        arrays = problem.arrays._replace(lower=lower, upper=upper, intercepts=intercepts)
        B, memo, out = np.array([start]), np.empty((1, problem.memo_size)), np.empty((1, 2))
        solve_targets(arrays, j, 1, support[None], B, memo, out)
        features, self.solves = self.features(j, B[0] != 0), self.solves + 1
        return _Choice(out[0, 0] + self.prices[j, features].sum(), B[0], memo[0, -2], features)

    def cost(self, j: int, support: Mask, near: _Choice) -> float:
        """Return the cost of a support, which is solved only once."""
        if (key := (j, np.flatnonzero(support).tobytes())) not in self.known:
            self.known[key] = self.solve(j, support, near.b, near.intercept).cost
        return self.known[key]

    def excess(self, j: int, support: Mask) -> Mask:
        """Mark the limits that would break if target j took another support."""
        change = (
            self.features(j, support | self.problem.required[j]) - 1.0 * self.choices[j].features
        )
        return self.uses[j] @ change > np.maximum(self.room, 0.0)

    def take(self, j: int, choice: _Choice) -> None:
        """Give target j another solution."""
        self.room += self.uses[j] @ (1.0 * self.choices[j].features - choice.features)
        self.choices[j], self.parents[j] = choice, choice.features[: self.problem.N]

    def descendants(self, j: int) -> Mask:
        """Mark the regressors (D,) that would close a cycle if target j used them."""
        found = fresh = np.arange(self.problem.N) == j
        while fresh.any():
            fresh = self.parents[:, fresh].any(axis=1) & ~found
            found = found | fresh
        return np.append(found, np.zeros(self.problem.D - self.problem.N, dtype=bool))

    def additions(self, j: int, barred: Mask) -> list[Mask]:
        """Return single regressors to add, best first by the score test less their price."""
        problem, choice, D = self.problem, self.choices[j], self.problem.D
        Z, gram, used = problem.score.regressors, problem.design.gram, np.flatnonzero(choice.b)
        _, slopes, bends = problem.score.at(j, choice.b[used] @ Z[used] + choice.intercept)
        l1, ridge, pull = (x[j % len(x)] for x in (problem.l1, problem.ridge, problem.pull))
        slope = Z[:D] @ slopes - pull
        rate = np.maximum(-slope * (self.upper[j] > 0), slope * (self.lower[j] < 0)) - l1
        correlation = gram[used] / problem.spread[used, None] / problem.spread
        weights = np.linalg.solve(correlation[:, used] + 1e-9 * np.eye(len(used)), correlation)
        unexplained = np.maximum(1 - np.einsum("kd,kd->d", weights, correlation), 1e-6)
        curvature = bends.sum() * problem.spread**2 * unexplained + ridge
        links = np.tile(self.prices[j, D:] * ~choice.features[D:], D // problem.N)
        gain = rate**2 / np.maximum(2 * curvature, 1e-150) - self.prices[j, :D] - links
        open_ = np.flatnonzero((rate > 0) & (choice.b == 0) & ~barred)
        return [np.arange(D) == i for i in open_[np.argsort(-gain[open_])[:_LOOKED_AT]]]

    def neighbours(self, j: int, barred: Mask) -> Iterator[list[Mask]]:
        """Yield the supports that add or drop an edge or a series, then those that do both."""
        N, support = self.problem.N, self.choices[j].b != 0
        places = np.arange(len(support))
        drops = [places == i for i in np.flatnonzero(support)]
        drops += [places % N == i for i in np.unique(places[support] % N)]
        ranked = self.additions(j, barred)
        fitting = (add for add in ranked if not self.excess(j, support | add).any())
        adds = [*ranked[:_TRIED], *islice(fitting, _TRIED)]
        adds += [(places % N == add.argmax() % N) & ~barred for add in ranked[:_TRIED]]
        # Correlated regressors can gain together what neither gains alone.
        adds += accumulate(ranked[:_TRIED], np.logical_or)
        yield [support & ~drop for drop in drops] + [support | add for add in adds]
        yield [support & ~drop | add for drop in drops for add in ranked[:_TRIED]]

    def choose(self, j: int, banned: Mask | None = None) -> None:
        """Step target j to a local optimum, without the `banned` (D,) edges that it can spare."""
        barred = np.zeros(self.problem.D, dtype=bool) if banned is None else banned.copy()
        if ((now := self.choices[j]).b[barred] != 0).any():
            self.take(j, self.solve(j, (now.b != 0) & ~barred, now.b, now.intercept))
        barred |= self.descendants(j)
        while not self.run.stopped:
            now = self.choices[j]
            for supports in self.neighbours(j, barred):
                costs = [self.cost(j, support, now) for support in supports]
                better = (k for k in np.argsort(costs) if costs[k] < now.cost - self.least)
                if (
                    k := next((k for k in better if not self.excess(j, supports[k]).any()), -1)
                ) >= 0:
                    break
            if (
                k < 0
                or not (new := self.solve(j, supports[k], now.b, now.intercept)).cost < now.cost
            ):
                return
            self.take(j, new)

    def handovers(self, j: int) -> Iterator[tuple[int, Mask]]:
        """Yield the targets that stand in the way of target j, each with what it must give up.

        One is a child of j, whose edge could be reversed, or holds a share of a limit that j needs.
        """
        N, D = self.problem.N, self.problem.D
        for child in np.flatnonzero(self.parents[:, j]).tolist():
            yield child, self.descendants(j)
        for add in self.additions(j, self.descendants(j))[:_TRIED] if len(self.room) else []:
            now = self.choices[j]
            full = self.excess(j, support := (now.b != 0) | add)
            if full.any() and self.cost(j, support, now) < now.cost:
                for other in (other for other in range(N) if other != j):
                    counted = full @ self.uses[other] > 0
                    counted = counted[:D] | np.tile(counted[D:], D // N)
                    for i in np.unique(np.flatnonzero(counted & (self.choices[other].b != 0)) % N):
                        yield other, counted & (np.arange(D) % N == i)

    @contextmanager
    def if_better(self, targets: list[int]) -> Iterator[None]:
        """Undo a block's changes to some targets, unless they lower the objective."""
        kept = {j: self.choices[j] for j in targets}
        yield
        if not sum(kept[j].cost - self.choices[j].cost for j in kept) > self.least:
            for j, choice in kept.items():
                self.take(j, choice)

    def afresh(self, generator: np.random.Generator) -> None:
        """Let a few linked targets drop their causes, and choose again in a random order."""
        N, D, linked = self.problem.N, self.problem.D, self.parents | self.parents.T
        group = np.arange(N) == generator.integers(N)
        for _ in range(min(N, _GROUP) - 1):
            near = linked[group].any(axis=0) & ~group
            group[generator.choice(np.flatnonzero(near if near.any() else ~group))] = True
        with self.if_better(targets := generator.permutation(np.flatnonzero(group)).tolist()):
            for j in targets:
                self.take(j, self.solve(j, np.zeros(D, dtype=bool), np.zeros(D), 0.0))
            # Without some bans the first to choose would take all of a limit that they share.
            for j in targets if len(self.room) else []:
                self.choose(j, np.tile(generator.random(N) < 1 / 3, D // N))
            for j in targets:
                self.choose(j)

    def improve(self, effort: float) -> None:
        """Step single targets, pairs and groups, until nothing gains or the effort is spent."""
        N, before, most = self.problem.N, np.inf, effort * _SOLVES * self.problem.N
        generator = np.random.default_rng(self.run.seed)
        while (total := sum(one.cost for one in self.choices)) < before - self.least:
            before = total
            for j in range(N):
                self.choose(j)
            for turn in range(N + int(effort * _RESTARTS)):
                if self.run.stopped or self.solves >= most:
                    return
                self.run.report("causes", self.solves / most)
                if turn >= N:
                    self.afresh(generator)
                for other, banned in self.handovers(turn) if turn < N else []:
                    with self.if_better([turn, other]):
                        self.choose(other, banned)
                        self.choose(turn)


class SmoothSubsetPath(SmoothPath):
    """The solver for a smooth score with prices or limits on edges and links."""

    method = "a stepwise choice of each series' causes, with Newton's method"

    @cached_property
    def problem(self) -> SmoothProblem:
        """All but the terms about the graph, as arrays."""
        problem = self.formulation.without_graph_terms().separable
        assert isinstance(problem, SmoothProblem)
        return problem

    def refusal(self, settings: Settings) -> str | None:
        if settings.inner == "auto":
            return None
        return f"the {settings.inner} inner solver has no form for counted edges with this score"

    def solve(self, settings: Settings, run: Run) -> Solution:
        problem, graph, start = self.problem, self.formulation.graph_form, self.formulation.start
        assert graph is not None
        opening, search = (run.part(share * run.remaining) for share in (0.5, 0.9))
        first = search_best_subsets(
            BestSubsetProblem.of(problem.guide, graph),
            self.formulation.acyclic.s,
            settings,
            opening,
            None if start is None else start.coefficients / problem.guide_unit,
        )

        def improved(problem: SmoothProblem) -> TargetSolutions:
            steps = _Stepwise(problem, graph, stack(first.W, first.A) * problem.guide_unit, search)
            steps.improve(settings.effort)
            B = np.array([one.b for one in steps.choices])
            offsets = problem.score.origin + [one.intercept for one in steps.choices]
            return replace(problem.restricted((B != 0) | problem.required), offsets=offsets).fit(
                start=B
            )

        fit = halting(problem, run, improved)
        failure = None if problem.converged(fit) else "solver failure"
        return Solution(
            *unstack(fit.coefficients),
            history=first.history,
            stopped=search.stopped or first.stopped or failure,
            offset=problem.offsets_of(fit),
            order=topological_order(lag_zero(fit.coefficients)),
        )
