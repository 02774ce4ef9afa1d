"""Where the boxes and the edges of a graph go. All lengths are in inches, and y points up.

A small graph is set in layers from left to right. A larger one is a list from top to bottom, with
instantaneous edges as arcs on its right and lagged ones on its left, so that none crosses a name.
"""

from dataclasses import dataclass, field

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.text import width
from cvxdag.plots.picture import Edge, Picture

_ALONG = np.linspace(0, 1, 121)[:, None]
_BENDS = np.array([0, 0.12, -0.12, 0.24, -0.24, 0.36, -0.36, 0.5, -0.5, 0.7, -0.7, 0.95, -0.95])
_GAP, _ROW, _WIDEST = 1.05, 1.15, 11.0
_LAYERED_SERIES, _LAYERED_EDGES = 12, 24


@dataclass(frozen=True)
class Layout:
    """Boxes by centre and half size (n, 2), and a curve (m, 2) from cause to effect for each edge.

    `captions` holds a place for each edge's weight, if there is room for them.
    """

    centres: Floats
    halves: Floats
    curves: list[Floats]
    font: float
    direction: str
    captions: list[Floats] = field(default_factory=list)


def arrange(picture: Picture, texts: list[str]) -> Layout:
    """Choose the layout that suits a graph's size."""
    cells = np.array([width(text) for text in texts])
    if len(texts) <= _LAYERED_SERIES and len(picture.edges) <= _LAYERED_EDGES:
        halves = np.column_stack([0.14 + 0.043 * cells, np.full(len(cells), 0.17)])
        centres = _layers(picture, halves)
        if np.ptp(centres[:, 0]) <= _WIDEST:
            return _layered(picture, centres, halves)
    return _listed(picture, int(cells.max()))


def _depths(picture: Picture) -> Ints:
    depth = np.zeros(len(picture.names), dtype=np.int64)
    for edge in sorted(picture.edges, key=lambda one: one.cause):
        if not edge.lag:
            depth[edge.effect] = max(depth[edge.effect], depth[edge.cause] + 1)
    return depth


def _layers(picture: Picture, halves: Floats) -> Floats:
    n, depth = len(halves), _depths(picture)
    if not depth.any():
        # Nothing orders the series, and a ring leaves the most room for lagged edges.
        angles = np.pi - 2 * np.pi * np.arange(n) / n
        radius = 0.6 + 0.21 * n
        return np.column_stack(
            [(radius + 2 * halves[:, 0].max()) * np.cos(angles), radius * np.sin(angles)]
        )
    linked = np.eye(n) * 0.01
    for edge in picture.edges:
        linked[[edge.cause, edge.effect], [edge.effect, edge.cause]] += edge.cause != edge.effect
    layers = [np.flatnonzero(depth == level) for level in range(depth.max() + 1)]
    centres, left = np.zeros((n, 2)), 0.0
    for layer in layers:
        half = halves[layer, 0].max()
        centres[layer, 0], left = left + half, left + 2 * half + _GAP
    # Each series moves towards its neighbours, which undoes most crossings.
    for _ in range(4):
        for level, layer in enumerate(layers):
            wish = linked[layer] @ centres[:, 1] / linked[layer].sum(axis=1)
            heights = _ROW * ((len(layer) - 1) / 2 - np.arange(len(layer)))
            # A zigzag lets an edge pass the series that stand alone between its ends.
            stagger = 0.45 * (-1) ** level * (len(layer) == 1 and len(layers) > 2)
            centres[layer[np.argsort(-wish, kind="stable")], 1] = heights + stagger
    return centres


def _inside(points: Floats, centres: Floats, halves: Floats) -> np.ndarray:
    """Return the mask (points, boxes) of which point lies in which box."""
    return np.asarray((np.abs(points[:, None] - centres) <= halves).all(axis=2))


def _layered(picture: Picture, centres: Floats, halves: Floats) -> Layout:
    routes: dict[Edge, Floats] = {}
    # Loops have the least choice, and lagged edges should give way to instantaneous ones.
    for edge in sorted(picture.edges, key=lambda one: (one.cause != one.effect, one.lag)):
        taken = np.concatenate([np.empty((0, 2)), *routes.values()])[::2]
        options = _options(edge, centres, halves)
        costs = [
            30 * _inside(curve, centres, halves + 0.03).sum()
            + 0.3 * _inside(curve, centres, halves + 0.16).sum()
            + _inside(curve, taken, np.array([0.09, 0.09])).any(axis=1).sum()
            + 1.5 * number
            for number, curve in enumerate(options)
        ]
        routes[edge] = options[int(np.argmin(costs))]
    curves, captions = [routes[edge] for edge in picture.edges], [np.full(2, np.inf)]
    for edge, curve in zip(picture.edges, curves, strict=True):
        others = np.concatenate([np.empty((0, 2)), *(c for c in curves if c is not curve)])
        spots = curve[(len(curve) * np.array([0.5, 0.42, 0.58, 0.34, 0.66, 0.26])).astype(int)]
        if edge.cause == edge.effect:
            # A caption on a loop would hide most of it.
            outward = np.sign(spots[:, 1] - centres[edge.cause, 1])
            spots[:, 1] += 0.17 * outward
        size = np.array([0.24, 0.15 if edge.lag else 0.1])
        costs = list(
            _inside(spots, others, size).sum(axis=1)
            + 100 * _inside(spots, np.array(captions), 2 * size).sum(axis=1)
            + 100 * _inside(spots, centres, halves + size).sum(axis=1)
        )
        captions.append(spots[int(np.argmin(costs))])
    ordered = any(not edge.lag for edge in picture.edges)
    direction = "Causal order runs from left to right." * ordered
    return Layout(centres, halves, curves, 10.0, direction, captions[1:])


def _options(edge: Edge, centres: Floats, halves: Floats) -> list[Floats]:
    """List the ways to draw an edge, plainest first, each cut off at its two boxes."""
    ends = [edge.cause, edge.effect]
    start, stop = centres[ends]
    if edge.cause == edge.effect:
        turn = 2 * np.pi * _ALONG
        curves = [
            start + reach * np.hstack([-0.42 * np.sin(turn), side * (1 - np.cos(turn)) / 2])
            for reach in (0.58, 1.1, 1.62)
            for side in (1, -1)
        ]
    else:
        across = (stop - start)[::-1] * [-1, 1]
        line, bow = start + _ALONG * (stop - start), 2 * _ALONG * (1 - _ALONG) * across
        curves = [line + bend * bow for bend in _BENDS]
    cut = [c[~_inside(c, centres[ends], halves[ends] + 0.035).any(axis=1)] for c in curves]
    # Between boxes that nearly touch, a straight line leaves no room for its head.
    return [c for c in cut if len(c) > 8 and np.linalg.norm(np.diff(c, axis=0), axis=1).sum() > 0.3]


def _listed(picture: Picture, cells: int) -> Layout:
    n = len(picture.names)
    pitch, font = float(np.clip(7 / n, 0.19, 0.45)), 9.0 if n <= 25 else 7.5
    half = 0.1 + 0.0044 * font * cells
    centres = np.column_stack([np.zeros(n), -pitch * np.arange(n)])
    curves = []
    for edge in picture.edges:
        side, span = -1 if edge.lag else 1, abs(edge.effect - edge.cause)
        # Edges leave a box low and arrive high, so that tails do not hide heads.
        top, bottom = centres[edge.cause, 1] - 0.22 * pitch, centres[edge.effect, 1] + 0.15 * pitch
        reach = 0.24 + 3.6 * (span * pitch / 9.5) ** 0.7 + 0.09 * min(max(edge.lag - 1, 0), 6)
        x = side * (half + 0.02 + reach * np.sin(np.pi * _ALONG))
        curves.append(np.hstack([x, top + (bottom - top) * (1 - np.cos(np.pi * _ALONG)) / 2]))
    direction = "Causal order runs from top to bottom."
    if any(edge.lag for edge in picture.edges):
        direction += " Lagged edges are on the left."
    return Layout(
        centres, np.tile([half, min(0.41 * pitch, 0.15)], (n, 1)), curves, font, direction
    )
