"""A lower bound on the lasso of one target, from any feasible point.

`cvxdag.model.lasso.bounds` derives it, and is the twin in NumPy that rechecks it.
"""

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.kernels.compiler import subroutine
from cvxdag.kernels.gram import GramLasso, gradient, row

# Once a bound is within this share of the cost, no other dual point is tried.
NEAR = 1e-10


@subroutine
def _entry(b: float, slope: float, curve: float, l1: float, lower: float, upper: float) -> float:
    """Return the least of ``slope·(x − b) + curve·(x − b)²/2 + l1·|x|`` between the bounds."""
    if curve > 0.0:
        up, down = b - (slope + l1) / curve, b - (slope - l1) / curve
        x = up if up > 0.0 else min(down, 0.0)
    else:
        x = np.inf if slope < -l1 else (-np.inf if slope > l1 else 0.0)
    x = min(max(x, lower), upper)
    if abs(x) > 1e300:
        return -np.inf
    return (slope + 0.5 * curve * (x - b)) * (x - b) + l1 * abs(x)


@subroutine
def dual_bound(p: GramLasso, j: int, allowed: Mask, b: Floats, g: Floats, t: float) -> float:
    """Bound the cost of target j from the point b, with 1/ρ = t. `g` is overwritten."""
    l1, ridge, pull = row(p.l1, j), row(p.ridge, j), row(p.pull, j)
    lower, upper, own, spread = row(p.lower, j), row(p.upper, j), p.gram[j], p.spread
    N, w, mu, rounding = len(allowed), p.weight[j], p.mu, p.rounding
    gradient(p.gram, j, b, g)
    squares, size, length, linear = own[j], spread[j], spread[j] ** 2, 0.0
    extra, bulk = p.constant[j], abs(p.constant[j])
    for i in range(len(b)):
        squares += b[i] * (g[i] - own[i])
        size += abs(b[i]) * spread[i]
        length += (b[i] * spread[i]) ** 2
        linear += l1[i] * abs(b[i])
        extra += b[i] * (0.5 * ridge[i] * b[i] - pull[i])
        bulk += 0.5 * ridge[i] * b[i] ** 2 + abs(pull[i] * b[i])
    doubt, blur = 0.5 * w * rounding * size**2, w * rounding * size
    value, best = 0.5 * w * squares + extra, -np.inf
    cost = value + linear
    if p.likelihood:
        cost = w * np.log(t / spread[j]) + value / t**2 + linear / t
    for attempt in range(2 if p.likelihood else 3):
        theta, bend = (1.0, 0.0) if attempt < 2 else (0.0, 0.0)
        if attempt == 0:
            bend = mu * w * (0.5 * spread[j] ** 2 / length if p.likelihood else 1.0)
        for i in range(len(b) if attempt == 1 else 0):
            if (i >= N or allowed[i]) and (p.likelihood or ridge[i] == 0.0):
                fixed = ridge[i] * b[i] - pull[i]
                error = 2.0 * (blur * spread[i] + rounding * (abs(ridge[i] * b[i]) + abs(pull[i])))
                for sign in (-1.0, 1.0):
                    if (upper[i] if sign > 0.0 else -lower[i]) == np.inf:
                        push, room = error - sign * w * g[i], t * l1[i]
                        if p.likelihood:
                            push -= sign * fixed
                        else:
                            room += sign * fixed
                        if push > 0.0:
                            theta = min(theta, max(room, 0.0) / push)
        # Under a likelihood, shrinking the dual point is the same as raising 1/ρ.
        at, factor = (t / theta, 1.0) if p.likelihood else (1.0, theta)
        rest = -rounding * (bulk + at * linear)
        for i in range(len(b)):
            if i >= N or allowed[i]:
                slope = factor * w * g[i] + ridge[i] * b[i] - pull[i]
                error = factor * blur * spread[i] + rounding * (abs(ridge[i] * b[i]) + abs(pull[i]))
                price = at * l1[i]
                if (
                    b[i] == 0.0
                    and error - slope <= price
                    and (lower[i] == 0.0 or error + slope <= price)
                ):
                    continue
                curve = bend * spread[i] ** 2 + (0.0 if p.likelihood else ridge[i])
                rest += min(
                    _entry(b[i], slope - error, curve, price, lower[i], upper[i]),
                    _entry(b[i], slope + error, curve, price, lower[i], upper[i]),
                )
        if p.likelihood:
            unsure = doubt + rounding * bulk
            rate, top = (2.0 * (value - unsure) + rest) / at**2, (value + unsure) / at**2
            least = w * (1.0 + np.log(rate * at / (w * spread[j]))) - top
            if attempt == 0 and w * np.log(2.0) + rate / 2 < 2.0 * top + linear / at:
                least = -np.inf
            least -= rounding * (w + abs(least))
        else:
            least = theta * (2.0 - theta) * (0.5 * w * squares - doubt) + extra + rest
        if best < least < np.inf:
            best = least
        if cost - best <= NEAR * (w if p.likelihood else abs(cost)):
            break
    return best
