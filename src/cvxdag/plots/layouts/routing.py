"""Arrows between dots that cannot move: each bends just enough to miss the others."""

from collections.abc import Sequence

import numpy as np

from cvxdag.core.arrays import Floats

DOT = 0.06
BENDS = (0.0, 0.15, -0.15, 0.3, -0.3, 0.5, -0.5, 0.8, -0.8)
_ALONG = np.linspace(0, 1, 65)[:, None]


def route(
    start: Floats, stop: Floats, dots: Floats, back: Floats | None, bends: Sequence[float] = BENDS
) -> Floats:
    """Return a curve (m, 2) between two of the dots (n, 2), clear of the opposite arrow `back`."""
    from scipy.spatial.distance import cdist

    across = (stop - start)[::-1] * [-1, 1]
    line, bow = start + _ALONG * (stop - start), 2 * _ALONG * (1 - _ALONG) * across
    others = dots[(dots != start).any(axis=1) & (dots != stop).any(axis=1)]
    curves = [line + bend * bow for bend in bends]
    costs = [
        (cdist(curve, others) < 2 * DOT).any(axis=0).sum()
        + (0 if back is None else 2 * (cdist(curve[32:33], back).min() < 1.5 * DOT))
        + 0.15 * number
        for number, curve in enumerate(curves)
    ]
    curve = curves[int(np.argmin(costs))]
    outside = cdist(curve, [start, stop]).min(axis=1) > DOT + 0.02
    # Between dots that touch, the arrow is drawn over them.
    return curve[outside] if outside.sum() > 2 else curve
