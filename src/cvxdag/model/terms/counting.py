"""Terms about the graph itself: a price for each edge, and limits on a series' links."""

import numbers
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.lazy import cp
from cvxdag.core.sparse import Sparse
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.best_subset.form import GraphForm
from cvxdag.model.best_subset.price import default_prices
from cvxdag.model.best_subset.recordings import shared_edge_prices
from cvxdag.model.lasso.problem import ColumnForm, LassoProblem, by_target
from cvxdag.model.separable import SeparableProblem
from cvxdag.model.terms.base import Constraint, Penalty
from cvxdag.model.terms.entries import (
    Several,
    as_list,
    check_non_negative,
    entry_table,
    series_mask,
)
from cvxdag.model.terms.parameters import present_value

if TYPE_CHECKING:
    from cvxdag.model.terms.variables import Model


class EdgeCount(Penalty):
    """``Σ w·[W ≠ 0] + Σ a·[A ≠ 0]``: a price for each edge, whatever its weight.

    Beside `GaussianLikelihood`, a price of ``log(T) / 2T`` makes the objective the BIC.

    Parameters
    ----------
    w : float or (N, N) array, optional
    a : float, (P,), (N, N), (N·P, N) or (P, N, N) array, optional
        The prices, in the objective's units, for a block, a lag or an entry. The defaults follow
        the score's unit, and keep false edges rare. 0 leaves a block free.
    """

    def __init__(self, w: ArrayLike | None = None, a: ArrayLike | None = None) -> None:
        for name, value in [("w", w), ("a", a)]:
            if value is not None:
                check_non_negative(value, f"EdgeCount's {name}")
        self.w, self.a = w, a

    def _prices(self, design: Design, rest: SeparableProblem) -> Floats:
        """Return the price of each edge, (D, 1) or (D, N), beside the `rest` of the objective."""
        w, a = self.w, self.a
        if w is None or a is None:
            # The defaults follow the score's factor, so a factor on both must count only once.
            usual = shared_edge_prices if design._panel else default_prices
            usual_w, usual_a = (x / self._shared_factor for x in usual(design, rest))
            w, a = usual_w if w is None else w, usual_a if a is None else a
        return entry_table(w, a, design)

    def _graph_form(self, design: Design, rest: SeparableProblem) -> GraphForm:
        edges = by_target(self._prices(design, rest), design.D)
        return GraphForm.of_prices(np.pad(edges, [(0, 0), (0, design.N)]), design.N)

    def expression(self, m: "Model") -> "cp.Expression":
        # A model does not know the other terms, so here the defaults suit the plain score.
        score = ColumnForm(gram=m.design.gram, likelihood=m.fits_scale)
        plain = LassoProblem.add([score], m.design)
        assert plain is not None
        prices = np.broadcast_to(self._prices(m.design, plain), m.edges.shape)
        return cp.sum(cp.multiply(prices, m.edges))


class _LinkLimit(Constraint):
    """``Σ links ≤ k`` over each of some columns, or rows, of ``m.links``."""

    _placeholder = 1.0

    def __init__(self, k: int) -> None:
        value = present_value(k, self._placeholder)
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (real and value >= 0 and float(value).is_integer()):
            raise FormulationError(
                f"{type(self).__name__}'s k must be one whole number, 0 or more, not {value!r}"
            )
        self.k = k

    def _limits(self, design: Design, causes: Ints, effects: Ints) -> GraphForm:
        """Return a limit on each row of links, whose causes and effects broadcast to (n, N − 1)."""
        N, F = design.N, design.D + design.N
        columns = effects * F + design.D + causes
        entries = np.ones(columns.size), columns.ravel(), np.arange(len(columns) + 1) * (N - 1)
        uses = Sparse(entries, shape=(len(columns), N * F))
        return GraphForm.of_limits(uses, np.full(len(columns), float(self.k)), N)


def _with_others(series: Several, design: Design) -> tuple[Ints, Ints]:
    """Return some series (n, 1), and for each of them all the others (n, N − 1)."""
    chosen, others = np.flatnonzero(series_mask(series, design.names)), np.arange(design.N - 1)
    return chosen[:, None], others + (others >= chosen[:, None])


class MaxCauses(_LinkLimit):
    """At most `k` other series move each series, at any lags. Its own past does not count.

    Parameters
    ----------
    k : int
    effect : name, position or a list of them, optional
        The series to limit. By default each one.
    """

    def __init__(self, k: int, *, effect: Several = None) -> None:
        super().__init__(k)
        self.effect = as_list(effect)

    def _graph_form(self, design: Design, rest: SeparableProblem) -> GraphForm:
        effects, causes = _with_others(self.effect, design)
        return self._limits(design, causes, effects)

    def constraints(self, m: "Model") -> "list[cp.Constraint]":
        return [cp.sum(m.links, axis=0)[series_mask(self.effect, m.names)] <= self.k]


class MaxEffects(_LinkLimit):
    """Each series moves at most `k` others, at any lags. Its own future does not count.

    Parameters
    ----------
    k : int
    cause : name, position or a list of them, optional
        The series to limit. By default each one.
    """

    def __init__(self, k: int, *, cause: Several = None) -> None:
        super().__init__(k)
        self.cause = as_list(cause)

    def _graph_form(self, design: Design, rest: SeparableProblem) -> GraphForm:
        causes, effects = _with_others(self.cause, design)
        return self._limits(design, causes, effects)

    def constraints(self, m: "Model") -> "list[cp.Constraint]":
        return [cp.sum(m.links, axis=1)[series_mask(self.cause, m.names)] <= self.k]
