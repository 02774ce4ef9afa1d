"""Scores that need only second moments of the data, so that their cost does not grow with T."""

from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.noise import gram_root
from cvxdag.model.terms.base import Score
from cvxdag.model.terms.entries import by_name, check_non_negative, series_index

if TYPE_CHECKING:
    from cvxdag.model.terms.variables import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedRows(ColumnForm):
    """A quadratic score whose `gram` gives each window a `share` (T,) of 1."""

    share: Floats


def weighted_rows(design: Design, share: Floats, weight: Floats) -> ColumnForm:
    """Return the score in which windows have a `share` (T,) of 1, and targets a `weight`."""
    rows = design.rows()
    shift = share @ rows if design.intercept else np.zeros(design.D)
    rows = (rows - shift) * np.sqrt(share)[:, None]
    return WeightedRows(gram=rows.T @ rows, weight=weight, shift=shift, share=share)


class LeastSquares(Score):
    """``‖residual‖² / 2T``, the score of equal noise variances."""

    def __init__(self) -> None:
        super().__init__()

    def column_form(self, design: Design) -> ColumnForm | None:
        return ColumnForm(gram=design.gram)

    def expression(self, m: "Model") -> "cp.Expression":
        if m.symbolic:
            return cp.sum_squares(m.residual) / (2 * m.T)
        form = self.column_form(m.design)
        assert form is not None
        return gram_squares(form, m)


def gram_squares(form: ColumnForm, m: "Model") -> "cp.Expression":
    """Return the quadratic score of a column form, written with a root of its Gram matrix."""
    assert form.gram is not None
    N = m.N
    root, weight = gram_root(form.gram), np.broadcast_to(form.weight, N)
    misfit = (root[:, :N] - root @ m.B) @ np.diag(np.sqrt(weight))
    if m.lifted is None or np.ptp(weight) > 0:
        total = cp.sum_squares(misfit)
    else:
        # The top N rows are S^½(I − W), and their square is linear in W and WWᵀ.
        S = weight[0] * root[:N, :N].T @ root[:N, :N]
        total = np.trace(S) + cp.sum(cp.multiply(S, m.lifted - 2 * m.W))
        total += cp.sum_squares(misfit[N:]) if m.P else 0
    if m.offset is not None:
        best = 0 if form.shift is None else form.shift[:N] - form.shift @ m.B
        total += cp.sum_squares(cp.multiply(np.sqrt(weight), m.offset - best))
    return total / 2


class WeightedLeastSquares(LeastSquares):
    """``Σ rows[t] · series[j] · cells[t, j] · residual[t, j]² / 2T``.

    Parameters
    ----------
    series : (N,) array or mapping from names, optional
        A positive weight for each series, such as one over its noise variance. Names left out
        of a mapping get 1.
    rows : (T,) array, optional
        A weight, 0 or more, for each complete window in time order.
    cells : (T, N) array, optional
        A weight, 0 or more, for each series in each window. Where a series was set from outside,
        0 leaves it out of its own equation, while it still counts as a cause of the others.
    """

    def __init__(
        self,
        series: ArrayLike | dict[str, float] | None = None,
        rows: ArrayLike | None = None,
        *,
        cells: ArrayLike | None = None,
    ) -> None:
        self.series, self.rows, self.cells = series, rows, cells

    def resampled(self, origin: Ints) -> "WeightedLeastSquares":
        other = copy(self)
        other.rows, other.cells = (
            None if x is None else x.iloc[origin] if hasattr(x, "iloc") else np.asarray(x)[origin]
            for x in (self.rows, self.cells)
        )
        return other

    def _series_weights(self, design: Design) -> Floats:
        weight = np.ones(design.N)
        if self.series is not None and hasattr(self.series, "items"):
            for name, value in self.series.items():
                weight[series_index(name, design.names)] = value
        elif self.series is not None:
            weight = np.asarray(self.series, dtype=np.float64)
        if weight.shape != (design.N,) or not (np.isfinite(weight) & (weight > 0)).all():
            raise FormulationError(f"series must hold {design.N} positive weights")
        return weight

    def _row_weights(self, design: Design) -> Floats:
        check_non_negative(1.0 if self.rows is None else self.rows, "rows")
        share = np.ones(design.T) if self.rows is None else np.asarray(self.rows, dtype=np.float64)
        if share.shape != (design.T,) or np.count_nonzero(share) < 3:
            raise FormulationError(
                f"rows must hold one weight for each of the {design.T} complete windows, at least "
                f"three of them positive; it has the shape {share.shape}"
            )
        return share

    def _cell_weights(self, design: Design) -> Floats:
        cells: Any = np.ones((design.T, design.N)) if self.cells is None else self.cells
        if hasattr(cells, "columns"):
            cells = by_name(cells.reset_index(drop=True), design.names)
        check_non_negative(cells, "cells")
        cells = np.asarray(cells, dtype=np.float64)
        if cells.shape != (design.T, design.N) or np.count_nonzero(cells, axis=0).min() < 3:
            raise FormulationError(
                f"cells must be {(design.T, design.N)}, with at least three positive weights for "
                f"each series; it has the shape {cells.shape}. There is a row for each complete "
                f"window, so leave out the first {design.P} of each recording"
            )
        return cells

    def column_form(self, design: Design) -> ColumnForm | None:
        weight = self._series_weights(design)
        if self.cells is not None:
            return None
        if self.rows is None:
            return ColumnForm(gram=design.gram, weight=weight)
        share = self._row_weights(design)
        return weighted_rows(design, share / share.sum(), share.mean() * weight)

    def expression(self, m: "Model") -> "cp.Expression":
        if self.cells is None and not m.symbolic:
            return super().expression(m)
        weights = np.outer(self._row_weights(m.design), self._series_weights(m.design))
        roots = np.sqrt(weights * self._cell_weights(m.design))
        return cp.sum_squares(cp.multiply(roots, m.residual)) / (2 * m.T)


class GaussianLikelihood(Score):
    """The negative log-likelihood for a row, with a noise variance for each series.

    With ρ_j = 1/σ_j it is ``Σ_j ρ_j² ‖residual_j‖²/2T − log(ρ_j s_j)``, where s_j, the spread of
    series j, only removes the unit. It is convex in ρ and ``m.scaled``, the coefficients times ρ.
    Penalties beside it act on those scaled coefficients, and bounds on the plain ones.
    """

    def __init__(self) -> None:
        super().__init__()

    def column_form(self, design: Design) -> ColumnForm:
        return ColumnForm(gram=design.gram, likelihood=True)

    def expression(self, m: "Model") -> "cp.Expression":
        gram = m.design.gram
        root, spread = gram_root(gram), np.sqrt(np.diag(gram)[: m.N])
        misfit = root[:, : m.N] @ cp.diag(m.precision) - root @ m.scaled
        return cp.sum_squares(misfit) / 2 - cp.sum(cp.log(cp.multiply(spread, m.precision)))
