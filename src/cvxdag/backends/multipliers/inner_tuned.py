"""The tuned inner solver: coordinate descent on cached working sets.

The inverse M = (sI − |W|)⁻¹ gives h and its gradient, and is held in single precision. After a
block J of targets has changed by Δ, ``M += (MΔ)·M_new[J]``, which is two matrix products where the
plain method inverts at every step. In a large graph even that is too much: there a block's rows are
brought up to date along the edges, just before they are needed, for as long as that converges fast.

Whichever of two linked series is visited first takes the edge between them, and gives it up only
slowly. So the first sweeps go part of the way, which lets both directions grow together, and the
later ones overshoot, which speeds up the choice between them.
"""

import numpy as np
from scipy import special
from scipy.linalg import blas

from cvxdag.backends.base import Step
from cvxdag.backends.multipliers.acyclicity import LogDet, log_det_factors
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.sparse import Sparse, nonzeros, table
from cvxdag.kernels.compiler import over_rows
from cvxdag.kernels.paths import TINY, relax
from cvxdag.kernels.sweep import WorkingSets, refresh, sweep
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.noise import objective_unit

# The targets between two updates of M, and the most regressors in a target's working set.
_BLOCK, _WORKING_SET = 64, 128
# A regressor needs a correlation that only this many of D reach by chance to enter a working set.
_BY_CHANCE = 200
# From this many series on, Gauss–Seidel finds the rows of M, to this error, in so many passes.
_RELAXED_FROM, _ERROR, _MOST_RELAXATIONS = 400, 3e-2, 12
_PASSES = 3
# The most regressors for which the Gram matrix is copied.
_MOST_COPIED = 6000
_OPENING_STEPS = (0.3, 0.5, 0.7, 1.0)
_FIRST_OVERSHOOT, _LATER_OVERSHOOT = 1.6, 1.3
_FIRST_SWEEPS, _LATER_SWEEPS = 20, 10
_REFRESH_EVERY = 4
# A sweep that gains less than this for each series, in log-likelihood, ends an inner solve.
_LEAST_GAIN = 2e-5


def _float32(matrix: np.ndarray) -> np.ndarray:
    """Round to single precision, without the tiny numbers whose products make arithmetic slow."""
    return np.where(np.abs(matrix) > TINY, matrix, 0).astype(np.float32, order="C", copy=False)


class TunedInner:
    """Step 1 of the multipliers for a separable formulation. `Mt` is M transposed."""

    def __init__(
        self, columns: LassoProblem, function: LogDet, sweeps: int | None, run: Run
    ) -> None:
        N, D = columns.N, columns.D
        self.columns, self.function, self.sweeps, self.run = columns, function, sweeps, run
        self.unit = objective_unit(columns)
        # Below the tolerance only chance edges form cycles. Their directions matter more with few
        # rows or few series, so the tolerance is then tighter.
        ease = min(columns.T / 5000, N / 50, 1.0)
        self.tolerance = 1e-4 * N * max(ease**2, 0.02)
        self.settled = _LEAST_GAIN * self.unit * N * max(ease, 0.25)
        self.bar = -special.ndtri(min(_BY_CHANCE / D, 0.5)) / np.sqrt(columns.T)
        # Choosing working sets is limited by memory traffic, which single precision halves.
        tame = np.abs(np.log10(columns.spread)).max() < 15
        halved = N >= _RELAXED_FROM and D <= _MOST_COPIED and tame
        self.rough = columns.gram.astype(np.float32) if halved else columns.arrays.gram
        self._start(relaxes=N >= _RELAXED_FROM)

    def _start(self, *, relaxes: bool) -> None:
        self.sets, self.done, self.inverted_in = _first_sets(self.columns), 0, -1
        self.relaxes = self.relaxed = relaxes
        if self.sets.counts.any():
            self._invert()
        else:
            self.h = self.highest = 0.0
            self.Mt = np.diag(np.full(self.columns.N, 1 / self.function.s, np.float32))

    def _entries(self, below: int) -> tuple[Ints, Ints, Floats]:
        """Return the target, regressor and value of each nonzero whose regressor is < `below`."""
        sets = self.sets
        held = (np.arange(sets.values.shape[1]) < sets.size[:, None]) & (sets.values != 0)
        held &= sets.members < below
        return nonzeros(held)[0], sets.members[held], sets.values[held]

    @property
    def iterate(self) -> Sparse:
        """The coefficients (N, D)."""
        N, D = self.columns.N, self.columns.D
        targets, regressors, values = self._entries(D)
        return table(targets, regressors, np.nan_to_num(values), (N, D))

    def _magnitudes(self) -> Floats:
        N, spread = self.columns.N, self.columns.spread
        (targets, causes, values), W = self._entries(N), np.zeros((N, N))
        W[causes, targets] = np.abs(values) * spread[causes] / spread[targets]
        return W

    def _invert(self) -> None:
        """Compute h and M afresh, in double precision."""
        self.h, slope = self.function.evaluate(self._magnitudes())
        self.Mt, self.highest = _float32(slope), self.h

    def _rows(self, block: slice) -> np.ndarray:
        """Return the rows of M for some targets, as columns."""
        if self.relaxed:
            panel, sets, s = np.array(self.Mt[:, block]), self.sets, float(self.function.s)
            # The dense update of M costs about N/100 passes, so that many are worth trying.
            errors = [np.inf]
            for done in range(1, max(_MOST_RELAXATIONS, len(panel) // 100)):
                before = panel.copy() if done % 3 == 0 else None
                errors.append(relax(sets.counts, sets.causes, sets.sizes, block.start, panel, s))
                if errors[-1] < _ERROR:
                    return panel
                if before is not None:
                    # Strong cycles leave one slow mode, which Aitken's extrapolation removes.
                    rate = np.float32(min(errors[-1] / errors[-2], 0.9))
                    np.maximum(panel + rate / (1 - rate) * (panel - before), 0, out=panel)
            # A fresh inverse is a better start. After two in a sweep, the dense update is cheaper.
            self.relaxed, self.inverted_in = self.inverted_in != self.done, self.done
            self._invert()
        return _float32(self.Mt[:, block])

    def _sweep(self, alpha: float, c: float, stretch: float) -> None:
        arrays, N = self.columns.arrays, self.columns.N
        for start in range(0, N, _BLOCK):
            block = slice(start, start + _BLOCK)
            panel = self._rows(block)
            if self.h == np.inf:
                return
            change = np.zeros(panel.shape[::-1], np.float32)
            faint = 1e-4 / self.function.s if self.relaxed else float(TINY)
            self.h = sweep(
                arrays, self.sets, start, panel, change, self.h, alpha, c, _PASSES, stretch, faint
            )
            if self.relaxed or N <= _BLOCK:
                self.Mt[:, block] = panel
            else:
                # BLAS sees these arrays transposed, and so updates M in place.
                reach = blas.sgemm(1.0, self.Mt.T, _float32(change).T)
                blas.sgemm(1.0, reach, _float32(panel).T, beta=1.0, c=self.Mt.T, overwrite_c=True)
            if self.run.stopped:
                return
        self.highest = max(self.highest, self.h)

    def _refresh(self, price: float) -> None:
        arrays, sets, Mt = self.columns.arrays, self.sets, self.Mt
        over_rows(
            lambda a, b: refresh(arrays, sets, a, b, self.rough, Mt, price, self.bar), len(Mt)
        )

    def minimise(self, alpha: float, c: float) -> Step:
        first, last = self.done == 0, np.inf
        for _ in range(self.sweeps or (_FIRST_SWEEPS if first else _LATER_SWEEPS)):
            if self.run.stopped or self.h == np.inf:
                break
            opening = self.done < len(_OPENING_STEPS)
            if opening or self.done % _REFRESH_EVERY == 0:
                self._refresh(float(alpha + c * self.h))
            stretch = _FIRST_OVERSHOOT if first else _LATER_OVERSHOOT
            self._sweep(float(alpha), float(c), _OPENING_STEPS[self.done] if opening else stretch)
            self.done += 1
            value = self.sets.costs.sum() + alpha * self.h + c / 2 * self.h**2
            if not opening and last - value < self.settled:
                break
            last = value
        if not self.relaxed:
            self._invert()
            self.relaxed = self.relaxes
        elif self.h < _ERROR * self.highest:
            # The running h errs by a small share of the highest value that it has had.
            self.h = self.highest = log_det_factors(self._magnitudes(), self.function.s)[0]
        if self.h == np.inf and self.relaxes:
            # Inexact rows of M let W leave the domain of h, so start again with exact ones.
            self._start(relaxes=False)
            return self.minimise(alpha, c)
        return Step(self.h, alpha, c, float(self.sets.costs.sum()))


def _first_sets(columns: LassoProblem) -> WorkingSets:
    """Return working sets that hold the required coefficients, each at its bound."""
    N, D, spread = columns.N, columns.D, columns.spread
    least = np.clip(0.0, columns.lower, columns.upper)
    size = np.broadcast_to(np.count_nonzero(least, axis=1), N).astype(np.int64)
    most = min(D, max(_WORKING_SET, size.max() + _WORKING_SET // 2))
    sets = WorkingSets(
        size=size,
        members=np.zeros((N, most), dtype=np.int64),
        values=np.zeros((N, most)),
        blocks=np.empty((N, most, most)),
        slopes=np.zeros((N, most)),
        noise=spread[:N].copy() if columns.likelihood else np.ones(N),
        costs=np.zeros(N),
        counts=np.zeros(N, dtype=np.int64),
        causes=np.zeros((N, most + 3), dtype=np.int64),
        sizes=np.zeros((N, most + 3), dtype=np.float32),
    )
    for j in np.flatnonzero(size):
        used = np.flatnonzero(b := least[j % len(least)])
        sets.members[j, : len(used)], sets.values[j, : len(used)] = used, b[used]
        causes = used[used < N]
        sets.counts[j], sets.causes[j, : len(causes)] = len(causes), causes
        sets.sizes[j, : len(causes)] = np.abs(b[causes]) * spread[causes] / spread[j]
    return sets
