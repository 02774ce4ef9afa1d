"""Standard errors that follow the score, and the backward elimination that they drive.

A score sums a loss over the cells of the residual. With ψ and h for a cell's first and second
derivative, and z for a target's causes, its weights have the covariance of an M-estimator:

    H⁻¹ M H⁻¹,  with  H = Σ E(h) zzᵀ  and  M = Σ Var(ψ) zzᵀ.

`SandwichErrors` works that out on the rows. Where all cells are alike, H and M are multiples of
the Gram matrix, and `GramErrors` needs nothing else.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cvxdag.backends.refit import Refit
from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.sparse import parts_of, targets_of
from cvxdag.inference.pruning.cell_slopes import CellSlopes
from cvxdag.kernels.compiler import over_rows
from cvxdag.kernels.eliminate import eliminate
from cvxdag.model.compiler.forms import Form
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point
from cvxdag.model.terms.base import Score
from cvxdag.model.terms.squares import WeightedRows

# A cause whose variance inflation factor is above this is a combination of the others.
_COLLINEAR = 1e10
# Var(ψ) is taken to be E(h) times one of these powers of the cell's weight: 0 for a likelihood or
# for weights that are precisions, and 1 for weights that have nothing to do with the noise.
_POWERS = np.array([0.0, 0.5, 1.0, 1.5, 2.0])


class StandardErrors(ABC):
    """The standard errors of a formulation's refits.

    Attributes
    ----------
    rows : (N,) array
        Each target's effective number of rows, (Σw)²/Σw² for the weights w of its cells.
    unread : (N,) mask
        The targets whose residual the score ignores. They get the errors of least squares.
    """

    rows: Floats
    unread: Mask

    @abstractmethod
    def of(self, fit: Refit, thresholds: Floats) -> Floats:
        """Return the error of each entry of a fit that clears its threshold, or else 0."""

    @abstractmethod
    def singular(self, fit: Refit) -> Mask:
        """Mark the entries of a fit along some combination of which the score has no curvature."""


def errors_for(formulation: Formulation, minimiser: Point, *, intercept: bool) -> StandardErrors:
    """Return the cheapest errors that are right for a score, which may fit an `intercept`."""
    scores = {id(part.term) for part in formulation.scores}
    forms = [form for form in formulation.forms if id(form.term) in scores]
    first = next((form.term for form in forms if isinstance(form.term, Score)), Score())
    if type(first).noise_spread is not Score.noise_spread:
        return GramErrors(formulation, forms, first, intercept=intercept)
    if any(f.needs_rows or (f.lowered and isinstance(f.lowered.form, WeightedRows)) for f in forms):
        return SandwichErrors(formulation, forms, minimiser)
    return GramErrors(formulation, forms, None, intercept=intercept)


class GramErrors(StandardErrors):
    """The covariance τ²G⁻¹/T, with τ from the `own` score's rule or the residual's spread."""

    def __init__(
        self, formulation: Formulation, forms: list[Form], own: Score | None, *, intercept: bool
    ) -> None:
        self.design, self.own, N = formulation.design, own, formulation.N
        self.gram = np.require(
            (formulation.partial_columns or self.design).gram, requirements=["C", "W"]
        )
        self.freedom = formulation.T - intercept
        self.rows, self.unread = np.full(N, float(formulation.T)), np.full(N, own is None)
        for form in forms:
            if form.lowered and form.lowered.form.gram is not None:
                self.unread &= np.equal(form.lowered.form.weight, 0)
            for _, weights, _ in form.on_norms.values():
                self.unread[weights.indices] = False
        self._windows = self.design.rows() if own else None
        self._last: tuple[Refit, Floats] | None = None

    def of(self, fit: Refit, thresholds: Floats) -> Floats:
        if not self.own or (Z := self._windows) is None:
            return self._eliminate(fit, thresholds, fit.variances, self.freedom)
        if not (self._last and self._last[0] is fit):
            offset = 0 if fit.offset is None else fit.offset
            # Each series' residuals lie side by side, which is how a score reads them.
            residual = (Z.T[: self.design.N] - fit.point.coefficients @ Z.T).T - offset
            self._last = fit, np.asarray(self.own.noise_spread(residual), dtype=np.float64) ** 2
        variances = self._last[1]
        return self._eliminate(fit, thresholds, variances, self.freedom)

    def singular(self, fit: Refit) -> Mask:
        B, spread = fit.table, np.diag(self.gram)
        # With one degree of freedom, a squared error is the variance times the entry of G⁻¹.
        errors = self._eliminate(fit, np.zeros(B.nnz), spread[: self.design.N].copy(), 1.0)
        return errors**2 * spread[B.indices] > _COLLINEAR * spread[targets_of(B)]

    def _eliminate(
        self, fit: Refit, thresholds: Floats, variances: Floats, freedom: float
    ) -> Floats:
        errors, entries = np.zeros(fit.table.nnz), (*parts_of(fit.table), thresholds)
        over_rows(
            lambda a, b: eliminate(self.gram, a, b, *entries, variances, float(freedom), errors),
            self.design.N,
        )
        return errors


@dataclass(frozen=True, eq=False)
class _Sandwiches:
    """The inverse covariance of each target's weights in a fit, and its singular entries."""

    fit: Refit
    information: dict[int, Floats]
    singular: Mask


class SandwichErrors(StandardErrors):
    """The covariance H⁻¹MH⁻¹. Arrays over cells are (N, T).

    A score that is not a sum over cells, or has variables of its own, is taken for least squares
    on the cells that it reads.
    """

    def __init__(self, formulation: Formulation, forms: list[Form], minimiser: Point) -> None:
        design, N = formulation.design, formulation.N
        self.intercept, self.link = design.intercept, formulation.link
        self.slopes, self.windows = CellSlopes(formulation, forms), design.rows().T.copy()
        self.gram = design.gram
        self.spread = np.sqrt(np.maximum(np.diag(design.gram)[:N, None], 1e-300))
        self.data = self.windows[:N] + (design.mean[:N] / design.scale)[:, None]
        weights, self.as_squares = self.slopes.squares, np.ones(N, dtype=bool)
        if self.slopes.others:
            offset = 0 if minimiser.offset is None else minimiser.offset[:, None]
            residual = self.windows[:N] - minimiser.coefficients @ self.windows - offset
            weights, self.as_squares = self._cell_weights(residual)
        self.unread = weights.sum(axis=1) == 0
        self.as_squares |= self.unread
        self.weights = np.where(self.unread[:, None], 1.0, weights)
        self.rows = self.weights.sum(axis=1) ** 2 / np.sum(self.weights**2, axis=1)
        self._last: _Sandwiches | None = None

    def _curvature(self, residual: Floats, window: Floats, signs: Floats | float = 1.0) -> Floats:
        """Return the mean second derivative over a window (N, 1) on each side of a residual."""
        above, below = (self.slopes.at(residual + s * signs * window, window) for s in (1, -1))
        return np.maximum((above - below) * signs / (2 * window), 0.0)

    def _window(self, residual: Floats) -> Floats:
        """Return a width (N, 1) that holds enough cells to measure the curvature at a kink."""
        if self.link != "identity":
            prediction = self.data - residual
            spread = np.abs(prediction - prediction.mean(axis=1, keepdims=True)).mean(axis=1)
            if self.link == "unknown":
                return np.maximum(0.2 * spread[:, None], 1e-3 * self.spread)
            return np.full(self.spread.shape, 1e-2)
        widths = np.zeros(self.spread.shape)
        for j, sizes in enumerate(np.abs(residual)):
            sizes = sizes[self.weights[j] > 1e-3 * self.weights[j].mean()]
            if len(sizes := sizes[sizes > 1e-6 * self.spread[j]]):
                # Hall and Sheather's bandwidth holds a share of the rows that falls as n^(−1/3).
                place = round((len(sizes) - 1) * min(0.5, 1.5 * self.rows[j] ** (-1 / 3)))
                widths[j] = np.partition(sizes, place)[place]
        return np.maximum(widths, 1e-6 * self.spread)

    def _cell_weights(self, residual: Floats) -> tuple[Floats, Mask]:
        """Return the cells' curvatures when all stand alike, and the targets taken for squares."""
        if self.link == "identity":
            window = np.maximum(residual.std(axis=1, keepdims=True), 1e-6 * self.spread)
            residual = np.zeros(residual.shape)
        else:
            window = self._window(residual)
            residual = residual if self.link == "unknown" else self.data
        weights = self._curvature(residual, window)
        # A sum over cells has the same curvatures when its cells move in different directions.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], residual.shape)
        mixed = self._curvature(residual, window, signs)
        by_cell = np.abs(weights - mixed).sum(axis=1) <= 1e-2 * weights.sum(axis=1)
        weights = np.where(by_cell[:, None], weights, weights + mixed != 0)
        return weights, ~(by_cell & self.slopes.alone)

    def _derivatives(self, residual: Floats) -> tuple[Floats, Floats]:
        """Return ψ and E(h) for each cell."""
        w = self.weights
        if self.as_squares.all():
            return w * residual, w
        window = self._window(residual)
        slopes, curvature = self.slopes.at(residual, window), self._curvature(residual, window)
        if self.link == "identity":
            # A kink fits some cells exactly, and those would inflate the mean curvature.
            free = np.abs(residual) > 1e-2 * window
            total = np.maximum(np.sum(w * free, axis=1, keepdims=True), 1e-300)
            curvature = w * np.sum(curvature * free, axis=1, keepdims=True) / total
        known = np.isfinite(slopes + curvature).all(axis=1) & ~self.as_squares
        if self.link in ("identity", "unknown"):
            known &= curvature.any(axis=1)
        else:
            curvature[self._saturated(residual, np.abs(slopes) + curvature, window)] = 0.0
        slopes[~known], curvature[~known] = (w * residual)[~known], w[~known]
        return slopes, curvature

    def _saturated(self, residual: Floats, pull: Floats, window: Floats) -> Mask:
        """Mark the cells that a link fits so well that together they weigh less than one row."""
        least = self.weights / self.rows[:, None]
        if (pull < least).any():
            # Beside a large exposure every rate is small, so the typical slope sets the scale.
            level = np.mean(self.data - residual, axis=1, keepdims=True)
            typical = np.abs(self.slopes.at(self.data - level, window)).sum(axis=1)
            least *= np.minimum(2 * typical / self.weights.sum(axis=1), 1.0)[:, None]
        return pull < least

    def _sandwiches(self, fit: Refit) -> _Sandwiches:
        if self._last and self._last.fit is fit:
            return self._last
        B, offset = fit.table, 0 if fit.offset is None else fit.offset[:, None]
        with np.errstate(all="ignore"):
            slopes, curvature = self._derivatives(
                self.windows[: B.shape[0]] - B @ self.windows - offset
            )
        found = _Sandwiches(fit, {}, np.zeros(B.nnz, dtype=bool))
        # Where a target's cells are alike, H and M are multiples of the Gram matrix.
        alike = (np.ptp(curvature, axis=1) == 0) & (np.ptp(self.weights, axis=1) == 0)
        for j in np.flatnonzero(np.diff(B.indptr)).tolist():
            own = slice(*B.indptr[j : j + 2])
            if alike[j] and curvature[j, 0] > 0:
                bread = self.gram[np.ix_(B.indices[own], B.indices[own])]
                dispersion = slopes[j] @ slopes[j] / curvature[j].sum() ** 2
                found.information[j], found.singular[own] = _information(bread, None, dispersion)
                continue
            used = curvature[j] * self.weights[j] > 0
            causes, cells = self.windows[B.indices[own]], (slopes, curvature, self.weights)
            found.information[j], found.singular[own] = _sandwich(
                causes if used.all() else causes[:, used],
                *(values[j, used] for values in cells),
                intercept=self.intercept,
            )
        self._last = found
        return found

    def of(self, fit: Refit, thresholds: Floats) -> Floats:
        B, errors = fit.table, np.zeros(fit.table.nnz)
        for j, information in self._sandwiches(fit).information.items():
            own, k, n = slice(*B.indptr[j : j + 2]), len(information), self.rows[j]
            # The kernel sees a regression of n rows whose covariance is that of the sandwich.
            size = np.sqrt(np.diag(information))
            gram, entries = information / np.outer(size, size), (np.array([0, k]), np.arange(k))
            scaled = B.data[own] * size, thresholds[own]
            eliminate(gram, 0, 1, *entries, *scaled, np.array([n]), n - self.intercept, errors[own])
            errors[own] /= size
        return errors

    def singular(self, fit: Refit) -> Mask:
        return self._sandwiches(fit).singular


def _sandwich(
    causes: Floats, slopes: Floats, curvature: Floats, weights: Floats, *, intercept: bool
) -> tuple[Floats, Mask]:
    """Return H M⁻¹ H (k, k) for one target, and where H is singular. It overwrites `causes`."""
    k, total = len(causes), curvature.sum()
    if not len(slopes):
        return np.eye(k), np.ones(k, dtype=bool)
    share, logs = curvature / total, np.log(weights)
    # The power that is chosen has the best Gaussian likelihood for the slopes.
    shapes = np.exp(np.outer(_POWERS, np.maximum(logs - share @ logs, -100.0)))
    dispersions = (slopes / total) ** 2 @ (1 / shapes.T)
    best, mean = dispersions.argmin(), intercept * (causes @ share)
    causes -= mean[:, None]
    causes *= np.sqrt(share)
    bread = causes @ causes.T
    causes *= np.sqrt(shapes[best])
    return _information(bread, causes @ causes.T, dispersions[best], mean, share @ shapes[best])


def _information(
    bread: Floats,
    meat: Floats | None,
    dispersion: float,
    mean: Floats | float = 0.0,
    level: float = 1.0,
) -> tuple[Floats, Mask]:
    """Return H M⁻¹ H, and where H is singular. M is `dispersion` times the `meat`, or else H.

    `mean` was taken out of the causes, and the meat is about `level` times the bread.
    """
    size = np.sqrt(np.maximum(np.diag(bread) + mean**2, 1e-100))
    scales, ridge = np.outer(size, size), 1e-13 * np.eye(len(bread))
    bread = information = bread / scales + ridge
    if meat is not None:
        information = bread @ np.linalg.solve(meat / scales + ridge * level, bread)
    singular = np.abs(np.diag(np.linalg.inv(bread))) > _COLLINEAR
    return information * scales / max(dispersion, 1e-200), singular
