"""One graph for several recordings, each with weights and noise levels of its own."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.caching import cached_property
from cvxdag.core.sparse import Sparse, parts_of
from cvxdag.data import Design
from cvxdag.kernels.shared_support import CANCELLED, SharedSupport, fit_shared_supports
from cvxdag.model.best_subset.form import GraphForm
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.noise import objective_unit
from cvxdag.model.separable import SeparableProblem

# So many recordings are enough to find a good first ordering.
_SAMPLED = 40
# Short, persistent series gain more than χ² says, and more recordings do not average that away.
_MOST_AVERAGED = 200


def cap_on_causes(design: Design) -> GraphForm:
    """Return the limit on each target's edges that keeps every recording from an exact fit."""
    assert design._panel is not None
    N, D = design.N, design.D
    uses = Sparse(sparse.kron(sparse.eye_array(N), Sparse(np.arange(D + N)[None] < D), "csr"))
    return GraphForm.of_limits(uses, np.full(N, float(design._panel.most_causes)), N)


def _chance_gain(design: Design, K: int) -> float:
    """Return the χ² for each recording that the best of all chance edges reaches among K."""
    return float(1 + 2 * np.sqrt(np.log(design.D * design.N) / min(K, _MOST_AVERAGED)))


def shared_edge_prices(design: Design, lasso: SeparableProblem) -> tuple[float, float]:
    """Return what `default_prices` does, for edges that K recordings share.

    A chance edge gains about χ²(K) / 2T, so the price is ``(K + 2√(K log DN) + log T) / 2T``. Short
    recordings gain more, by the share of their rows that a few other causes have used up.
    """
    assert design._panel is not None
    rows, K = design._panel.rows, len(design._panel.rows)
    inflation = np.mean(rows / (rows - min(design._panel.most_causes, design.D, 6) - 2))
    chance = K * _chance_gain(design, K)
    price = objective_unit(lasso) * float(inflation * chance + np.log(design.T)) / (2 * design.T)
    return price, price


@dataclass(frozen=True, eq=False, kw_only=True)
class RecordingsProblem(BestSubsetProblem):
    """The terms of `lasso` on each recording's own Gram matrix, and one `graph` form for them all.

    The objective is the mean of the recordings' costs, weighted by their rows, plus the price of
    the shared edges. Its coefficients are the mean weights, of which only the support matters.

    Attributes
    ----------
    own_grams : (K, D, D) array
        Each recording's second moments, about its own levels.
    rows : (K,) array
        Their numbers of windows.
    """

    own_grams: Floats
    rows: Ints

    @classmethod
    def sharing(cls, pooled: BestSubsetProblem, grams: Floats, rows: Ints) -> Self:
        """Return the problem that states the terms of a `pooled` one on each recording."""
        shared = {
            name: getattr(pooled, name) for name in ("design", "lower", "upper", "lasso", "graph")
        }
        return cls(**shared, own_grams=np.ascontiguousarray(grams), rows=rows)

    @cached_property
    def lassos(self) -> list[LassoProblem]:
        names, zero = self.design.names, np.zeros(self.D)
        return [
            replace(self.lasso, design=Design.of_gram(gram, names, int(T)), gram=gram, shift=zero)
            for gram, T in zip(self.grams, self.rows, strict=True)
        ]

    @property
    def shares(self) -> Floats:
        return self.rows / self.rows.sum()

    @property
    def grams(self) -> Floats:
        return self.own_grams

    @property
    def relaxation(self) -> None:
        # Weights of their own fit the recordings better than pooled ones, so `lasso` is no bound.
        return None

    @property
    def sample(self) -> "RecordingsProblem | None":
        if (K := len(self.rows)) < 2 * _SAMPLED:
            return None
        chosen = np.random.default_rng(0).choice(K, _SAMPLED, replace=False)
        few, many = _chance_gain(self.design, _SAMPLED), _chance_gain(self.design, K)
        graph = replace(self.graph, prices=self.graph.prices * few / many)
        return replace(self, graph=graph, own_grams=self.grams[chosen], rows=self.rows[chosen])

    @cached_property
    def arrays(self) -> SharedSupport:  # type: ignore[override]
        spreads = np.sqrt(np.maximum(np.diagonal(self.grams, axis1=1, axis2=2), 1e-300))
        return SharedSupport(self._terms(), self.grams, spreads, self.shares)

    @property
    def memo_size(self) -> int:
        return self.N

    def own_weights(self, support: Mask) -> Floats:
        """Return each recording's best coefficients (K, N, D) on a support (N, D)."""
        lower, upper = (np.where(support | self.required, x, 0.0) for x in (self.lower, self.upper))
        fits = [replace(one, lower=lower, upper=upper).fit() for one in self.lassos]
        return np.array([fit.coefficients for fit in fits])

    def weights_on(self, support: Mask) -> Floats:
        own = self.own_weights(support)
        mean = np.clip(own.mean(axis=0), self.lower, self.upper)
        return np.where(own.any(axis=0) & (mean == 0), CANCELLED, mean)

    def fit_supports(self, targets: Ints, weights: Sparse) -> Floats:
        return fit_shared_supports(self.arrays, targets, *parts_of(weights))

    def objective(self, B: Floats) -> float:
        pairs = zip(self.lassos, self.own_weights(B != 0), strict=True)
        return float(self.shares @ [one.objective(own) for one, own in pairs]) + self.graph.value(B)

    def lower_bounds(self, targets: Ints, allowed: Mask, points: Floats, noise: Floats) -> Floats:
        bounds = [one.lower_bounds(targets, allowed, points, noise) for one in self.lassos]
        return self.shares @ np.maximum(bounds, -1e300)
