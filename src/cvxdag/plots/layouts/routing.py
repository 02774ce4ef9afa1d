"""Routing an arrow between fixed dots, with the least bend that avoids the other dots."""

import numpy as np

from cvxdag.core.arrays import Floats

DOT_RADIUS = 0.06


def route(
    start: Floats, stop: Floats, dots: Floats, back: Floats | None = None, bend: float | None = None
) -> Floats:
    """Return a curve (m, 2) between two of the dots (n, 2), clear of the opposite arrow `back`.

    A `bend` that is given is used instead of the best one.
    """
    from scipy.spatial.distance import cdist

    bends = (0.0, 0.15, -0.15, 0.3, -0.3, 0.5, -0.5, 0.8, -0.8) if bend is None else (bend,)
    t, across = np.linspace(0, 1, 65)[:, None], (stop - start)[::-1] * [-1, 1]
    line, bow = start + t * (stop - start), 2 * t * (1 - t) * across
    others = dots[(dots != start).any(axis=1) & (dots != stop).any(axis=1)]
    curves = [line + size * bow for size in bends]
    costs = [
        (cdist(curve, others) < 2 * DOT_RADIUS).any(axis=0).sum()
        + (0 if back is None else 2 * (cdist(curve[32:33], back).min() < 1.5 * DOT_RADIUS))
        + 0.15 * number
        for number, curve in enumerate(curves)
    ]
    curve = curves[int(np.argmin(costs))]
    outside = cdist(curve, [start, stop]).min(axis=1) > DOT_RADIUS + 0.02
    # Between dots that touch, the arrow is drawn over them.
    return curve[outside] if outside.sum() > 2 else curve
