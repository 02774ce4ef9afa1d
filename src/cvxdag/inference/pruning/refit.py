"""From the penalised minimiser to the reported graph: drop weak edges, and refit the rest."""

import numpy as np

from cvxdag.backends.multipliers.backend import fastest_path
from cvxdag.backends.refit import Refit
from cvxdag.backends.run import refit_run
from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.caching import cached_property
from cvxdag.core.dag import by_lag, find_cycle, lag_zero, unstack
from cvxdag.core.sparse import Sparse, dense, selected, table_of, targets_of
from cvxdag.data.metadata import Metadata
from cvxdag.errors import FormulationError
from cvxdag.graph.graph import Graph
from cvxdag.graph.links import partial_r2
from cvxdag.inference.pruning.equivalence import undecided_edges
from cvxdag.inference.pruning.orientation import orient_by_non_gaussianity
from cvxdag.inference.pruning.sandwich import robust_errors, robust_support
from cvxdag.inference.pruning.standard_errors import GramErrors, errors_for
from cvxdag.inference.pruning.thresholds import (
    LOWEST_THRESHOLD,
    is_white_noise,
    lenient_threshold,
    strict_threshold,
)
from cvxdag.inference.pruning.turning import turnable_edges
from cvxdag.inference.pruning.undetermined import Held, free_to_move
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

# The test for non-Gaussian noise reads at most this many windows, and this many cells.
_SAMPLE_ROWS, _SAMPLE_CELLS = 10_000, 5_000_000
# A target with more causes than this keeps the further ones only if they exceed a standard error.
_CROWDED = 100


def _only_priced(formulation: Formulation) -> bool:
    """Tell whether the objective has a price on edges or links, and no other penalty."""
    if not ((graph := formulation.graph_form) and graph.prices.any()):
        return False
    rests = [form.lowered.form for form in formulation.forms if form.lowered]
    return not any(np.any(table) for rest in rests for table in (rest.l1, rest.ridge, rest.pull))


class Refitter:
    """Fits of the score alone, under every constraint, on subsets of a minimiser's edges.

    A loaded formulation has lost its weights on rows, so it needs their effective number `rows`.
    """

    def __init__(
        self,
        metadata: Metadata,
        formulation: Formulation,
        minimiser: Point,
        rows: Floats | None = None,
    ) -> None:
        self.metadata, self.minimiser, self.formulation = metadata, minimiser, formulation
        # A refit only removes edges, so it keeps the limits on them without being told.
        convex = formulation.without_graph_terms() if formulation.graph_terms else formulation
        self.plain = fastest_path(convex).unpenalised()
        self.solver = fastest_path(self.plain)
        self.gram = self.plain.gram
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
        self.errors = errors_for(convex, minimiser, intercept=metadata.intercept)
        if rows is not None and isinstance(self.errors, GramErrors):
            self.errors.rows, self.errors.freedom = rows, round(rows.mean()) - metadata.intercept
        # The effective number of rows, which the thresholds follow.
        self.T = float(self.errors.rows.mean())
        self.held = np.zeros((N, D), dtype=bool)

    @cached_property
    def _rows(self) -> Floats:
        return self.formulation.design.rows()

    def by_evidence(self) -> Graph:
        """Keep the edges that their standard errors support, and whose pairs are strong enough.

        A price on edges has made that choice already, if it is the only penalty.
        """
        least = self.metadata.min_strength
        strong = f", in pairs with a partial R² of {least:g} or more" if least else ""
        if not _only_priced(self.formulation):
            fit = self._determined(self._drop_weak_pairs(self._backward_elimination()))
            fit, undecided = self._orient(fit)
            rule = f"edges that their {'robust ' * self.robust}standard errors support"
            return self._graph(fit, f"{rule}{strong}, refitted", undecided)
        point = self.minimiser
        fit = Refit(table_of(point.coefficients), self.solver.mean_squares(point), point.offset)
        if least:
            fit = self._determined(self._drop_weak_pairs(fit))
            return self._graph(fit, f"edges of the minimiser{strong}, refitted")
        self.held = self._singular(fit)
        return self._graph(fit, "exactly the minimiser's edges and weights")

    def _singular(self, fit: Refit) -> Mask:
        """Mark the entries (N, D) that neither the score's curvature nor the bounds fix."""
        B, marked = fit.table, np.zeros((self.N, self.D), dtype=bool)
        if (singular := self.errors.singular(fit)).any():
            marked[targets_of(B), B.indices] = singular & (B.data != 0)
            marked &= self.plain.lower < self.plain.upper
        return marked

    def _determined(self, fit: Refit, *, singular: bool = True) -> Refit:
        """Hold the weights that a fit leaves arbitrary at the minimiser's, and refit the others.

        Unless `singular` is set, those are only the weights that the score does not depend on.
        """
        plain, start, unread = self.plain, self.minimiser.coefficients, self.errors.unread[:, None]
        loose = self._singular(fit) if singular else np.zeros(start.shape, dtype=bool)
        if unread.any():
            loose |= free_to_move(plain, fit.point, (fit.point.coefficients != 0) & unread)
        if not loose.any():
            return fit
        self.held |= loose
        self.plain = Formulation(
            plain.design, plain.objective, [*plain.constraints, Held(loose, start)]
        )
        self.solver, self.required = fastest_path(self.plain), self.plain.required_entries
        return self.solver.refit(table_of(start, fit.point.coefficients != 0), self.minimiser)

    def _backward_elimination(self) -> Refit:
        """Return the fit on the edges that their standard errors support."""
        fit = self.solver.refit(self._first_support(), self.minimiser)
        # Collinear causes can be dropped one by one. Under a link, a cause that predicts an outcome
        # without fail has an endless error too, and it must not be dropped as weak.
        fit = self._determined(fit, singular=self.formulation.link in ("logit", "log"))
        lenient, N, T = self._lenient_thresholds(fit), self.N, self.T
        while True:
            B = fit.table
            present = np.bincount(B.indices >= N, minlength=2)
            strict = [
                strict_threshold(*pair, T) for pair in zip(present, self.possible, strict=True)
            ]
            thresholds = np.repeat(np.minimum(strict, lenient), [N, self.D - N])
            kept = selected(B, self._errors(fit, thresholds) > 0)
            if self.robust:
                weights = dense(kept)
                kept = table_of(
                    weights, robust_support(self._rows, weights, thresholds, self.required)
                )
            if kept.nnz < B.nnz:
                fit = self.solver.refit(kept, fit)
            # A further pass drops few edges, and would read every cell after the time is up.
            late = self.formulation.reads_residual and (run := refit_run()) and run.stopped
            if fit.table.nnz >= B.nnz or late:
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

    def _undecided(self, B: Floats) -> Mask:
        undecided, graph = undecided_edges(B, self._reversible), self.formulation.graph_form
        return turnable_edges(B, undecided, self.plain, graph) if graph else undecided

    def _orient(self, fit: Refit) -> tuple[Refit, Mask | None]:
        """Let non-Gaussian noise direct the undecided edges. Return those that remain too."""
        formulation, point, B = self.formulation, fit.point, fit.point.coefficients
        if not formulation.score_equivalent:
            return fit, None
        undecided, design = self._undecided(B), formulation.design
        if not (undecided.any() and design.has_rows and formulation.fits_scale):
            return fit, undecided
        rows = design.rows(min(_SAMPLE_ROWS, _SAMPLE_CELLS // self.D))
        support, left = orient_by_non_gaussianity(rows - rows.mean(axis=0), B, self._reversible)
        if (support == (B != 0)).all():
            return fit, left & undecided
        if formulation.general_constraints or find_cycle(lag_zero(support)):
            return fit, undecided
        graph = formulation.graph_form
        if graph and (graph.broken(support).any() or graph.value(support) > graph.value(B) + 1e-9):
            return fit, undecided
        turned = self.solver.refit(table_of(B, support), fit)
        # A bound on a sign or a size may keep the turned graph from fitting as well.
        if self.plain.value(turned.point) > self.plain.value(point) + 1 / design.T:
            return fit, undecided
        B = turned.point.coefficients
        return turned, left & (self._undecided(B) if graph else lag_zero(B) != 0)

    def by_threshold(self, threshold: float) -> Graph:
        """Keep the edges whose weight in the minimiser is above a threshold."""
        B = self.minimiser.coefficients
        kept = table_of(B, (np.abs(B) > threshold) | self.required)
        rule = f"edges above {threshold:g} in the minimiser, refitted"
        return self._graph(self._determined(self.solver.refit(kept, self.minimiser)), rule)

    def _first_support(self) -> Sparse:
        """Return the minimiser's entries, at most T/3 a target, so that its noise is estimable."""
        B, T = table_of(self.minimiser.coefficients), self.errors.rows
        most, targets = np.maximum(1, (T + 1e-6) // 3), targets_of(B)
        if (np.diff(B.indptr) <= np.minimum(most, _CROWDED)).all():
            return B
        strength = np.abs(B.data) * np.sqrt(np.diag(self.gram))[B.indices]
        place = np.empty(B.nnz)
        place[np.lexsort((-strength, targets))] = np.arange(B.nnz) - B.indptr[targets]
        kept = place < np.minimum(most, _CROWDED)[targets]
        if most.max() > _CROWDED:
            error = np.sqrt(self.solver.mean_squares(self.minimiser) / T)
            kept |= (place < most[targets]) & (strength > error[targets])
        return selected(B, kept | self.required[targets, B.indices])

    def _lenient_thresholds(self, fit: Refit) -> list[float]:
        weighted = self.gram is not self.formulation.design.gram
        if is_white_noise(self.gram, self.N, self.T if weighted else self.metadata.T):
            return [np.inf, np.inf]
        errors = self._errors(fit, np.full(self.D, LOWEST_THRESHOLD))
        B, errors = selected(fit.table, errors > 0), errors[errors > 0]
        if self.robust:
            errors = robust_errors(self._rows, dense(B))[targets_of(B), B.indices]
        T, lagged = self.T, np.arange(self.D) >= self.N
        freedom = max(T - B.nnz / self.N, 2.0)
        statistics = freedom * np.log1p((B.data / errors) ** 2 / freedom)
        signed = self.plain.lower.min(axis=0) < 0
        return [
            lenient_threshold(statistics[block[B.indices]], possible, T, bool(signed[block].any()))
            for block, possible in zip((~lagged, lagged), self.possible, strict=True)
        ]

    def _errors(self, fit: Refit, thresholds: Floats) -> Floats:
        """Return the standard error of each entry that clears its threshold (D,), or else 0."""
        B = fit.table
        required = self.required[targets_of(B), B.indices]
        return self.errors.of(fit, np.where(required, 0.0, thresholds[B.indices]))

    def _graph(self, fit: Refit, rule: str, undecided: Mask | None = None) -> Graph:
        metadata, N, point, B = self.metadata, self.N, fit.point, fit.table
        offset = 0 if point.offset is None else point.offset
        mean = metadata.mean / np.tile(metadata.scale, self.D // N)
        squares, T = self.solver.mean_squares(point), self.errors.rows
        freedom = np.maximum(T - metadata.intercept - np.diff(B.indptr), 1)
        if undecided is None and self.formulation.score_equivalent:
            undecided = self._undecided(point.coefficients)
        W, A = unstack(point.coefficients)
        errors = (
            robust_errors(self._rows, point.coefficients)
            if self.robust
            else dense(B, self._errors(fit, np.zeros(self.D)))
        )
        errors[self.held] = np.nan
        W_error, A_error = unstack(errors)
        return Graph(
            names=metadata.names,
            W=W,
            A=A,
            W_error=W_error,
            A_error=A_error,
            intercept=mean[:N] - point.coefficients @ mean + offset,
            noise=np.sqrt(squares * T / freedom),
            undecided=undecided,
            rule=rule,
            _rows=None if np.allclose(T, metadata.T, rtol=1e-9) else T,
        )
