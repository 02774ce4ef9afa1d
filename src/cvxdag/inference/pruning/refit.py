"""From the penalised minimiser to the reported graph: drop weak edges, and refit the rest."""

from functools import cached_property

import numpy as np

from cvxdag.backends.multipliers.backend import compiled
from cvxdag.backends.refit import Refit
from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.dag import by_lag, find_cycle, lag_zero, unstack
from cvxdag.core.sparse import Sparse, dense, parts_of, selected, table_of, targets_of
from cvxdag.data.metadata import Metadata
from cvxdag.errors import FormulationError
from cvxdag.graph.graph import Graph
from cvxdag.graph.links import partial_r2
from cvxdag.inference.pruning.equivalence import undecided_edges
from cvxdag.inference.pruning.orientation import settled
from cvxdag.inference.pruning.sandwich import robust_errors, robust_support
from cvxdag.inference.pruning.thresholds import LOWEST, lenient_threshold, strict_threshold
from cvxdag.kernels.compiler import over_rows
from cvxdag.kernels.eliminate import eliminate
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

# The windows in which non-Gaussian noise is looked for.
_SAMPLE_ROWS, _SAMPLE_CELLS = 10_000, 5_000_000
_CROWDED = 100


class Refitter:
    """Fits of the score alone, under every constraint, on subsets of a minimiser's edges."""

    def __init__(self, metadata: Metadata, formulation: Formulation, minimiser: Point) -> None:
        self.metadata, self.minimiser, self.formulation = metadata, minimiser, formulation
        self.plain = compiled(formulation).unpenalised()
        self.compiled = compiled(self.plain)
        self.gram = np.require(self.plain.gram, requirements=["C", "W"])
        self.required = self.plain.required_entries
        self.N, self.D = N, D = minimiser.coefficients.shape
        # The instantaneous and the lagged edges that could be.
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
        point, undecided = self._oriented(self._strong(self.supported()))
        return self._graph(point, f"{rule}, refitted", undecided)

    def supported(self) -> Point:
        """Return the fit on the edges that their standard errors support."""
        fit = self.compiled.refit(self._affordable(), self.minimiser)
        lenient, N, T = self._lenient_thresholds(fit), self.N, self.metadata.T
        while True:
            B = fit.coefficients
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
                fit = self.compiled.refit(kept, fit.start)
            if fit.coefficients.nnz >= B.nnz:
                return self.compiled.point(fit)

    def _strong(self, point: Point) -> Point:
        """Drop each target's weakest pair in turn: two that share an effect both look weak."""
        N, least = self.N, self.metadata.min_strength
        while least:
            fixed = by_lag(self.required).any(axis=0) | np.eye(N, dtype=bool)
            present = by_lag(point.coefficients).any(axis=0) & ~fixed
            strength = np.where(present, partial_r2(self.gram, point.coefficients), np.inf)
            weak = (strength < least) & (strength <= np.maximum(strength.min(axis=0), least / 4))
            before = np.count_nonzero(point.coefficients)
            if weak.any():
                point = self.compiled.fit(
                    (point.coefficients != 0) & ~np.tile(weak.T, self.D // N), point
                )
            if np.count_nonzero(point.coefficients) >= before:
                break
        return point

    @cached_property
    def _reversible(self) -> Mask:
        plain, N = self.plain, self.N
        # Row j of the bounds belongs to target j, so [i, j] there is the edge j -> i.
        possible = np.broadcast_to((plain.lower < 0) | (plain.upper > 0), (N, self.D))[:, :N]
        return possible & ~lag_zero(self.required)

    def _oriented(self, point: Point) -> tuple[Point, Mask | None]:
        """Let non-Gaussian noise direct the undecided edges. Return those that remain too."""
        formulation = self.formulation
        if not formulation.score_equivalent:
            return point, None
        undecided, design = (
            undecided_edges(point.coefficients, self._reversible),
            formulation.design,
        )
        if not (undecided.any() and design.has_rows and formulation.fits_scale):
            return point, undecided
        rows = design.rows(min(_SAMPLE_ROWS, _SAMPLE_CELLS // self.D))
        support, left = settled(rows - rows.mean(axis=0), point.coefficients, self._reversible)
        if (support == (point.coefficients != 0)).all():
            return point, left
        if formulation.general_constraints or find_cycle(lag_zero(support)):
            return point, undecided
        turned = self.compiled.fit(support, point)
        # A bound on a sign or a size may keep the turned graph from fitting as well.
        if self.compiled.value(turned) > self.compiled.value(point) + 1 / design.T:
            return point, undecided
        return turned, left & (lag_zero(turned.coefficients) != 0)

    def by_threshold(self, threshold: float) -> Graph:
        """Keep the edges whose weight in the minimiser is above a threshold."""
        kept = (np.abs(self.minimiser.coefficients) > threshold) | self.required
        rule = f"edges above {threshold:g} in the minimiser, refitted"
        return self._graph(self.compiled.fit(kept, self.minimiser), rule)

    def _affordable(self) -> Sparse:
        """Return the minimiser's entries, cut to leave each target rows to estimate its noise.

        Thousands of series bring hundreds of chance edges each. Of those, the faintest go too.
        """
        B, T = table_of(self.minimiser.coefficients), self.metadata.T
        most, targets = max(1, T // 3), targets_of(B)
        if np.diff(B.indptr).max() <= min(most, _CROWDED):
            return B
        strength = np.abs(B.data) * np.sqrt(np.diag(self.gram))[B.indices]
        place = np.empty(B.nnz)
        place[np.lexsort((-strength, targets))] = np.arange(B.nnz) - B.indptr[targets]
        kept = place < min(most, _CROWDED)
        if most > _CROWDED:
            error = np.sqrt(self.compiled.mean_squares(self.minimiser) / T)
            kept |= (place < most) & (strength > error[targets])
        return selected(B, kept | self.required[targets, B.indices])

    def _lenient_thresholds(self, fit: Refit) -> list[float]:
        errors = self._errors(fit.coefficients, fit.variances, np.full(self.D, LOWEST))
        B, errors = selected(fit.coefficients, errors > 0), errors[errors > 0]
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
        mean = metadata.mean / np.tile(metadata.scale, self.D // N)
        squares, B = self.compiled.mean_squares(point), table_of(point.coefficients)
        freedom = np.maximum(metadata.T - metadata.intercept - np.diff(B.indptr), 1)
        if undecided is None and self.formulation.score_equivalent:
            undecided = undecided_edges(point.coefficients, self._reversible)
        W, A = unstack(point.coefficients)
        W_error, A_error = unstack(
            robust_errors(self._rows, point.coefficients)
            if self.robust
            else dense(B, self._errors(B, self.compiled.error_variances(point), np.zeros(self.D)))
        )
        return Graph(
            names=metadata.names,
            W=W,
            A=A,
            W_error=W_error,
            A_error=A_error,
            intercept=mean[:N]
            - point.coefficients @ mean
            + (0 if point.offset is None else point.offset),
            noise=np.sqrt(squares * metadata.T / freedom),
            undecided=undecided,
            rule=rule,
        )
