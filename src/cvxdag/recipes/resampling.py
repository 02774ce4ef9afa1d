"""Two ways to draw new windows that respect time order, gaps and recordings."""

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import stack
from cvxdag.data import Design
from cvxdag.graph.graph import Graph

# The simulation restarts from an observed window after this many steps. All pieces can then be
# simulated in parallel, and an unstable fitted process has no time to explode.
_PIECE = 250

# T new windows (T, D) in the units of `Design.rows`, and the original row (T,) of each.
Sample = tuple[Floats, Ints]


def _runs(design: Design) -> tuple[Ints, Ints]:
    """Return, for each row, where its unbroken run of windows starts and how long it is."""
    labels = design.stretch()
    sizes = np.bincount(labels)
    return (np.cumsum(sizes) - sizes)[labels], sizes[labels]


class Blocks:
    """The circular block bootstrap: runs of whole windows, each from within one recording."""

    def __init__(self, design: Design, length: int | None) -> None:
        self.rows = design.rows()
        self.first, self.size = _runs(design)
        self.length = np.minimum(length or round(design.T ** (1 / 3)), self.size)

    def draw(self, generator: np.random.Generator) -> Sample:
        # Short runs give short blocks. Starting there more often keeps all rows equally likely.
        T, probability = len(self.rows), 1 / self.length
        starts = generator.choice(T, T, p=probability / probability.sum())
        ends = np.cumsum(self.length[starts])
        block = np.searchsorted(ends, np.arange(T), side="right")
        start = starts[block]
        within = np.arange(T) - (ends[block] - self.length[start])
        origin = self.first[start] + (start - self.first[start] + within) % self.size[start]
        return self.rows[origin], origin


class Residuals:
    """The residual bootstrap: the fitted process, driven by its own residuals in a new order."""

    def __init__(self, design: Design, graph: Graph) -> None:
        N, T, B = design.N, design.T, stack(graph.W, graph.A)
        # Each lag was centred on its own mean. The recursion needs all centred on that of lag 0.
        lags = design.mean.reshape(-1, N)
        self.shift = ((lags - lags[0]) / design.scale).ravel()
        rows = design.rows() + self.shift
        residual = rows[:, :N] - rows @ B.T
        mean = residual.mean(axis=0)
        # Fitting has made the residuals smaller than the noise.
        freedom = np.maximum(T - design.intercept - np.count_nonzero(B, axis=1), 1)
        noise = (residual - mean) * np.sqrt(T / freedom) + (mean if design.intercept else 0.0)
        total = np.linalg.inv(np.eye(N) - graph.W)
        self.shocks, self.transition = noise @ total, B[:, N:].T @ total
        age = (np.arange(T) - _runs(design)[0]) % _PIECE
        self.steps = np.split(np.argsort(age, kind="stable"), np.cumsum(np.bincount(age))[:-1])
        self.starts = rows[self.steps[0], N:]

    def draw(self, generator: np.random.Generator) -> Sample:
        T, N = self.shocks.shape
        origin, rows = generator.integers(T, size=T), np.empty((T, len(self.shift)))
        for age, now in enumerate(self.steps):
            past = rows[now - 1, :-N] if age else self.starts
            rows[now, N:] = past
            rows[now, :N] = past @ self.transition + self.shocks[origin[now]]
        rows -= self.shift
        return rows, origin
