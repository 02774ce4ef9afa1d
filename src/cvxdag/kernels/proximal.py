"""The primal step of the primal-dual method: every column problem, from its last solution."""

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.kernels.compiler import kernel, subroutine
from cvxdag.kernels.gram import GramLasso, row
from cvxdag.kernels.lasso import solve_lasso
from cvxdag.kernels.newton import shrink


@subroutine
def _coordinate_pass(p: GramLasso, j: int, b: Floats, g: Floats) -> int:
    """Minimise over each coefficient in turn, and return the number that are not zero."""
    l1, ridge, pull = row(p.l1, j), row(p.ridge, j), row(p.pull, j)
    lower, upper, w, count = row(p.lower, j), row(p.upper, j), p.weight[j], 0
    for i in range(len(b)):
        step = 1.0 / (w * p.spread[i] ** 2 + ridge[i])
        goal = b[i] - step * (w * g[i] + ridge[i] * b[i] - pull[i])
        new = shrink(goal, step * l1[i], lower[i], upper[i])
        if new != b[i]:
            change, source = new - b[i], p.gram[i]
            b[i] = new
            for m in range(len(g)):
                g[m] += change * source[m]
        count += new != 0.0
    return count


@kernel
def proximal_step(p: GramLasso, start: int, stop: int, B: Floats, slopes: Floats, most: int) -> int:
    """Lower the costs of the targets ``start:stop`` in B and `slopes` (N, D). Return the work.

    A column of at most `most` coefficients is solved exactly. A denser one gets three passes of
    coordinate descent, since Newton's step would cost the cube of their number.
    """
    (N, D), work = B.shape, 0
    allowed = np.ones(N, np.bool_)
    for j in range(start, stop):
        count = 0
        for i in range(D):
            count += B[j, i] != 0.0
        if count == 0 or count > most // 2:
            count = _coordinate_pass(p, j, B[j], slopes[j])
            work += D * (count + 10)
        if count <= most:
            work += abs(solve_lasso(p, j, allowed, B[j], slopes[j])[2])
        else:
            for _ in range(2):
                work += D * (_coordinate_pass(p, j, B[j], slopes[j]) + 10)
    return work
