"""From the penalised minimiser to the reported graph: drop weak edges, and refit the rest."""

from functools import cached_property

import numpy as np

from cvxdag.backends.multipliers.backend import fastest_path
from cvxdag.backends.refit import Refit
from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.dag import by_lag, find_cycle, lag_zero, unstack
from cvxdag.core.sparse import Sparse, dense, parts_of, selected, table_of, targets_of
from cvxdag.data.metadata import Metadata
from cvxdag.errors import FormulationError
from cvxdag.graph.graph import Graph
from cvxdag.graph.links import partial_r2
from cvxdag.inference.pruning.equivalence import undecided_edges
from cvxdag.inference.pruning.orientation import orient_by_non_gaussianity
from cvxdag.inference.pruning.sandwich import robust_errors, robust_support
from cvxdag.inference.pruning.thresholds import (
    LOWEST_THRESHOLD,
    lenient_threshold,
    strict_threshold,
)
from cvxdag.kernels.compiler import over_rows
from cvxdag.kernels.eliminate import eliminate
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

# The test for non-Gaussian noise reads at most this many windows, and this many cells.
_SAMPLE_ROWS, _SAMPLE_CELLS = 10_000, 5_000_000
# A target with more causes than this keeps the further ones only if they exceed a standard error.
_CROWDED = 100


class Refitter:
    """Fits of the score alone, under every constraint, on subsets of a minimiser's edges."""

    def __init__(self, metadata: Metadata, formulation: Formulation, minimiser: Point) -> None:
        self.metadata, self.minimiser, self.formulation = metadata, minimiser, formulation
        self.plain = fastest_path(formulation).unpenalised()
        self.solver = fastest_path(self.plain)
        self.gram = np.require(self.plain.gram, requirements=["C", "W"])
        self.required = self.plain.required_entries
        self.N, self.D = N, D = minimiser.coefficients.shape
        # The numbers of possible instantaneous and lagged edges.
        self.possible = N * (N - 1) / 2, N * (D - N)
        self.robust = formulation.design.errors == "robust"
        if self.robust and (
            formulation.reads_residual or self.plain.gram is not formulation.design.gram
        ):
            raise FormulationError(
                "errors='robust' is for least squares and the unit-free score. This score weighs "
                "the rows in its own way, and has standard errors to match: leave errors out"
            )

    @cached_property
    def _rows(self) -> Floats:
        return self.formulation.design.rows()

    def by_evidence(self) -> Graph:
        """Keep the edges that their standard errors support, and whose pairs are strong enough."""
        rule = f"edges that their {'robust ' * self.robust}standard errors support"
        if least := self.metadata.min_strength:
            rule += f", in pairs with a partial R² of {least:g} or more"
        point, undecided = self._orient(self._drop_weak_pairs(self._backward_elimination()))
        return self._graph(point, f"{rule}, refitted", undecided)

    def _backward_elimination(self) -> Refit:
        """Return the fit on the edges that their standard errors support."""
        fit = self.solver.refit(self._first_support(), self.minimiser)
        lenient, N, T = self._lenient_thresholds(fit), self.N, self.metadata.T
        while True:
            B = fit.table
            present = np.bincount(B.indices >= N, minlength=2)
            strict = [
                strict_threshold(*pair, T) for pair in zip(present, self.possible, strict=True)
            ]
            thresholds = np.repeat(np.minimum(strict, lenient), [N, self.D - N])
            kept = selected(B, self._errors(B, fit.variances, thresholds) > 0)
            if self.robust:
                weights = dense(kept)
                kept = table_of(
                    weights, robust_support(self._rows, weights, thresholds, self.required)
                )
            if kept.nnz < B.nnz:
                fit = self.solver.refit(kept, fit)
            if fit.table.nnz >= B.nnz:
                return fit

    def _drop_weak_pairs(self, fit: Refit) -> Refit:
        """Drop each target's weakest pair in turn: two that share an effect both look weak."""
        N, least = self.N, self.metadata.min_strength
        while least:
            B, before = fit.point.coefficients, fit.table.nnz
            fixed = by_lag(self.required).any(axis=0) | np.eye(N, dtype=bool)
            strength = np.where(by_lag(B).any(axis=0) & ~fixed, partial_r2(self.gram, B), np.inf)
            weak = (strength < least) & (strength <= np.maximum(strength.min(axis=0), least / 4))
            if weak.any():
                fit = self.solver.refit(table_of(B * ~np.tile(weak.T, self.D // N)), fit)
            if fit.table.nnz >= before:
                break
        return fit

    @cached_property
    def _reversible(self) -> Mask:
        plain, N = self.plain, self.N
        # Row j of the bounds belongs to target j, so [i, j] there is the edge j -> i.
        possible = np.broadcast_to((plain.lower < 0) | (plain.upper > 0), (N, self.D))[:, :N]
        return possible & ~lag_zero(self.required)

    def _orient(self, fit: Refit) -> tuple[Point, Mask | None]:
        """Let non-Gaussian noise direct the undecided edges. Return those that remain too."""
        formulation, point, B = self.formulation, fit.point, fit.point.coefficients
        if not formulation.score_equivalent:
            return point, None
        undecided, design = undecided_edges(B, self._reversible), formulation.design
        if not (undecided.any() and design.has_rows and formulation.fits_scale):
            return point, undecided
        rows = design.rows(min(_SAMPLE_ROWS, _SAMPLE_CELLS // self.D))
        support, left = orient_by_non_gaussianity(rows - rows.mean(axis=0), B, self._reversible)
        if (support == (B != 0)).all():
            return point, left
        if formulation.general_constraints or find_cycle(lag_zero(support)):
            return point, undecided
        turned = self.solver.refit(table_of(B, support), fit).point
        # A bound on a sign or a size may keep the turned graph from fitting as well.
        if self.plain.value(turned) > self.plain.value(point) + 1 / design.T:
            return point, undecided
        return turned, left & (lag_zero(turned.coefficients) != 0)

    def by_threshold(self, threshold: float) -> Graph:
        """Keep the edges whose weight in the minimiser is above a threshold."""
        B = self.minimiser.coefficients
        kept = table_of(B, (np.abs(B) > threshold) | self.required)
        rule = f"edges above {threshold:g} in the minimiser, refitted"
        return self._graph(self.solver.refit(kept, self.minimiser).point, rule)

    def _first_support(self) -> Sparse:
        """Return the minimiser's entries, at most T/3 a target, so that its noise is estimable."""
        B, T = table_of(self.minimiser.coefficients), self.metadata.T
        most, targets = max(1, T // 3), targets_of(B)
        if np.diff(B.indptr).max() <= min(most, _CROWDED):
            return B
        strength = np.abs(B.data) * np.sqrt(np.diag(self.gram))[B.indices]
        place = np.empty(B.nnz)
        place[np.lexsort((-strength, targets))] = np.arange(B.nnz) - B.indptr[targets]
        kept = place < min(most, _CROWDED)
        if most > _CROWDED:
            error = np.sqrt(self.solver.mean_squares(self.minimiser) / T)
            kept |= (place < most) & (strength > error[targets])
        return selected(B, kept | self.required[targets, B.indices])

    def _lenient_thresholds(self, fit: Refit) -> list[float]:
        errors = self._errors(fit.table, fit.variances, np.full(self.D, LOWEST_THRESHOLD))
        B, errors = selected(fit.table, errors > 0), errors[errors > 0]
        if self.robust:
            errors = robust_errors(self._rows, dense(B))[targets_of(B), B.indices]
        T, lagged = self.metadata.T, np.arange(self.D) >= self.N
        freedom = max(T - B.nnz / self.N, 2.0)
        statistics = freedom * np.log1p((B.data / errors) ** 2 / freedom)
        signed = self.plain.lower.min(axis=0) < 0
        return [
            lenient_threshold(statistics[block[B.indices]], possible, T, bool(signed[block].any()))
            for block, possible in zip((~lagged, lagged), self.possible, strict=True)
        ]

    def _errors(self, B: Sparse, variances: Floats, thresholds: Floats) -> Floats:
        """Return the standard error of each entry that clears its threshold (D,), or else 0."""
        errors, freedom = np.zeros(B.nnz), float(self.metadata.T - self.metadata.intercept)
        least = np.where(self.required[targets_of(B), B.indices], 0.0, thresholds[B.indices])
        entries = *parts_of(B), least
        over_rows(
            lambda a, b: eliminate(self.gram, a, b, *entries, variances, freedom, errors), self.N
        )
        return errors

    def _graph(self, point: Point, rule: str, undecided: Mask | None = None) -> Graph:
        metadata, N = self.metadata, self.N
        offset = 0 if point.offset is None else point.offset
        mean = metadata.mean / np.tile(metadata.scale, self.D // N)
        squares, B = self.solver.mean_squares(point), table_of(point.coefficients)
        freedom = np.maximum(metadata.T - metadata.intercept - np.diff(B.indptr), 1)
        if undecided is None and self.formulation.score_equivalent:
            undecided = undecided_edges(point.coefficients, self._reversible)
        W, A = unstack(point.coefficients)
        W_error, A_error = unstack(
            robust_errors(self._rows, point.coefficients)
            if self.robust
            else dense(B, self._errors(B, self.solver.error_variances(point), np.zeros(self.D)))
        )
        return Graph(
            names=metadata.names,
            W=W,
            A=A,
            W_error=W_error,
            A_error=A_error,
            intercept=mean[:N] - point.coefficients @ mean + offset,
            noise=np.sqrt(squares * metadata.T / freedom),
            undecided=undecided,
            rule=rule,
        )
