"""The tuned inner solver: coordinate descent on cached working sets.

The inverse M = (sI − |W|)⁻¹ gives h and its gradient. After a block J of targets has changed by Δ,
``M += (MΔ)·M_new[J]``, which is two matrix products where the plain method inverts at every step.
M is held in single precision, and computed afresh in double for each outer iteration.

Whichever of two linked series is visited first takes the edge between them, and gives it up only
slowly. So the first sweeps go part of the way, which lets both directions grow together, and the
later ones overshoot, which speeds up the choice between them.
"""

import numpy as np
from scipy.linalg import blas

from cvxdag.backends.base import Step
from cvxdag.backends.multipliers.acyclicity import LogDet
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats
from cvxdag.kernels.compiler import over_rows
from cvxdag.kernels.sweep import WorkingSets, refresh, sweep
from cvxdag.model.noise import objective_unit
from cvxdag.model.separable import Columns

_BLOCK = 64
_WORKING_SET = 128
_PASSES = 3
_OPENING = (0.3, 0.5, 0.7, 1.0)
_FIRST_STRETCH, _LATER_STRETCH = 1.6, 1.3
_FIRST_SWEEPS, _LATER_SWEEPS = 20, 10
_REFRESH = 4
# A sweep that gains less than this for each series, in log-likelihood, ends an inner solve.
_SETTLED = 2e-5


def _single(matrix: Floats) -> np.ndarray:
    """Round to single precision, without the tiny numbers whose products make arithmetic slow."""
    rounded = matrix.astype(np.float32, order="C")
    rounded *= np.abs(rounded) > 1e-12
    return rounded


class TunedInner:
    """Step 1 of the multipliers for a separable formulation. `B` (N, D) is the iterate."""

    def __init__(self, columns: Columns, function: LogDet, sweeps: int | None, run: Run) -> None:
        N, D = columns.N, columns.D
        self.columns, self.function, self.sweeps, self.run = columns, function, sweeps, run
        self.unit = objective_unit(columns)
        # What is left of h by then is chance edges, and their order matters most in short series.
        ease = min(columns.T / 5000, N / 50, 1.0)
        self.tolerance = 1e-4 * N * max(ease**2, 0.02)
        self.settled = _SETTLED * self.unit * N * max(ease, 0.25)
        self.B = np.clip(np.zeros((N, D)), columns.lower, columns.upper)
        most = min(D, _WORKING_SET)
        self.sets = WorkingSets(
            size=np.zeros(N, dtype=np.int64),
            members=np.zeros((N, most), dtype=np.int64),
            blocks=np.empty((N, most, most)),
            slopes=np.zeros((N, most)),
            noise=columns.spread[:N].copy() if columns.likelihood else np.ones(N),
            costs=np.zeros(N),
        )
        self.done = 0
        self._invert()

    def _invert(self) -> None:
        spread = self.columns.spread[: self.columns.N]
        self.h, slope = self.function.evaluate(
            np.abs(self.B[:, : len(spread)].T) * spread[:, None] / spread
        )
        self.M = _single(slope.T)

    def _sweep(self, alpha: float, c: float, stretch: float) -> None:
        arrays, N = self.columns.arrays, self.columns.N
        for start in range(0, N, _BLOCK):
            rows = self.M[start : start + _BLOCK].astype(np.float64)
            change = np.zeros_like(rows)
            self.h = sweep(
                arrays, self.sets, start, self.B, rows, change, self.h, alpha, c, _PASSES, stretch
            )
            if N <= _BLOCK:
                self.M = _single(rows)
                return
            # BLAS sees these arrays transposed, and so updates M in place.
            reach = blas.sgemm(1.0, _single(change).T, self.M.T, trans_a=True)
            blas.sgemm(1.0, _single(rows).T, reach, beta=1.0, c=self.M.T, overwrite_c=True)
            if self.run.stopped:
                return

    def _refresh(self, price: float) -> None:
        arrays = self.columns.arrays
        over_rows(lambda a, b: refresh(arrays, self.sets, a, b, self.B, self.M, price), len(self.B))

    def minimise(self, alpha: float, c: float) -> Step:
        first, last = self.done == 0, np.inf
        for _ in range(self.sweeps or (_FIRST_SWEEPS if first else _LATER_SWEEPS)):
            if self.run.stopped:
                break
            opening = self.done < len(_OPENING)
            if opening or self.done % _REFRESH == 0:
                self._refresh(float(alpha + c * self.h))
            stretch = _FIRST_STRETCH if first else _LATER_STRETCH
            self._sweep(float(alpha), float(c), _OPENING[self.done] if opening else stretch)
            self.done += 1
            value = self.sets.costs.sum() + alpha * self.h + c / 2 * self.h**2
            if not opening and last - value < self.settled:
                break
            last = value
        self._invert()
        return Step(self.h, alpha, c, float(self.sets.costs.sum()))
