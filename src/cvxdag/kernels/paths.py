"""Rows of M = (sI − |W|)⁻¹ by Gauss–Seidel, at the cost of the edges and not of N² for each.

M[j, i] sums the weights of all paths from j to i. Split by their last edge, that is

    s · M[j, i] = [i = j] + Σ_p M[j, p] · |W[p, i]|.
"""

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.kernels.compiler import kernel

# Products of smaller numbers would leave the range in which single precision is fast.
TINY = np.float32(1e-12)


@kernel
def relax(counts: Ints, causes: Ints, sizes: Floats, first: int, panel: Floats, s: float) -> float:
    """Pass once over `panel` (N, n), the rows of M from `first` on, and estimate their error.

    That is how far they moved, as a share of their sum. A large sum means that paths fade slowly,
    and then a small move leaves more to go. Series i has ``counts[i]`` instantaneous `causes`
    (N, K), whose magnitudes are `sizes` (N, K).
    """
    N, n = panel.shape
    total, share, moved, mass = np.empty(n, np.float32), np.float32(1.0 / s), 0.0, 0.0
    for i in range(N):
        for r in range(n):
            total[r] = 1.0 if first + r == i else 0.0
        # Four at a time quarter the traffic on the total. The lists are padded with zeros.
        for a in range(0, counts[i], 4):
            p, q, u, v = causes[i, a], causes[i, a + 1], causes[i, a + 2], causes[i, a + 3]
            w, x, y, z = sizes[i, a], sizes[i, a + 1], sizes[i, a + 2], sizes[i, a + 3]
            for r in range(n):
                total[r] += w * panel[p, r] + x * panel[q, r] + y * panel[u, r] + z * panel[v, r]
        change = size = np.float32(0.0)
        for r in range(n):
            new = total[r] * share if total[r] > TINY else np.float32(0.0)
            change += abs(new - panel[i, r])
            size += new
            panel[i, r] = new
        moved, mass = moved + float(change), mass + float(size)
    return moved / mass * max(1.0, s * mass / n / 10)
