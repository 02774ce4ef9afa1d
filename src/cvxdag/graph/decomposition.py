"""Splitting a series, or the error of its forecast, among the shocks of all the series.

Let Ψ_s[i, j] be the response of series j, s steps after a unit shock to series i. Then series j at
step t is a baseline plus ``Σ_i Σ_s noise[t − s, i] Ψ_s[i, j]``. The columns of Ψ obey
``(I − W) Ψ_s = Σ_p A_p Ψ_{s−p}``, so one series' column is found without the others.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import splu

from cvxdag.core.arrays import Floats, row_chunks
from cvxdag.core.dag import topological_order
from cvxdag.core.memory import require_memory
from cvxdag.graph.process import Process, sparse_if_faster

# A response has died away when it is this share of its peak, which is below rounding error.
_NEGLIGIBLE = 1e-18


def _responses(process: Process, effects: Sequence[int]) -> Iterator[Floats]:
    """Yield ``Ψ_s[:, effects]`` in the graph's units, for s = 0, 1, ..., until it has died away."""
    N, order = len(process.W), topological_order(process.W)
    # The series are put in causal order, so without pivoting the factor has no fill.
    triangle = sparse.eye_array(N) - sparse.csr_array(process.W)[order][:, order]
    factor = splu(triangle.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)
    lagged = [sparse_if_faster(matrix) for matrix in process.A]
    recent: deque[Floats] = deque(maxlen=len(lagged))
    pushes, peak = np.zeros((2, N, len(effects)))
    pushes[effects, range(len(effects))] = 1.0
    while True:
        response = np.empty_like(pushes)
        response[order] = factor.solve(pushes[order])
        yield response
        recent.appendleft(response)
        peak = np.maximum(peak, np.abs(response))
        if all((np.abs(past) < _NEGLIGIBLE * peak + 1e-300).all() for past in recent):
            return
        pushes = np.sum([matrix @ past for matrix, past in zip(lagged, recent, strict=False)], 0)


@np.errstate(over="ignore", invalid="ignore")
def shares(process: Process, steps: int, effects: Sequence[int]) -> Floats:
    """Return each shock's share (N, effects) of the error variance of a forecast `steps` ahead."""
    size = 8 * (2 * len(process.A) + 6) * len(process.W) * len(effects)
    require_memory(size, "The table of variance shares", "Fit fewer series or lags.")
    variances = np.zeros((len(process.W), len(effects)))
    for response in islice(_responses(process, effects), steps):
        variances += (process.noise[:, None] * response) ** 2
        if not np.isfinite(variances.sum()):
            raise ValueError(
                "the variances overflow: the process is unstable (spectral radius "
                f"{process.spectral_radius:.4g}), so ask for fewer steps"
            )
    # A series with no error at all keeps the whole of it.
    variances[effects, range(len(effects))] += variances.sum(axis=0) == 0
    return variances / variances.sum(axis=0)


class Decomposition:
    """The parts that all the series' shocks bring to one series, `effect`."""

    def __init__(self, process: Process, effect: int) -> None:
        self.process, self.effect = process, effect
        self._coming, self._known = _responses(process, [effect]), list[Floats]()

    def _first_responses(self, steps: int) -> Floats:
        """Return the responses (steps or fewer, N) to unit shocks, in the series' units."""
        self._known += islice(self._coming, max(0, steps - len(self._known)))
        responses = np.array(self._known[:steps])[..., 0]
        responses *= self.process.scale[self.effect] / self.process.scale
        return responses

    @np.errstate(over="ignore", invalid="ignore")
    def fill(self, parts: Floats, rows: Floats) -> None:
        """Write the parts (n, N + 1), with the baseline last, of complete `rows` (P + n, N)."""
        process, n = self.process, len(parts)
        shocks, responses = process.residuals(rows), self._first_responses(n)
        # The convolution is padded, so that its end does not wrap around to its start.
        length = fft.next_fast_len(n + len(responses) - 1, real=True)
        reaching, parts[:] = np.flatnonzero(responses.any(axis=0)), 0.0
        for chunk in row_chunks(len(reaching), length):
            causes = reaching[chunk]
            spectrum = fft.rfft(shocks[:, causes], length, axis=0)
            spectrum *= fft.rfft(responses[:, causes], length, axis=0)
            parts[:, causes] = fft.irfft(spectrum, length, axis=0)[:n]
        values = rows[len(process.A) :, self.effect]
        parts[:, -1] = values - parts.sum(axis=1)
        # Parts a million times the size of their sum have lost its digits, and mean nothing.
        size = np.ptp(values) + process.noise[self.effect] * process.scale[self.effect]
        largest = np.maximum(parts[:, :-1].max(), -parts[:, :-1].min())
        if not largest <= 1e6 * size and process.spectral_radius > 1:
            raise ValueError(
                f"the process is unstable (spectral radius {process.spectral_radius:.4g}), so over "
                f"{n:,} rows the parts grow without bound and cancel. Pass fewer rows, or fit the "
                "differences of the series"
            )
