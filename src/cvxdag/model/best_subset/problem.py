"""Each target's lasso, with a price on its edges and links, and limits on them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.caching import cached_property
from cvxdag.core.memory import require_memory
from cvxdag.core.sparse import Sparse, parts_of, targets_of
from cvxdag.kernels.stepwise import memo_size
from cvxdag.kernels.support_fit import GramSubset, fit_supports
from cvxdag.model.best_subset.form import GraphForm, features
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.noise import default_strengths, innovation_spreads, objective_unit
from cvxdag.model.separable import SeparableProblem


@dataclass(frozen=True, eq=False)
class Limits:
    """The limits of a `GraphForm` that some graph could break, sorted by how many targets they tie.

    Attributes
    ----------
    uses, room : (N, K, F) and (N, K) arrays
        Those on one target alone. A target with fewer than K has rows of zeros.
    tied_uses, tied_room : (R, N·F) sparse matrix and (R,) array
        Those on several targets.
    """

    uses: Floats
    room: Floats
    tied_uses: Sparse
    tied_room: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class BestSubsetProblem(SeparableProblem):
    """A `lasso` and a `graph` form. It separates by target but for ``limits.tied_uses``."""

    lasso: LassoProblem
    graph: GraphForm

    @classmethod
    def of(cls, lasso: LassoProblem, graph: GraphForm) -> Self:
        """Join the two, and forbid each edge that breaks a limit all by itself."""
        N, D, uses = lasso.N, lasso.D, graph.uses
        barred = np.zeros((N, D + N), dtype=bool)
        barred.flat[uses.indices[uses.data > graph.room[targets_of(uses)]]] = True
        np.fill_diagonal(barred[:, D:], False)
        if barred.any():
            lasso = lasso.restricted(~(barred[:, :D] | np.tile(barred[:, D:], D // N)))
        return cls(
            design=lasso.design, lower=lasso.lower, upper=lasso.upper, lasso=lasso, graph=graph
        )

    @cached_property
    def limits(self) -> Limits:
        """The limits, on the features that the bounds leave possible."""
        N, F, room = self.N, self.D + self.N, self.graph.room
        possible = ((self.lower < 0) | (self.upper > 0)) & ~np.eye(N, self.D, dtype=bool)
        uses = Sparse(self.graph.uses.multiply(features(possible).ravel()))
        uses.eliminate_zeros()
        binding = np.flatnonzero((uses.sum(axis=1) > room) & (np.diff(uses.indptr) > 0))
        uses, room = uses[binding].sorted_indices(), room[binding]
        owner = uses.indices[uses.indptr[:-1]] // F
        tied = owner != uses.indices[uses.indptr[1:] - 1] // F
        rows = np.flatnonzero(~tied)[np.argsort(owner[~tied], kind="stable")]
        place = np.arange(len(rows)) - np.searchsorted(owner[rows], owner[rows])
        K, own = place.max(initial=-1) + 1, uses[rows].tocoo()
        require_memory(8 * N * K * F, f"{K:,} limits on one series", "State fewer limits.")
        local, local_room = np.zeros((N, K, F)), np.zeros((N, K))
        local[own.col // F, place[own.row], own.col % F] = own.data
        local_room[owner[rows], place] = room[rows]
        return Limits(local, local_room, uses[np.flatnonzero(tied)], room[tied])

    @cached_property
    def arrays(self) -> GramSubset:
        return self._terms()

    def _terms(self) -> GramSubset:
        limits, D = self.limits, self.D
        tables = self.graph.prices, limits.uses, limits.room
        prices, uses, room = (np.require(table, np.float64, ["C", "W", "A"]) for table in tables)
        by_link = D > self.N and bool(prices[:, D:].any() or uses[:, :, D:].any())
        return GramSubset(self.lasso.arrays, prices, uses, room, by_link)

    @property
    def memo_size(self) -> int:
        return memo_size(self.N, self.D)

    def charged(self, multipliers: Floats) -> Self:
        """Return the problem in which a unit of each tied limit costs its multiplier (R,)."""
        charges = (multipliers @ self.limits.tied_uses).reshape(self.N, -1)
        return replace(self, graph=replace(self.graph, prices=self.graph.prices + charges))

    @property
    def lassos(self) -> list[LassoProblem]:
        """The lasso of each recording that has weights of its own. Here all rows are one."""
        return [self.lasso]

    @property
    def shares(self) -> Floats:
        """The factor (K,) on each of the `lassos`."""
        return np.ones(1)

    @property
    def grams(self) -> Floats:
        """Their Gram matrices (K, D, D)."""
        return self.lasso.arrays.gram[None]

    @property
    def relaxation(self) -> LassoProblem | None:
        """A lasso that is nowhere above this problem, if there is one."""
        return self.lasso if self.graph.constant >= 0 else None

    @property
    def sample(self) -> "BestSubsetProblem | None":
        """A far cheaper problem with much the same graph, if there is one."""
        return None

    def weights_on(self, support: Mask) -> Floats:
        """Return the best coefficients (N, D) on a support (N, D)."""
        return self.lasso.restricted(support).fit().coefficients

    def fit_supports(self, targets: Ints, weights: Sparse) -> Floats:
        """Fit the entries that `weights` (n, D) stores, in place. Return each row's cost (n,)."""
        return fit_supports(self.arrays, targets, *parts_of(weights))

    def objective(self, B: Floats) -> float:
        return self.lasso.objective(B) + float(self.graph.costs(B).sum()) + self.graph.constant

    def lower_bounds(self, targets: Ints, allowed: Mask, points: Floats, noise: Floats) -> Floats:
        return self.lasso.lower_bounds(targets, allowed, points, noise)

    @cached_property
    def guide(self) -> LassoProblem:
        """The lasso, with an L1 penalty of at least the default strength in place of the graph."""
        lasso, design = self.lasso, self.lasso.design
        l1 = np.repeat(default_strengths(design, objective_unit(lasso)), [self.N, self.D - self.N])
        if lasso.likelihood:
            l1 = l1 * np.tile(design.remembered(innovation_spreads), design.P + 1)
        return replace(lasso, l1=np.maximum(lasso.l1, l1))

    @property
    def gap_floor(self) -> float:
        return self.lasso.gap_floor

    def offset(self, B: Floats) -> Floats:
        return self.lasso.offset(B)

    def restricted(self, support: Mask) -> Self:
        return replace(super().restricted(support), lasso=self.lasso.restricted(support))
