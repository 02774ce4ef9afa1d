"""A graph's residuals on the first rows of the data, and when a correlation counts as evidence.

Each critical value has Bonferroni's correction for its number of tests.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.caching import cached_property
from cvxdag.core.dag import series_and_lag, stack
from cvxdag.core.sparse import Sparse, table_of
from cvxdag.data import Design
from cvxdag.data.blocks import History, window_ends
from cvxdag.data.panel import centre_within
from cvxdag.graph.graph import Graph

# A quick check reads the first number of windows, and a thorough one the second.
FEW_WINDOWS, MANY_WINDOWS = 1000, 5000
MIN_WINDOWS = 30
# A residual with less than this share of its series' variance is rounding error.
EXACT_SHARE = 1e-10
_HEAD_ROWS, _HEAD_CELLS, _WINDOW_CELLS = 20_000, 5_000_000, 2_000_000
# The probability that one check raises a false alarm on data that meet its assumptions.
LEVEL = 1e-4


def first_rows(design: Design) -> History:
    """Read the start of the data. The checks share one reading through `Design.remembered`."""
    return History.of(design.dataset.blocks, min(_HEAD_ROWS, _HEAD_CELLS // design.N))


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals of a graph in the first n complete windows.

    Attributes
    ----------
    values : (n, N) array
        The centred residuals.
    std : (N,) array
        Their standard deviations.
    exact : (N,) mask
        The series whose residual is only rounding error.
    steps : (n,) array
        The time steps since the window before, or infinity at the start of a recording.
    lagged : list of (n, N) arrays
        The series at the lags 0 to P, in the units of the fit.
    leak : float
        The negative correlation that removing a short recording's level gives any two of its rows.
    """

    values: Floats
    std: Floats
    exact: Mask
    steps: Floats
    lagged: list[Floats]
    graph: Graph
    leak: float = 0.0

    @classmethod
    def of(cls, design: Design, graph: Graph, most: int) -> "Residuals | None":
        """Compute them in at most `most` windows. Return None if the data have too few."""
        if design.T < MIN_WINDOWS:
            return None
        N = design.N
        lagged, steps = _windows(design, min(most, max(_WINDOW_CELLS // design.D, FEW_WINDOWS)))
        values = lagged[0].copy()
        for series, weights in zip(lagged, [graph.W, *graph.A], strict=True):
            # A sparse product is the faster one only in a large graph.
            values -= series @ (table_of(weights.T).T if N > 100 else weights)
        values -= values.mean(axis=0)
        starts, leak = np.union1d([0], np.flatnonzero(np.isinf(steps))), 0.0
        if design._short_levels:
            centre_within(values, np.diff(starts, append=len(values)))
            leak = len(starts) / max(len(values) - len(starts), 1)
        variance = np.einsum("tj,tj->j", values, values) / len(values)
        exact = variance <= EXACT_SHARE * np.diag(design.gram)[:N]
        return cls(values, np.sqrt(variance), exact, steps, lagged, graph, leak)

    @cached_property
    def B(self) -> Sparse:
        """The graph's coefficients (N, D)."""
        return table_of(stack(self.graph.W, self.graph.A, copy=False))

    def regressors(self, indices: Ints) -> Floats:
        """Return some of the D regressors, centred, as (n, k)."""
        series, lags = series_and_lag(indices, len(self.std))
        chosen = np.empty((len(indices), len(self.values)))
        for lag, values in enumerate(self.lagged):
            chosen[lags == lag] = values.T[series[lags == lag]]
        return (chosen - chosen.mean(axis=1, keepdims=True)).T


def causes_of(B: Sparse, target: int) -> Ints:
    """Return the regressors that a target uses."""
    return B.indices[B.indptr[target] : B.indptr[target + 1]]


def _complete_windows(design: Design) -> Ints:
    return np.flatnonzero(window_ends(design.remembered(first_rows), design.P))


def _windows(design: Design, most: int) -> tuple[list[Floats], Floats]:
    """Return the `lagged` and the `steps` of `Residuals`."""
    head, P = design.remembered(first_rows), design.P
    ends = design.remembered(_complete_windows)[: min(most, design.T)]
    if len(ends) < MIN_WINDOWS:
        # The complete windows lie beyond the first rows. Their times are unknown here.
        rows = design.rows(most)
        return np.hsplit(rows, P + 1), np.ones(len(rows))
    same_recording = np.diff(head.recording[ends], prepend=-1) == 0
    steps = np.where(same_recording, np.diff(head.step[ends], prepend=0), np.inf)
    if design.has_hidden:
        # Only the design can remove the hidden causes from the windows.
        return np.hsplit(design.rows(len(ends)), P + 1), steps
    scaled = head.values[: ends[-1] + 1] - design.mean[: design.N]
    if design.standardize:
        scaled /= design.scale
    if len(scaled) == len(ends) + P:
        # No window is missing, so views will do.
        return [scaled[P - lag : len(scaled) - lag] for lag in range(P + 1)], steps
    return [scaled[ends - lag] for lag in range(P + 1)], steps


def critical_z(tests: int, level: float = LEVEL) -> float:
    """Return the value that the largest of some standard normals exceeds at `level`."""
    return float(-special.ndtri(level / max(tests, 1)))


def critical_correlation(rows: float, tests: int, level: float = LEVEL) -> float:
    """Return a bound that the largest of some chance correlations exceeds at most at `level`."""
    return float(np.sqrt(-np.expm1(-2 * np.log(tests / level) / max(rows - 2, 1))))
