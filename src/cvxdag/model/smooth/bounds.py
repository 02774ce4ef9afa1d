"""A lower bound on the smooth score of one target from any point, in plain NumPy.

Let g be the gradient at the point, and let each cell t have a curvature of at least h_t within a
distance r_t of its fitted value. With ``H = Zᵀ diag(h) Z + diag(ridge)``, for every step d and
every q with ``|z_t·q| ≤ r_t``, the smooth part of the cost rises by at least

    (g + Hq)·d − qᵀHq/2.

This is the dual point of the cells' slopes, moved by q. Take the q that cancels, exactly, whatever
slope the penalties and bounds leave on the coefficients that are free or nearly so. No step then
gains, so the least cost is at most ``qᵀHq/2`` below the point's. That q is never computed: a
Cholesky factor shows that ``qᵀHq/2 ≤ gap``, for a gap that was chosen beforehand. It follows that
``|z_t·q| ≤ √(2·gap/h_t)``, which is the r_t that h_t is found for, and that the slope of any other
coefficient i moves by at most ``√(2·gap·H_ii)``, which its penalty or bound must have to spare.

Values and slopes are taken at their worst within rounding. Where no gap can be shown, as at a poor
point or with free regressors that are collinear, the bound is −inf.
"""

import numpy as np
from scipy.linalg import lapack

from cvxdag.core.arrays import Floats
from cvxdag.kernels.cells import HUBER, POSITIVE_SQUARE
from cvxdag.kernels.smooth_bound import GAP_SHARES
from cvxdag.model.smooth.score import CellScore, loss


@np.errstate(all="ignore")
def smooth_bound(
    score: CellScore, j: int, x: Floats, table: Floats, constant: float, rounding: float
) -> float:
    """Bound target j from a feasible x (D + 1,), with a `table` as from `cells.entries`."""
    Z, linear, (l1, ridge, pull, lower, upper) = score.regressors, score.linear[j], table
    v, size = x @ Z, np.abs(x) @ (magnitudes := np.abs(Z)) + magnitudes[j] + abs(score.origin[j])
    penalty = (ridge / 2 * x) @ x + l1 @ np.abs(x)
    cost, scale = constant + penalty - pull @ x + linear @ v, penalty + np.abs(pull * x).sum()
    slopes, errors = linear, rounding * np.abs(linear)
    doubt, curved = rounding * abs(constant) + errors @ size, []
    for k in score.losses(j):
        function, weight, rate = score.function[k], score.weight[k], score.rate[k]
        argument = score.shift[k] + rate * v
        value, slope, bend = loss(function, score.threshold[k], argument)
        blur = rounding * (np.abs(score.shift[k]) + np.abs(rate) * size)
        room: Floats | float
        most: Floats | float
        if function <= POSITIVE_SQUARE:
            most, room = 2.0, score.threshold[k] - abs(argument) if function == HUBER else argument
        elif blur.max() < 0.5:
            # The curvature of exp and of the logistic function at most doubles within log 2.
            most, room = 2.0 * bend, 0.69
        else:
            return -np.inf
        cost, scale = cost + weight @ value, scale + weight @ value
        doubt += weight @ ((np.abs(slope) + most * blur) * blur)
        slopes = slopes + weight * rate * slope
        errors = errors + weight * np.abs(rate) * (most * blur + rounding * np.abs(slope))
        curved.append((weight * bend / 2, rate, room / 1.01 - blur))
    doubt += rounding * scale
    gradient = Z @ slopes + ridge * x - pull
    error = magnitudes @ errors + rounding * (ridge * np.abs(x) + np.abs(pull) + l1)
    if not np.isfinite([cost, doubt, *gradient, *error]).all():
        return -np.inf
    up = np.where(x < upper, -gradient - np.where(x >= 0, l1, -l1), -np.inf)
    down = np.where(x > lower, gradient - np.where(x <= 0, l1, -l1), -np.inf)
    rates = np.maximum(up, down) + error
    for share in GAP_SHARES:
        gap = max(share * scale, doubt)
        bends = sum(np.where(np.sqrt(2 * gap / h) < far, h * a**2, 0.0) for h, a, far in curved)
        weighted = Z * bends
        diagonal = np.einsum("it,it->i", weighted, Z) + ridge
        free = rates + 1.01 * np.sqrt(2 * gap * diagonal) > 0
        need = np.sum(np.maximum(rates[free], 0.0) ** 2 / diagonal[free])
        margin, H = 1.01 * need / (2 * gap) + 2 * free.sum() * rounding, weighted[free] @ Z[free].T
        np.fill_diagonal(H, (1 - margin) * diagonal[free])
        if not free.any() or (margin < 1 and not lapack.dpotrf(H)[1]):
            return float(cost - doubt - gap)
    return -np.inf
