"""Lower bounds on one target's lasso, as regressors are dropped from it one at a time.

With V the inverse of the Gram block of the regressors that are left, dropping regressor i adds
``b_i² / 2V_ii`` to the fit and changes V by rank one. Signs, bounds and the L1 penalty enter as
multipliers ν, which tilt the quadratic. Any ν gives a valid bound, so they need not converge.

The *fit* is ``q(b) + t·l(b)`` of `cvxdag.kernels.lasso`. Under a likelihood, t is a noise level
that the best one cannot be below, and the cost is then at least a rising function of the fit.
"""

from typing import NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.kernels.compiler import as_int64, inlined, subroutine
from cvxdag.kernels.gram import GramLasso, row
from cvxdag.kernels.newton import shrink

DROPPED, OPEN, KEPT = 0, 1, 2
# V is computed afresh once updates have shrunk a diagonal entry by this factor. Until then their
# rounding stays under the share of the fit that is taken off it.
_CANCELLATION, _ALLOWANCE = 1e4, 1e-10


class Fits(NamedTuple):
    """A stack of fits, in which each level has fewer regressors than the one before.

    A level has `size` `members`, their V as `inverse`, and a bound on the `fit`. Its `vectors`
    (4, D) are the coefficients, ν, the conjugate of each penalty at ν, and V's diagonal when fresh.
    With K recordings, a step down takes K levels, one for each.
    """

    size: Ints
    members: Ints
    inverse: Floats
    vectors: Floats
    fit: Floats


@subroutine
def fit_afresh(p: GramLasso, G: Floats, j: int, status: np.ndarray, fits: Fits, level: int) -> int:
    """Fit all that is not dropped, kept ones first. Return one that the earlier ones fix, or −1.

    The diagonal of the Gram matrix is first lowered by all that rounding could have added to it.
    That matrix is G, and not the one in `p`. The last level serves as scratch space.
    """
    members, V, vectors = fits.members[level], fits.inverse[level], fits.vectors[level]
    L, y = fits.inverse[len(fits.fit) - 1], fits.vectors[len(fits.fit) - 1, 0]
    ridge, pull, w, k = row(p.ridge, j), row(p.pull, j), p.weight[j], as_int64(0)
    for wanted in (KEPT, OPEN):
        for i in range(len(status)):
            if status[i] == wanted:
                members[k] = i
                k += 1
    fits.size[level], fits.fit[level], slack = k, -np.inf, 2.0 * (k + 1) * p.rounding
    fit = 0.5 * w * (1.0 - slack) * G[j, j] + p.constant[j] - slack * abs(p.constant[j])
    for a in range(k):
        i = members[a]
        own = (1.0 - slack) * (w * G[i, i] + ridge[i])
        pivot, y[a] = own, w * G[i, j] + pull[i]
        for c in range(a):
            total = w * G[i, members[c]]
            for m in range(c):
                total -= L[a, m] * L[c, m]
            L[a, c] = total / L[c, c]
            pivot -= L[a, c] ** 2
            y[a] -= L[a, c] * y[c]
        if not pivot > 1e-12 * own:
            return i
        L[a, a] = np.sqrt(pivot)
        y[a] /= L[a, a]
        fit -= 0.5 * y[a] ** 2
    # The upper triangle of V first holds the transposed inverse of the Cholesky factor L.
    for a in range(k):
        vectors[0, a] = vectors[1, a] = vectors[2, a] = 0.0
        for c in range(a, k):
            total = 1.0 if c == a else 0.0
            for m in range(a, c):
                total -= L[c, m] * V[a, m]
            V[a, c] = total / L[c, c]
            vectors[0, a] += V[a, c] * y[c]
    for a in range(k):
        for c in range(a, k):
            total = 0.0
            for m in range(c, k):
                total += V[a, m] * V[c, m]
            V[a, c] = V[c, a] = total
        vectors[3, a] = V[a, a]
    fits.fit[level] = fit
    return -1


@inlined
def drop_cost(fits: Fits, level: int, place: int) -> float:
    """Return the least that the fit rises by without the member at a place."""
    b, conjugate = fits.vectors[level, 0, place], fits.vectors[level, 2, place]
    return 0.5 * b * b / fits.inverse[level, place, place] + conjugate


@inlined
def drop(
    fits: Fits, level: int, goal: int, place: int, status: np.ndarray, plain: Mask, stay: Ints
) -> bool:
    """Fill the level `goal`, without the member at a place. Tell whether it is accurate enough.

    A kept regressor that is `plain`, with no bound and no L1 penalty, needs no row any more.
    """
    V, old, U, new = (
        fits.inverse[level],
        fits.vectors[level],
        fits.inverse[goal],
        fits.vectors[goal],
    )
    k, accurate, column = as_int64(0), True, U[len(U) - 1]
    for a in range(fits.size[level]):
        i = fits.members[level, a]
        if status[i] == OPEN or (status[i] == KEPT and not plain[i]):
            stay[k], column[k], fits.members[goal, k] = a, V[place, a], i
            k += 1
    for a in range(k):
        source, factor = stay[a], column[a] / V[place, place]
        for c in range(k):
            U[a, c] = V[source, stay[c]] - factor * column[c]
        new[0, a] = old[0, source] - factor * old[0, place]
        new[1, a], new[2, a], new[3, a] = old[1, source], old[2, source], old[3, source]
        accurate &= _CANCELLATION * U[a, a] > new[3, a]
    fits.size[goal], fits.fit[goal] = k, fits.fit[level] + drop_cost(fits, level, place)
    return accurate


@subroutine
def tilt(p: GramLasso, j: int, t: float, fits: Fits, level: int, tolerance: float) -> bool:
    """Raise a level's bound by coordinate ascent on ν. Tell whether any ν is not zero."""
    l1, lower, upper = row(p.l1, j), row(p.lower, j), row(p.upper, j)
    V, vectors, k, tilted = fits.inverse[level], fits.vectors[level], fits.size[level], False
    for _ in range(50):
        gain, tilted = 0.0, False
        for a in range(k):
            i, b, nu = fits.members[level, a], vectors[0, a], vectors[1, a]
            free, rate = b + V[a, a] * nu, t * l1[i]
            x = shrink(free, V[a, a] * rate, lower[i], upper[i])
            inside = lower[i] < x < upper[i] and x != 0.0
            new = np.copysign(rate, x) if inside else (free - x) / V[a, a]
            tilted |= new != 0.0
            if new != nu:
                step, conjugate = new - nu, new * x - rate * abs(x)
                gain += step * (b - 0.5 * V[a, a] * step) + vectors[2, a] - conjugate
                vectors[1, a], vectors[2, a] = new, conjugate
                for c in range(k):
                    vectors[0, c] -= step * V[a, c]
        fits.fit[level] += gain
        if gain <= tolerance * abs(fits.fit[level]):
            break
    return tilted


@inlined
def cost_of_fit(p: GramLasso, j: int, variance: float, fit: float) -> float:
    """Return the least cost of a target with a `variance`, whose fit is at least `fit`."""
    fit, w = fit - _ALLOWANCE * abs(fit), p.weight[j]
    if not p.likelihood:
        return fit
    return 0.5 * w * (1.0 + np.log(2.0 * fit / (w * variance))) if fit > 0.0 else -np.inf
