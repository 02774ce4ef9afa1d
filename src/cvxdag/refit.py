"""From the penalised minimiser to the reported graph: drop weak edges, and refit the rest."""

import numpy as np

from cvxdag.arrays import Floats, Mask
from cvxdag.columns import Columns
from cvxdag.dag import unstack
from cvxdag.engine.compiled import restricted_columns
from cvxdag.engine.paths import choose_path
from cvxdag.engine.settings import Settings
from cvxdag.equivalence import undecided_edges
from cvxdag.formulation import Formulation, Point
from cvxdag.frame import Frame
from cvxdag.graph import Graph
from cvxdag.hurdles import LOWEST, lenient_hurdle, strict_hurdle
from cvxdag.kernels.compiler import over_rows
from cvxdag.kernels.eliminate import eliminate
from cvxdag.terms.base import Score


class Refitter:
    """Fits of the score alone, under every constraint, on subsets of a minimiser's edges."""

    def __init__(self, frame: Frame, source: Columns | Formulation, minimiser: Point) -> None:
        self.frame, self.minimiser = frame, minimiser
        self.plain = source.unpenalised()
        if isinstance(self.plain, Formulation) and self.plain.columns is not None:
            self.plain = self.plain.columns
        gram = self.plain.gram if isinstance(self.plain, Columns) else self.plain.design.gram
        self.gram = np.require(gram, requirements=["C", "W"])
        self.required = np.array(self.plain.required.T, order="C")
        self.D, self.N = D, N = minimiser.B.shape
        self.blocks = [(slice(N), N * (N - 1) / 2), (slice(N, None), N * (D - N))]

    def by_evidence(self) -> Graph:
        """Keep the edges that their standard errors support."""
        point = self._fit(self._affordable(), self.minimiser)
        lenient, hurdles = self._lenient_hurdles(point), np.empty(self.D)
        while True:
            for (block, possible), most in zip(self.blocks, lenient, strict=True):
                present = int(np.count_nonzero(point.B[block]))
                hurdles[block] = min(strict_hurdle(present, possible, self.frame.T), most)
            kept = self._eliminate(point, hurdles)[0] != 0
            before = np.count_nonzero(point.B)
            if np.count_nonzero(kept) < before:
                point = self._fit(kept, point)
            if np.count_nonzero(point.B) >= before:
                return self._graph(point, "edges that their standard errors support, refitted")

    def by_threshold(self, threshold: float) -> Graph:
        """Keep the edges whose weight in the minimiser is above a threshold."""
        kept = (np.abs(self.minimiser.B) > threshold) | self.required.T
        rule = f"edges above {threshold:g} in the minimiser, refitted"
        return self._graph(self._fit(kept, self.minimiser), rule)

    def _affordable(self) -> Mask:
        """Return the minimiser's support, cut to leave each effect rows to estimate its noise."""
        support, most = self.minimiser.B != 0, max(1, self.frame.T // 3)
        for j in np.flatnonzero(support.sum(axis=0) > most):
            strength = np.abs(self.minimiser.B[:, j]) * np.sqrt(np.diag(self.gram))
            support[np.argsort(-strength, kind="stable")[most:], j] = False
        return support | self.required.T

    def _lenient_hurdles(self, point: Point) -> list[float]:
        B, errors = self._eliminate(point, np.full(self.D, LOWEST))
        T, hurdles = self.frame.T, []
        freedom = max(T - np.count_nonzero(B) / self.N, 2.0)
        for block, possible in self.blocks:
            found, signed = B[block] != 0, bool((self.plain.lower[:, block] < 0).any())
            statistics = freedom * np.log1p((B[block][found] / errors[block][found]) ** 2 / freedom)
            hurdles.append(lenient_hurdle(statistics, possible, T, signed))
        return hurdles

    def _fit(self, support: Mask, start: Point) -> Point:
        if isinstance(self.plain, Columns):
            return restricted_columns(self.plain, support, start)
        return choose_path(self.plain, Settings()).restricted(self.plain, support, start)

    def _residual(self, formulation: Formulation, point: Point) -> Floats:
        rows = formulation.design.rows()
        return rows[:, : self.N] - rows @ point.B - (0 if point.offset is None else point.offset)

    def _variances(self, point: Point) -> Floats:
        """Return the variances (N,) that scale the standard errors under the chosen score."""
        if isinstance(self.plain, Columns):
            return self.plain.mean_squares(point.B)
        scores = [part.term for part in self.plain.summands if isinstance(part.term, Score)]
        return (scores or [Score()])[0].noise_spread(self._residual(self.plain, point)) ** 2

    def _eliminate(self, point: Point, hurdles: Floats) -> tuple[Floats, Floats]:
        """Return the surviving coefficients and their standard errors, each (D, N)."""
        B = np.array(point.B.T, order="C")
        errors, variances = np.empty_like(B), self._variances(point)
        freedom = float(self.frame.T - self.frame.intercept)
        over_rows(
            lambda a, b: eliminate(
                self.gram, a, b, B, self.required, variances, freedom, hurdles, errors
            ),
            self.N,
        )
        return B.T, errors.T

    def _graph(self, point: Point, rule: str) -> Graph:
        frame, N, plain = self.frame, self.N, self.plain
        mean = frame.mean / np.tile(frame.scale, self.D // N)
        if isinstance(plain, Columns):
            squares = plain.mean_squares(point.B)
        else:
            squares = np.mean(self._residual(plain, point) ** 2, axis=0)
        freedom = np.maximum(frame.T - frame.intercept - np.count_nonzero(point.B, axis=0), 1)
        # Row j of the bounds belongs to effect j, so [i, j] there is the edge j -> i.
        possible = np.broadcast_to((plain.lower < 0) | (plain.upper > 0), (N, self.D))[:, :N]
        reversible = possible & ~plain.required[:N]
        W, A = unstack(point.B)
        W_error, A_error = unstack(self._eliminate(point, np.zeros(self.D))[1])
        return Graph(
            names=frame.names,
            W=W,
            A=A,
            W_error=W_error,
            A_error=A_error,
            intercept=mean[:N] - mean @ point.B + (0 if point.offset is None else point.offset),
            noise=np.sqrt(squares * frame.T / freedom),
            undecided=undecided_edges(point.B, reversible) if plain.likelihood else None,
            rule=rule,
        )
