"""Backward elimination of the coefficients that their standard errors do not support."""

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.kernels.compiler import kernel, subroutine, whole


@subroutine
def _pivot(V: Floats, a: int, column: Floats) -> None:
    """Sweep the symmetric matrix V on entry a. Sweeping every entry turns H into −H⁻¹."""
    pivot = V[a, a]
    for m in range(len(V)):
        column[m] = V[a, m]
    for i in range(len(V)):
        goal, factor = V[i], column[i] / pivot
        for m in range(len(V)):
            goal[m] -= factor * column[m]
    for m in range(len(V)):
        V[a, m] = V[m, a] = column[m] / pivot
    V[a, a] = -1.0 / pivot


@kernel
def eliminate(
    G: Floats,
    start: int,
    stop: int,
    B: Floats,
    fixed: Mask,
    variance: Floats,
    freedom: float,
    threshold: Floats,
    errors: Floats,
) -> None:
    """Zero entries of the unpenalised fits B (N, D) until all that remain clear their threshold.

    With n = `freedom` − k residual degrees of freedom, an entry has the standard error
    ``√(variance · (G_SS⁻¹)_ii / n)`` and the statistic ``n·log(1 + t²/n)``. The entry furthest
    below its `threshold` (D,) goes first, and the others and the variance are updated as least
    squares would. `fixed` (N, D) entries stay. `errors` (N, D) receives the standard errors.
    """
    D = B.shape[1]
    index = np.empty(D, np.int64)
    for j in range(start, stop):
        b, k = B[j], 0
        for i in range(D):
            errors[j, i] = 0.0
            if b[i] != 0.0:
                index[k] = i
                k += 1
        V, column, x = np.empty((k, k)), np.empty(k), np.empty(k)
        for a in range(k):
            x[a] = b[index[a]]
            for c in range(k):
                V[a, c] = G[index[a], index[c]]
        for a in range(k):
            V[a, a] = max(V[a, a], 1e-13 * G[index[a], index[a]] + 1e-300)
            _pivot(V, a, column)
        left, noise = k, max(variance[j], 1e-16 * G[j, j])
        while True:
            n, worst, margin = max(freedom - left, 1.0), whole(-1), 0.0
            for a in range(k):
                i = index[a]
                if b[i] != 0.0 and not fixed[j, i]:
                    # An entry that has changed sign has lost whatever support it had.
                    rise = x[a] ** 2 / abs(V[a, a]) if x[a] * b[i] > 0.0 else 0.0
                    above = n * np.log1p(rise / noise) - threshold[i]
                    if above < margin:
                        worst, margin = a, above
            if worst < 0:
                break
            gone, pivot = x[worst], V[worst, worst]
            noise += gone**2 / abs(pivot)
            for a in range(k):
                x[a] -= V[worst, a] / pivot * gone
            _pivot(V, worst, column)
            for a in range(k):
                V[worst, a] = V[a, worst] = 0.0
            b[index[worst]], left = 0.0, left - 1
        for a in range(k):
            if b[index[a]] != 0.0:
                errors[j, index[a]] = np.sqrt(noise * abs(V[a, a]) / n)
