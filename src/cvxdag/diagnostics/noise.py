"""What the residuals of a graph show, row by row, about the assumptions on the noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import series_and_lag, stack
from cvxdag.core.sparse import nonzeros
from cvxdag.data import Design
from cvxdag.diagnostics.associations import LEVEL, detectable
from cvxdag.graph.graph import Graph
from cvxdag.inference.pruning.orientation import direction_evidence, is_gaussian
from cvxdag.inference.pruning.sandwich import sandwich

_CELLS, _FEWEST_ROWS = 2_000_000, 50
_EXAMINED = 8
# Sizes below these are harmless, however significant.
_UNEQUAL, _DEPENDENT, _UNDERSTATED, _FAR_UNDERSTATED = 1.5, 0.1, 1.4, 2.5
_WRONG_WAY = 4.0


@dataclass(frozen=True, eq=False)
class Noise:
    """The first windows (n, D) of a design, a graph's coefficients (N, D) and its residuals."""

    rows: Floats
    B: Floats
    residuals: Floats

    @classmethod
    def of(cls, design: Design, graph: Graph, most: int) -> "Noise | None":
        """Take at most `most` windows, or return None if there are too few to tell anything."""
        if design.T < _FEWEST_ROWS:
            return None
        rows = design.rows(max(min(most, _CELLS // design.D), _FEWEST_ROWS))
        rows -= rows.mean(axis=0)
        B = stack(graph.W, graph.A, copy=False)
        return cls(rows, B, rows[:, : design.N] - rows @ B.T)

    @cached_property
    def edges(self) -> tuple[Ints, Ints]:
        """The regressor and the target of each coefficient that is not zero."""
        return nonzeros(self.B)[::-1]

    def unequal(self) -> tuple[int, int, float] | None:
        """Return the noisiest series, the quietest and their ratio, if they clearly differ."""
        size, (n, N) = np.abs(self.residuals), self.residuals.shape
        freedom = np.maximum(n - np.bincount(self.edges[1], minlength=N), 1)
        mean = np.maximum(size.mean(axis=0), 1e-300)
        # A series that happened to draw no large value understates its own error.
        variation = size.std(axis=0) / mean
        error = np.maximum(variation, np.median(variation)) / np.sqrt(freedom)
        margin = -special.ndtri(LEVEL / N**2) * error / np.sqrt(2)
        # Each cause that was picked from D may have taken this much of the noise by chance.
        taken = (n - freedom) * np.log(self.rows.shape[1]) / n
        least, most = np.log(mean) - margin, np.log(mean) + margin + taken
        loud, quiet = int(least.argmax()), int(most.argmin())
        ratio = float(mean[loud] / mean[quiet])
        return (loud, quiet, ratio) if least[loud] > most[quiet] and ratio > _UNEQUAL else None

    @cached_property
    def _examined(self) -> tuple[Ints, Ints]:
        """The edges between series into some of the targets."""
        N, (causes, effects) = len(self.B), self.edges
        across = series_and_lag(causes, N)[0] != effects
        targets = np.unique(effects[across])
        across &= np.isin(effects, targets[:: len(targets) // (3 * _EXAMINED) + 1])
        return causes[across], effects[across]

    def looks_heteroscedastic(self) -> bool:
        """Tell quickly whether residuals may be large where their causes are."""
        causes, effects = self._examined
        x, e = self.rows[:, causes] ** 2, self.residuals[:, effects] ** 2
        together = len(x) * np.einsum("tk,tk->k", x, e) / (x.sum(axis=0) * e.sum(axis=0) + 1e-300)
        return bool(len(causes) and (np.median(together) > 1.2 or together.max() > _UNDERSTATED**2))

    def understated(self) -> float | None:
        """Return how many times too small the classical standard errors are, if that matters."""
        if not self.looks_heteroscedastic():
            return None
        (n, N), targets = self.residuals.shape, np.unique(self._examined[1])
        ratios = []
        for j in targets:
            used = np.flatnonzero(self.B[j])
            size = np.maximum(np.linalg.norm(self.rows[:, used], axis=0), 1e-300)
            unit = self.rows[:, used] / size
            inverse = np.linalg.inv(unit.T @ unit + 1e-13 * np.eye(len(used)))
            noise = np.linalg.norm(self.residuals[:, j]) * np.sqrt(n) / max(n - len(used), 1)
            classical = noise * np.sqrt(np.abs(np.diag(inverse))) / size
            robust = sandwich(self.rows[:, used], self.rows[:, j], self.B[j, used])[1]
            ratios += (robust / (classical + 1e-300))[series_and_lag(used, N)[0] != j].tolist()
        # The robust errors are themselves noisy in few rows, and a median of few is too.
        least = _UNDERSTATED + 10 / np.sqrt(n * len(ratios))
        if np.median(ratios) > least:
            return float(np.median(ratios))
        return max(ratios) if max(ratios) > _FAR_UNDERSTATED + 10 / np.sqrt(n) else None

    def reversed_edges(self) -> list[tuple[int, int]]:
        """Return those of the strongest instantaneous edges that non-Gaussian noise opposes.

        Any fit may turn one edge of many, so none is returned unless they are a quarter.
        """
        N, spread = len(self.B), self.residuals.std(axis=0) + 1e-300
        causes, effects = (ends[self.edges[0] < N] for ends in self.edges)
        size = np.abs(self.B[effects, causes]) * spread[causes] / spread[effects]
        examined, found = np.argsort(-size, kind="stable")[:_EXAMINED], []
        for i, j in zip(causes[examined], effects[examined], strict=True):
            if is_gaussian(self.residuals.T[[i, j]] / spread[[i, j], None]):
                continue
            given = (self.B[i] != 0) | ((self.B[j] != 0) & (np.arange(self.rows.shape[1]) >= N))
            if direction_evidence(self.rows, i, j, np.flatnonzero(given).tolist()) < -_WRONG_WAY:
                found.append((int(i), int(j)))
        return found if 4 * len(found) >= len(examined) else []

    def memory(self, P: int) -> float | None:
        """Return the largest clear correlation of a residual with its own past."""
        ranks = _ranks(self.residuals)
        delays = sorted({1, 2, 3, P + 1} & set(range(len(ranks) // 2)))
        found = [np.einsum("tj,tj->j", ranks[delay:], ranks[:-delay]) for delay in delays]
        return _clear(np.array(found), len(ranks))

    def dependence(self) -> float | None:
        """Return the largest clear correlation of a residual's size with another's, or a fit's."""
        N = self.residuals.shape[1]
        fitted = self.rows[:, :N] - self.residuals
        fitted[:, ~self.B.any(axis=1)] = 0.0
        sizes = _ranks(np.abs(self.residuals))
        found = [(sizes.T @ sizes)[np.triu_indices(N, 1)]]
        found += [np.einsum("tj,tj->j", sizes, _ranks(x)) for x in (fitted, np.abs(fitted))]
        return _clear(np.concatenate(found), len(sizes))


def _ranks(X: Floats) -> Floats:
    """Return each column's ranks, centred and of length 1. Ties share their mean rank."""
    ranks = np.empty_like(X)
    for j, x in enumerate(X.T):
        _, place, counts = np.unique(x, return_inverse=True, return_counts=True)
        ranks[:, j] = (np.cumsum(counts) - counts / 2 - len(x) / 2)[place]
    return ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1e-300)


def _clear(correlations: Floats, rows: int) -> float | None:
    largest = float(np.abs(correlations).max())
    return largest if largest > max(detectable(rows, correlations.size), _DEPENDENT) else None
