"""From the penalised minimiser to the reported graph: drop weak edges, and refit the rest."""

from functools import cached_property

import numpy as np

from cvxdag.backends.multipliers.backend import compiled
from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.dag import find_cycle, unstack
from cvxdag.data.metadata import Metadata
from cvxdag.errors import FormulationError
from cvxdag.kernels.compiler import over_rows
from cvxdag.kernels.eliminate import eliminate
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point
from cvxdag.results.graph.graph import Graph
from cvxdag.results.graph.links import partial_r2
from cvxdag.results.pruning.equivalence import undecided_edges
from cvxdag.results.pruning.orientation import settled
from cvxdag.results.pruning.sandwich import robust_errors, robust_support
from cvxdag.results.pruning.thresholds import LOWEST, lenient_threshold, strict_threshold

# The windows in which non-Gaussian noise is looked for.
_SAMPLE_ROWS, _SAMPLE_CELLS = 10_000, 5_000_000


class Refitter:
    """Fits of the score alone, under every constraint, on subsets of a minimiser's edges."""

    def __init__(self, metadata: Metadata, formulation: Formulation, minimiser: Point) -> None:
        self.metadata, self.minimiser, self.formulation = metadata, minimiser, formulation
        self.plain = compiled(formulation).unpenalised()
        self.compiled = compiled(self.plain)
        self.gram = np.require(self.plain.gram, requirements=["C", "W"])
        self.required = np.array(self.plain.required.T, order="C")
        self.D, self.N = D, N = minimiser.B.shape
        self.blocks = [(slice(N), N * (N - 1) / 2), (slice(N, None), N * (D - N))]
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
        point = self.compiled.fit(self._affordable(), self.minimiser)
        lenient, thresholds = self._lenient_thresholds(point), np.empty(self.D)
        while True:
            for (block, possible), most in zip(self.blocks, lenient, strict=True):
                present = int(np.count_nonzero(point.B[block]))
                thresholds[block] = min(strict_threshold(present, possible, self.metadata.T), most)
            kept = self._eliminate(point, thresholds)[0] != 0
            if self.robust:
                kept = robust_support(self._rows, point.B * kept, thresholds, self.required.T)
            before = np.count_nonzero(point.B)
            if np.count_nonzero(kept) < before:
                point = self.compiled.fit(kept, point)
            if np.count_nonzero(point.B) >= before:
                return point

    def _strong(self, point: Point) -> Point:
        """Drop each target's weakest pair in turn: two that share an effect both look weak."""
        N, least = self.N, self.metadata.min_strength
        fixed = self.required.T.reshape(-1, N, N).any(axis=0) | np.eye(N, dtype=bool)
        while least:
            present = point.B.reshape(-1, N, N).any(axis=0) & ~fixed
            strength = np.where(present, partial_r2(self.gram, point.B), np.inf)
            weak = (strength < least) & (strength <= np.maximum(strength.min(axis=0), least / 4))
            before = np.count_nonzero(point.B)
            if weak.any():
                point = self.compiled.fit((point.B != 0) & ~np.tile(weak, (self.D // N, 1)), point)
            if np.count_nonzero(point.B) >= before:
                break
        return point

    @cached_property
    def _reversible(self) -> Mask:
        plain, N = self.plain, self.N
        # Row j of the bounds belongs to target j, so [i, j] there is the edge j -> i.
        possible = np.broadcast_to((plain.lower < 0) | (plain.upper > 0), (N, self.D))[:, :N]
        return possible & ~plain.required[:N]

    def _oriented(self, point: Point) -> tuple[Point, Mask | None]:
        """Let non-Gaussian noise direct the undecided edges. Return those that remain too."""
        formulation, N = self.formulation, self.N
        if not formulation.score_equivalent:
            return point, None
        undecided, design = undecided_edges(point.B, self._reversible), formulation.design
        if not (undecided.any() and design.has_rows and formulation.fits_scale):
            return point, undecided
        rows = design.rows(min(_SAMPLE_ROWS, _SAMPLE_CELLS // self.D))
        support, left = settled(rows - rows.mean(axis=0), point.B, self._reversible)
        if (support == (point.B != 0)).all():
            return point, left
        if formulation.general_constraints or find_cycle(support[:N]):
            return point, undecided
        turned = self.compiled.fit(support, point)
        # A bound on a sign or a size may keep the turned graph from fitting as well.
        if self.compiled.value(turned) > self.compiled.value(point) + 1 / design.T:
            return point, undecided
        return turned, left & (turned.B[:N] != 0)

    def by_threshold(self, threshold: float) -> Graph:
        """Keep the edges whose weight in the minimiser is above a threshold."""
        kept = (np.abs(self.minimiser.B) > threshold) | self.required.T
        rule = f"edges above {threshold:g} in the minimiser, refitted"
        return self._graph(self.compiled.fit(kept, self.minimiser), rule)

    def _affordable(self) -> Mask:
        """Return the minimiser's support, cut to leave each target rows to estimate its noise."""
        support, most = self.minimiser.B != 0, max(1, self.metadata.T // 3)
        for j in np.flatnonzero(support.sum(axis=0) > most):
            strength = np.abs(self.minimiser.B[:, j]) * np.sqrt(np.diag(self.gram))
            support[np.argsort(-strength, kind="stable")[most:], j] = False
        return support | self.required.T

    def _lenient_thresholds(self, point: Point) -> list[float]:
        B, errors = self._eliminate(point, np.full(self.D, LOWEST))
        if self.robust:
            errors = robust_errors(self._rows, B)
        T, thresholds = self.metadata.T, []
        freedom = max(T - np.count_nonzero(B) / self.N, 2.0)
        for block, possible in self.blocks:
            found, signed = B[block] != 0, bool((self.plain.lower[:, block] < 0).any())
            statistics = freedom * np.log1p((B[block][found] / errors[block][found]) ** 2 / freedom)
            thresholds.append(lenient_threshold(statistics, possible, T, signed))
        return thresholds

    def _eliminate(self, point: Point, thresholds: Floats) -> tuple[Floats, Floats]:
        """Return the surviving coefficients and their standard errors, each (D, N)."""
        B = np.array(point.B.T, order="C")
        errors, variances = np.empty_like(B), self.compiled.error_variances(point)
        freedom = float(self.metadata.T - self.metadata.intercept)
        over_rows(
            lambda a, b: eliminate(
                self.gram, a, b, B, self.required, variances, freedom, thresholds, errors
            ),
            self.N,
        )
        return B.T, errors.T

    def _graph(self, point: Point, rule: str, undecided: Mask | None = None) -> Graph:
        metadata, N = self.metadata, self.N
        mean = metadata.mean / np.tile(metadata.scale, self.D // N)
        squares = self.compiled.mean_squares(point)
        freedom = np.maximum(metadata.T - metadata.intercept - np.count_nonzero(point.B, axis=0), 1)
        if undecided is None and self.formulation.score_equivalent:
            undecided = undecided_edges(point.B, self._reversible)
        W, A = unstack(point.B)
        W_error, A_error = unstack(
            robust_errors(self._rows, point.B)
            if self.robust
            else self._eliminate(point, np.zeros(self.D))[1]
        )
        return Graph(
            names=metadata.names,
            W=W,
            A=A,
            W_error=W_error,
            A_error=A_error,
            intercept=mean[:N] - mean @ point.B + (0 if point.offset is None else point.offset),
            noise=np.sqrt(squares * metadata.T / freedom),
            undecided=undecided,
            rule=rule,
        )
