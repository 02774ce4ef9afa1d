"""Scores that need only second moments of the data, so that their cost does not grow with T."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.separable import ColumnForm
from cvxdag.model.terms.base import Score
from cvxdag.model.terms.entries import non_negative, series_index

if TYPE_CHECKING:
    from cvxdag.model.terms.variables import Model


def gram_root(gram: Floats) -> Floats:
    """Return R (D, D), upper triangular once the lags are put first, with RᵀR = gram.

    It exists for singular matrices too, and is as accurate for a small series as for a large one.
    """
    spread = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(spread, spread))
    root = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T
    return np.asarray(np.linalg.qr(root[:, ::-1], mode="r"))[::-1, ::-1] * spread


class LeastSquares(Score):
    """``‖residual‖² / 2T``, the score of equal noise variances."""

    def __init__(self) -> None:
        pass

    def column_form(self, design: Design) -> ColumnForm:
        return ColumnForm(gram=design.gram)

    def expression(self, m: "Model") -> "cp.Expression":
        form, N = self.column_form(m.design), m.N
        assert form.gram is not None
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
    """``Σ rows[t] · series[j] · residual[t, j]² / 2T``.

    Parameters
    ----------
    series : (N,) array or mapping from names, optional
        A positive weight for each series, such as one over its noise variance. Names left out
        of a mapping get 1.
    rows : (T,) array, optional
        A weight, 0 or more, for each complete window in time order.
    """

    def __init__(
        self, series: ArrayLike | dict[str, float] | None = None, rows: ArrayLike | None = None
    ) -> None:
        self.series, self.rows = series, rows

    def resampled(self, origin: Ints) -> "WeightedLeastSquares":
        if self.rows is None:
            return self
        return WeightedLeastSquares(self.series, np.asarray(self.rows)[origin])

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

    def column_form(self, design: Design) -> ColumnForm:
        weight = self._series_weights(design)
        if self.rows is None:
            return ColumnForm(gram=design.gram, weight=weight)
        non_negative(self.rows, "rows")
        share = np.asarray(self.rows, dtype=np.float64)
        if share.shape != (design.T,) or np.count_nonzero(share) < 3:
            raise FormulationError(
                f"rows must hold one weight for each of the {design.T} complete windows, at least "
                f"three of them positive; it has the shape {share.shape}"
            )
        rows, mass = design.rows(), share.mean()
        shift = share @ rows / share.sum() if design.intercept else np.zeros(design.D)
        rows = (rows - shift) * np.sqrt(share / share.sum())[:, None]
        return ColumnForm(gram=rows.T @ rows, weight=mass * weight, shift=shift)


class GaussianLikelihood(Score):
    """The negative log-likelihood for a row, with a noise variance for each series.

    With ρ_j = 1/σ_j it is ``Σ_j ρ_j² ‖residual_j‖²/2T − log(ρ_j s_j)``, where s_j, the spread of
    series j, only removes the unit. It is convex in ρ and ``m.scaled``, the coefficients times ρ.
    Penalties beside it act on those scaled coefficients, and bounds on the plain ones.
    """

    def __init__(self) -> None:
        pass

    def column_form(self, design: Design) -> ColumnForm:
        return ColumnForm(gram=design.gram, likelihood=True)

    def expression(self, m: "Model") -> "cp.Expression":
        gram = m.design.gram
        root, spread = gram_root(gram), np.sqrt(np.diag(gram)[: m.N])
        misfit = root[:, : m.N] @ cp.diag(m.precision) - root @ m.scaled
        return cp.sum_squares(misfit) / 2 - cp.sum(cp.log(cp.multiply(spread, m.precision)))
