"""Backward elimination of the coefficients that their standard errors do not support."""

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.kernels.compiler import as_int64, kernel


@kernel
def eliminate(
    G: Floats,
    start: int,
    stop: int,
    starts: Ints,
    regressors: Ints,
    values: Floats,
    threshold: Floats,
    variance: Floats,
    freedom: float,
    errors: Floats,
) -> None:
    """Drop entries of unpenalised fits until all that remain clear their `threshold`.

    Target j has the entries from ``starts[j]`` on. With n = `freedom` − k residual degrees of
    freedom, an entry has the standard error ``√(variance · (G_SS⁻¹)_ii / n)`` and the statistic
    ``n·log(1 + t²/n)``. The entry furthest below its threshold goes first, and the others and the
    variance are updated as least squares would. `errors` receives the standard errors of those
    that remain.
    """
    for j in range(start, stop):
        k = starts[j + 1] - starts[j]
        V, column, x, entry = np.empty((k, k)), np.empty(k), np.empty(k), np.empty(k, np.int64)
        # V grows into the inverse of the Gram block, by a row and a column at a time.
        for a in range(k):
            entry[a] = starts[j] + a
            source, own = G[regressors[entry[a]]], V[a]
            for c in range(a + 1):
                own[c] = source[regressors[entry[c]]]
            x[a], pivot = values[entry[a]], own[a]
            for c in range(a):
                total, other = 0.0, V[c]
                for m in range(a):
                    total += other[m] * own[m]
                column[c] = total
                pivot -= total * own[c]
            pivot, column[a] = max(pivot, 1e-13 * own[a] + 1e-300), -1.0
            for c in range(a + 1):
                V[a, c] = V[c, a] = 0.0
            for c in range(a + 1):
                goal, factor = V[c], column[c] / pivot
                for m in range(a + 1):
                    goal[m] += factor * column[m]
        noise = max(variance[j], 1e-16 * G[j, j])
        while True:
            n, worst, margin = max(freedom - k, 1.0), as_int64(-1), 0.0
            for a in range(k):
                # An entry whose sign has flipped since the fit counts as having no evidence.
                rise = x[a] ** 2 / abs(V[a, a]) if x[a] * values[entry[a]] > 0.0 else 0.0
                # The logarithm is slow, and this bound below it rules most entries out.
                if n * rise / (noise + rise) - threshold[entry[a]] < margin:
                    above = n * np.log1p(rise / noise) - threshold[entry[a]]
                    if above < margin:
                        worst, margin = a, above
            if worst < 0:
                break
            gone, pivot, k = x[worst], V[worst, worst], k - 1
            noise += gone**2 / abs(pivot)
            # The last entry takes the place of the one that goes.
            for a in range(k + 1):
                column[a], V[worst, a] = V[worst, a], V[k, a]
            x[worst], entry[worst], column[worst] = x[k], entry[k], column[k]
            for a in range(k):
                goal, factor = V[a], column[a] / pivot
                goal[worst] = goal[k]
                x[a] -= factor * gone
                for m in range(k):
                    goal[m] -= factor * column[m]
        for a in range(k):
            errors[entry[a]] = np.sqrt(noise * abs(V[a, a]) / n)
