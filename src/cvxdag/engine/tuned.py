"""The tuned inner solver: coordinate descent on cached working sets.

The inverse M = (sI − |W|)⁻¹ gives h and its gradient. After a block J of effects has changed by Δ,
``M += (MΔ)·M_new[J]``, which is two matrix products where the plain method inverts at every step.
"""

import numpy as np
from scipy.linalg import blas

from cvxdag.acyclicity import LogDet
from cvxdag.columns import Columns
from cvxdag.kernels.compiler import over_rows
from cvxdag.kernels.sweep import WorkingSets, refresh, sweep
from cvxdag.noise import objective_unit
from cvxdag.run import Run
from cvxdag.solution import Step

_BLOCK = 64
_WORKING_SET = 128
_PASSES = 8
_REFRESH = 3
_FIRST, _LATER = 30, 10
_SETTLED = 2e-5


class TunedInner:
    """Step 1 of the multipliers for a separable formulation. `B` (N, D) is the iterate."""

    def __init__(self, columns: Columns, function: LogDet, sweeps: int | None, run: Run) -> None:
        N, D = columns.N, columns.D
        self.columns, self.function, self.sweeps, self.run = columns, function, sweeps, run
        self.unit = objective_unit(columns)
        self.tolerance = 1e-4
        self.B = np.clip(np.zeros((N, D)), columns.lower, columns.upper)
        most = min(D, _WORKING_SET)
        self.sets = WorkingSets(
            size=np.zeros(N, dtype=np.int64),
            index=np.zeros((N, most), dtype=np.int64),
            blocks=np.zeros((N, most, most)),
            slopes=np.zeros((N, most)),
            noise=columns.spread[:N].copy() if columns.likelihood else np.ones(N),
            costs=np.zeros(N),
        )
        self.started = False
        self._invert()

    def _invert(self) -> None:
        """Compute h and M afresh, which clears the rounding that updates have gathered."""
        spread = self.columns.spread[: self.columns.N]
        self.h, slope = self.function.evaluate(
            np.abs(self.B[:, : len(spread)].T) * spread[:, None] / spread
        )
        self.M = np.ascontiguousarray(slope.T)

    def _sweep(self, alpha: float, c: float) -> None:
        arrays, N = self.columns.arrays, self.columns.N
        for start in range(0, N, _BLOCK):
            rows = self.M[start : start + _BLOCK].copy()
            change = np.zeros_like(rows)
            self.h = sweep(
                arrays, self.sets, start, self.B, rows, change, self.h, alpha, c, _PASSES
            )
            if N <= _BLOCK:
                self.M = rows
                return
            # BLAS sees these arrays transposed, and so updates M in place.
            reach = blas.dgemm(1.0, change.T, self.M.T, trans_a=True)
            blas.dgemm(1.0, rows.T, reach, beta=1.0, c=self.M.T, overwrite_c=True)
            if self.run.stopped:
                return

    def _refresh(self, price: float) -> None:
        arrays = self.columns.arrays
        over_rows(lambda a, b: refresh(arrays, self.sets, a, b, self.B, self.M, price), len(self.B))

    def minimise(self, alpha: float, c: float) -> Step:
        first, self.started, last = not self.started, True, np.inf
        for count in range(self.sweeps or (_FIRST if first else _LATER)):
            if self.run.stopped:
                break
            if count % _REFRESH == 0 or (first and count < _REFRESH):
                self._refresh(alpha + c * self.h)
            self._sweep(float(alpha), float(c))
            value = self.sets.costs.sum() + alpha * self.h + c / 2 * self.h**2
            if last - value < _SETTLED * self.unit * len(self.B) and (
                count >= _REFRESH or not first
            ):
                break
            last = value
        self._invert()
        return Step(self.h, alpha, c, float(self.sets.costs.sum()))
