"""The shapes of arrows, down through the levels or between fixed dots, and their captions."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cvxdag.core.arrays import Floats
from cvxdag.plots.layouts.sugiyama import solve_qp
from cvxdag.plots.scene import Arrow, Node, Text

DOT_RADIUS = 0.06


def spline_through(x: Floats, y: Floats, tall: Floats, clearance: Floats) -> Floats:
    """Interpolate points that run downward, and lie alternately in levels and in gaps.

    For each level that is crossed, `tall` is half its height, and `clearance` the distance to its
    nearest box.
    """
    from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

    # PCHIP slopes never overshoot. Inside a level they are clipped, so that the curve misses boxes.
    slopes, passes = PchipInterpolator(-y, x)(-y, 1), slice(2, -1, 2)
    flattest = 0.65 * clearance / tall
    slopes[passes] = np.clip(slopes[passes], -flattest, flattest)
    # The end slopes are clipped so that arrowheads at the same box do not overlap.
    slopes[[0, -1]] = np.clip(slopes[[0, -1]], -1.5, 1.5)
    knots = np.column_stack([-y, x, slopes])
    reach = 0.6 * tall[:, None] * np.column_stack([np.ones(len(tall)), slopes[passes], 0 * tall])
    knots = np.vstack([knots[[0, -1]], knots[1::2], knots[passes] - reach, knots[passes] + reach])
    heights = np.linspace(y[0], y[-1], 12 * len(y))
    spline = CubicHermiteSpline(*knots[np.argsort(knots[:, 0])].T)
    return np.column_stack([spline(-heights), heights])


def _gaps(points: Floats, shapes: list[Node | Text]) -> Floats:
    """Return how far (m, n, 2) each point is from each rectangle, across and down."""
    centres, halves = (np.array([getattr(s, key) for s in shapes]) for key in ("centre", "half"))
    return np.abs(points[:, None] - centres) - halves


def smooth(curve: Floats, others: list[Floats], nodes: list[Node]) -> Floats:
    """Return the curve that bends least among those near this one, clear of boxes and others."""
    (x, y), m = curve.T, len(curve)
    # A point may move by 0.08 inches at most, and stays 0.05 from every box.
    room = np.clip(_gaps(curve, [*nodes]).max(axis=2).min(axis=1) - 0.05, 1e-4, 0.08)
    beside = [np.interp(-y, -one[:, 1], one[:, 0], np.nan, np.nan) - x for one in others]
    apart = np.reshape(beside, (-1, m))
    # A curve may use only half of the gap to a neighbour, because the neighbour may move too.
    left, right = (
        np.clip((np.min(side, 0, initial=np.inf, where=side > 0) - 0.1) / 2, 1e-4, room)
        for side in (-apart, apart)
    )
    bends, same = sparse.csr_array(np.diff(np.eye(m), 2, axis=0)), sparse.eye_array(m)
    cost = 1e4 * bends.T @ bends + 1e-3 * same
    shifted = solve_qp(cost, sparse.vstack([same, -same]), np.append(x + right, left - x))
    return np.column_stack([np.clip(shifted, x - left, x + right), y])


def place_captions(arrows: list[Arrow], nodes: list[Node]) -> list[Arrow]:
    """Slide each caption along its arrow, to a free place that other arrows do not pass."""
    arrows, lines = list(arrows), [_resample(arrow.curve) for arrow in arrows]
    for k, arrow in enumerate(arrows):
        if (caption := arrow.caption) is None:
            continue
        others = [one.caption for one in arrows if one.caption and one is not arrow]
        # A caption keeps further from boxes than from captions, to leave room for arrowheads.
        apart = np.repeat([0.13, 0.03], [len(nodes), len(others)])[:, None] + caption.half
        spots = lines[k][(_gaps(lines[k], [*nodes, *others]) > apart).any(axis=2).all(axis=1)]
        if not len(spots):
            continue
        passing = np.vstack([np.empty((0, 2)), *lines[:k], *lines[k + 1 :]])
        covered = (np.abs(spots[:, None] - passing) < caption.half + 0.04).all(axis=2).sum(axis=1)
        best = np.argmin(covered + np.linalg.norm(spots - caption.centre, axis=1))
        arrows[k] = replace(arrow, caption=replace(caption, centre=spots[best]))
    return arrows


def _resample(curve: Floats) -> Floats:
    """Return points along a curve at equal distances."""
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1)))
    marks = np.arange(0, along[-1], 0.025)
    return np.column_stack([np.interp(marks, along, side) for side in curve.T])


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
