"""The supports that a search has seen, and the choice of one for each target under tied limits."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import find_cycle
from cvxdag.core.sparse import Sparse, table, targets_of
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.noise import objective_unit

# A target, and the regressors that it uses.
Support: TypeAlias = tuple[int, frozenset[int]]
Cycles: TypeAlias = list[list[int]]

# An integer programme is given up after this many branches, or this many rounds of cuts.
_BRANCHES, _CUT_ROUNDS = 50, 10
# It is offered the options in use, and this many more of least reduced cost.
_SHORTLIST = 60


class SupportPool:
    """n supports, of which the first N hold the required edges alone, and so keep every limit.

    A *choice* (N,) holds the number of one support for each target.

    Attributes
    ----------
    targets, costs : (n,) arrays
    weights, usage : (n, D) and (n, R) sparse matrices
        Each support's coefficients, and what it uses of each tied limit.
    """

    def __init__(self, problem: BestSubsetProblem) -> None:
        self.problem, self.room = problem, problem.limits.tied_room
        self.numbers: dict[Support, int] = {}
        self.targets, self.costs = np.zeros(0, np.int64), np.zeros(0)
        self.weights, self.usage = Sparse((0, problem.D)), Sparse((0, len(self.room)))
        self._uses = Sparse(problem.limits.tied_uses.T)
        # HiGHS has absolute tolerances, so it is given log-likelihoods, and shares of each limit.
        self._unit = objective_unit(problem) / problem.T
        self._sizes = problem.limits.tied_uses.max(axis=1).toarray().ravel()
        self.add(supports_of(problem.required))

    def add(self, supports: Iterable[Support]) -> Ints:
        """Fit those that are new, and return the numbers of all that keep their own limits."""
        known, N, D = len(self.numbers), self.problem.N, self.problem.D
        listed = [self.numbers.setdefault(one, len(self.numbers)) for one in supports]
        numbers = np.array(listed, np.int64)
        if new := list(self.numbers)[known:]:
            targets = np.array([j for j, _ in new], np.int64)
            rows = np.repeat(np.arange(len(new)), [len(used) for _, used in new])
            used = np.array([i for _, used in new for i in sorted(used)], np.int64)
            weights = table(rows, used, np.zeros(len(used)), (len(new), D))
            costs = self.problem.fit_supports(targets, weights)
            weights.eliminate_zeros()
            rows, used = np.tile(targets_of(weights), 2), weights.indices
            entries = rows, targets[rows] * (D + N) + np.r_[used, D + used % N]
            features = Sparse((np.ones(len(rows)), entries), (len(new), N * (D + N))).sign()
            self.targets, self.costs = np.r_[self.targets, targets], np.r_[self.costs, costs]
            self.weights = Sparse(sparse.vstack([self.weights, weights]))
            self.usage = Sparse(sparse.vstack([self.usage, features @ self._uses]))
        return numbers[np.isfinite(self.costs[numbers])]

    def within(self, order: Ints) -> Ints:
        """Return the supports that an ordering allows."""
        place, causes = np.argsort(order), self.weights[:, : self.problem.N].tocoo()
        allowed = np.isfinite(self.costs)
        allowed[causes.row[place[causes.col] > place[self.targets[causes.row]]]] = False
        return np.flatnonzero(allowed)

    def cost(self, choice: Ints) -> float:
        """Return the objective of a choice, without its constant."""
        return float(self.costs[choice].sum())

    def shadow_prices(self, options: Ints, run: Run) -> Floats | None:
        """Return the tied limits' multipliers (R,) when targets may mix their `options`."""
        if (found := self._relax(options, np.arange(self.problem.N), [], run)) is None:
            return None
        return np.maximum(-found.ineqlin.marginals, 0.0) * self._unit / self._sizes

    def greedy_choice(self, options: Ints, prices: Floats) -> Ints:
        """Take each of the `options` that gains and fits, best first at the limits' `prices`."""
        choice, usage = np.arange(self.problem.N), self.usage
        values = self.costs + usage @ prices
        left = self.room - usage[choice].sum(axis=0)
        for option in options[np.argsort(values[options] - values[self.targets[options]])]:
            j, after = self.targets[option], left.copy()
            for number, sign in ((choice[j], 1.0), (option, -1.0)):
                held = slice(usage.indptr[number], usage.indptr[number + 1])
                after[usage.indices[held]] += sign * usage.data[held]
            if self.costs[option] < self.costs[choice[j]] and (after >= 0).all():
                choice[j], left = option, after
        return choice

    def better_choice(self, options: Ints, choice: Ints, run: Run) -> Ints:
        """Improve an acyclic `choice` by an integer programme, which cuts each cycle it meets."""
        N, options = self.problem.N, np.union1d(options, choice)
        possible = self._constraints(options, [])[2] @ abs(self.weights[options][:, :N])
        mutual = sparse.triu(possible.multiply(possible.T)).tocoo()
        cycles = [list(pair) for pair in zip(mutual.row, mutual.col, strict=True)]
        for _ in range(_CUT_ROUNDS):
            if run.stopped or (relaxed := self._relax(options, choice, cycles, run)) is None:
                break
            # An option whose reduced cost exceeds the whole relaxed gain is in no better choice.
            promising = relaxed.lower.marginals <= 1e-6 - relaxed.fun
            options, x = options[promising], relaxed.x[promising]
            if relaxed.fun < -1e-6 and np.abs(x - x.round()).max() > 1e-6:
                short = (x > 1e-6) | np.isin(options, choice)
                ranks = np.argsort(relaxed.lower.marginals[promising], kind="stable")
                short[ranks[~short[ranks]][:_SHORTLIST]] = True
                x = np.zeros(len(options))
                x[short] = self._solve(options[short], choice, cycles, run)
            new = options[x > 0.5][np.argsort(self.targets[options[x > 0.5]])]
            kept = len(new) == N and (self.usage[new].sum(axis=0) <= self.room).all()
            if not kept or self.cost(new) >= self.cost(choice):
                break
            if not (found := _cycles(Sparse(self.weights[new][:, :N]))):
                return new
            cycles += found
        return choice

    def _relax(self, options: Ints, choice: Ints, cycles: Cycles, run: Run) -> Any:
        """Let each target mix its options. Return SciPy's result, or None if there is none."""
        from scipy.optimize import linprog

        uses, room, one_each = self._constraints(options, cycles)
        losses, ones = self._losses(options, choice), np.ones(self.problem.N)
        found = linprog(losses, uses, room, one_each, ones, options={"time_limit": run.remaining})
        return found if found.success else None

    def _solve(self, options: Ints, choice: Ints, cycles: Cycles, run: Run) -> Floats:
        """Return 1 for each option of the best choice that is found, and else 0."""
        from scipy.optimize import LinearConstraint, milp

        uses, room, one_each = self._constraints(options, cycles)
        found = milp(
            self._losses(options, choice),
            integrality=np.ones(len(options)),
            constraints=[LinearConstraint(uses, ub=room), LinearConstraint(one_each, 1, 1)],
            options={"time_limit": run.remaining, "node_limit": _BRANCHES, "mip_rel_gap": 0.1},
        )
        return np.zeros(len(options)) if found.x is None else np.asarray(found.x)

    def _losses(self, options: Ints, choice: Ints) -> Floats:
        return (self.costs[options] - self.costs[choice[self.targets[options]]]) / self._unit

    def _constraints(self, options: Ints, cycles: Cycles) -> tuple[Sparse, Floats, Sparse]:
        """Return what the options use of the limits and cuts, the room, and the targets' marks."""
        N, n, sizes = self.problem.N, len(options), np.array(list(map(len, cycles)), np.int64)
        marks = Sparse((np.ones(n), (self.targets[options], np.arange(n))), (N, n))
        nodes = np.array([node for cycle in cycles for node in cycle], np.int64)
        rows = np.repeat(np.arange(len(cycles)), sizes)
        members = table(rows, nodes, np.ones(len(nodes)), (len(cycles), N))
        # In any set of series, one has no instantaneous cause among the others.
        cuts = (members @ abs(self.weights[options][:, :N]).T).sign().multiply(members @ marks)
        uses = sparse.vstack([self.usage[options].multiply(1 / self._sizes).T, cuts])
        return Sparse(uses), np.r_[self.room / self._sizes, sizes - 1], marks


def supports_of(B: np.ndarray) -> list[Support]:
    """Return each target's support in B (N, D)."""
    return [(j, frozenset(np.flatnonzero(row).tolist())) for j, row in enumerate(B)]


def _cycles(edges: Sparse) -> Cycles:
    """Return a cycle from each strongly connected part of a graph (N, N)."""
    labels = connected_components(edges, connection="strong")[1]
    parts = [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]
    return [part[find_cycle(edges[part][:, part].toarray())].tolist() for part in parts]
