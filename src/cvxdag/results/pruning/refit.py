"""From the penalised minimiser to the reported graph: drop weak edges, and refit the rest."""

import numpy as np

from cvxdag.backends.multipliers.backend import compiled
from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.dag import unstack
from cvxdag.data.metadata import Metadata
from cvxdag.kernels.compiler import over_rows
from cvxdag.kernels.eliminate import eliminate
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point
from cvxdag.results.graph.graph import Graph
from cvxdag.results.pruning.equivalence import undecided_edges
from cvxdag.results.pruning.thresholds import LOWEST, lenient_threshold, strict_threshold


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

    def by_evidence(self) -> Graph:
        """Keep the edges that their standard errors support."""
        point = self.compiled.fit(self._affordable(), self.minimiser)
        lenient, thresholds = self._lenient_thresholds(point), np.empty(self.D)
        while True:
            for (block, possible), most in zip(self.blocks, lenient, strict=True):
                present = int(np.count_nonzero(point.B[block]))
                thresholds[block] = min(strict_threshold(present, possible, self.metadata.T), most)
            kept = self._eliminate(point, thresholds)[0] != 0
            before = np.count_nonzero(point.B)
            if np.count_nonzero(kept) < before:
                point = self.compiled.fit(kept, point)
            if np.count_nonzero(point.B) >= before:
                return self._graph(point, "edges that their standard errors support, refitted")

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

    def _graph(self, point: Point, rule: str) -> Graph:
        metadata, N, plain = self.metadata, self.N, self.plain
        mean = metadata.mean / np.tile(metadata.scale, self.D // N)
        squares = self.compiled.mean_squares(point)
        freedom = np.maximum(metadata.T - metadata.intercept - np.count_nonzero(point.B, axis=0), 1)
        # Row j of the bounds belongs to target j, so [i, j] there is the edge j -> i.
        possible = np.broadcast_to((plain.lower < 0) | (plain.upper > 0), (N, self.D))[:, :N]
        reversible = possible & ~plain.required[:N]
        W, A = unstack(point.B)
        W_error, A_error = unstack(self._eliminate(point, np.zeros(self.D))[1])
        return Graph(
            names=metadata.names,
            W=W,
            A=A,
            W_error=W_error,
            A_error=A_error,
            intercept=mean[:N] - mean @ point.B + (0 if point.offset is None else point.offset),
            noise=np.sqrt(squares * metadata.T / freedom),
            undecided=undecided_edges(point.B, reversible)
            if self.formulation.score_equivalent
            else None,
            rule=rule,
        )
