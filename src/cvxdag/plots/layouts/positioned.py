"""Series at the user's positions, as on a map. Each name goes to the nearest free place."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.lazy import pd
from cvxdag.core.text import listed
from cvxdag.errors import InputError
from cvxdag.plots.canvas import Labels
from cvxdag.plots.layouts.curves import DOT_RADIUS, route
from cvxdag.plots.picture import Picture
from cvxdag.plots.scene import SMALL_FONT, Node, Scene, Text, unplaced_arrows


def coordinates(positions: Any, names: Sequence[str], picture: Picture) -> Floats:
    """Return the user's (x, y) for each drawn series. `names` are those of the whole graph."""
    if isinstance(positions, pd.DataFrame):
        positions = dict(zip(positions.index, positions.to_numpy(), strict=True))
    if hasattr(positions, "items"):
        known = {str(name): point for name, point in positions.items()}
        if absent := [name for name in picture.names if name not in known]:
            raise InputError(
                f"positions has no entry for {listed(absent)}. Give each series an (x, y) under "
                "its name, or choose the series to draw with series=."
            )
        points = [known[name] for name in picture.names]
    elif np.iterable(positions) and len(rows := list(positions)) == len(names):
        points = [rows[number] for number in picture.numbers]
    else:
        raise InputError(
            f"positions must map names to (x, y), or have the shape ({len(names)}, 2)."
        )
    if wrong := [n for n, point in zip(picture.names, points, strict=True) if not _is_point(point)]:
        raise InputError(f"The position of {listed(wrong)} is not two finite numbers, x and y.")
    return np.array(points, dtype=np.float64)


def _is_point(point: Any) -> bool:
    try:
        values = np.array(point, dtype=np.float64)
    except (TypeError, ValueError):
        return False
    return values.shape == (2,) and bool(np.isfinite(values).all())


def positioned(picture: Picture, labels: Labels, dots: Floats) -> Scene:
    """Lay a picture out on given dots (n, 2)."""
    curves: dict[tuple[int, int], Floats] = {}
    for link in picture.links:
        back = curves.get((link.effect, link.cause))
        curves[link.cause, link.effect] = route(dots[link.cause], dots[link.effect], dots, back)
    space = _FreeSpace(dots, np.vstack([np.empty((0, 2)), *curves.values()]))
    # The names of the most crowded dots are placed first, since they have the fewest free spots.
    crowding = (np.linalg.norm(dots[:, None] - dots, axis=2) < 0.8).sum(axis=1)
    nodes = [
        _labelled_dot(int(node), dots[node], labels, picture.note(node), space)
        for node in np.argsort(-crowding, kind="stable")
    ]
    arrows, unmarked = [], 0
    for arrow in unplaced_arrows(picture.links, labels.families):
        curve, caption = curves[arrow.link.cause, arrow.link.effect], arrow.caption
        if caption:
            along = np.array([0.5, 0.42, 0.58, 0.34, 0.66, 0.26, 0.18])
            spots = curve[(len(curve) * along).astype(int)]
            # A caption must not cover the arrowhead.
            spots = spots[(np.abs(spots - curve[-1]) > caption.half + 0.1).any(axis=1)]
            spot = space.take(spots, caption.half)
            caption = None if spot is None else caption.moved(spot)
            unmarked += spot is None
        arrows.append(replace(arrow, curve=curve, caption=caption))
    remark = f"There is no room for the marks on {unmarked:,} of the arrows." * bool(unmarked)
    return Scene(nodes, arrows, remark)


class _FreeSpace:
    """The rectangles that text must avoid, and the points of arrows that it should avoid."""

    def __init__(self, dots: Floats, lines: Floats) -> None:
        self.centres, self.halves, self.lines = dots, np.full(dots.shape, DOT_RADIUS), lines

    def take(self, spots: Floats, half: Floats, most_covered: float = np.inf) -> Floats | None:
        """Claim the free spot that covers the least of the lines, if there is one."""
        apart = np.abs(spots[:, None] - self.centres) > self.halves + half + 0.015
        spots = spots[apart.any(axis=2).all(axis=1)]
        covered = (np.abs(spots[:, None] - self.lines) < half + 0.03).all(axis=2).sum(axis=1)
        if not len(spots) or covered.min() > most_covered:
            return None
        spot = spots[covered.argmin()]
        self.centres, self.halves = np.vstack([self.centres, spot]), np.vstack([self.halves, half])
        return spot


def _labelled_dot(node: int, dot: Floats, labels: Labels, mark: str, space: _FreeSpace) -> Node:
    """Place a series' name in the nearest ring around its dot that has a free spot."""
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    name = Text.measured(labels.texts[node], 8.0, labels.families)
    note = Text.measured(mark, SMALL_FONT, labels.families)
    gap = np.array([0.025 * bool(mark), 0])
    half, ring, spot = name.half + note.half * [1, 0] + gap, -1, None
    while spot is None:
        ring += 1
        sides = np.clip(1.5 * directions, -1, 1) * (half + DOT_RADIUS + 0.03)
        spot = space.take(dot + sides + 0.12 * ring * directions, half, 4 * (ring + 1) ** 2)
    leader = np.array([dot, np.clip(dot, spot - half, spot + half)]) if ring else None
    name = name.moved(spot - [note.half[0], 0] - gap)
    note = note.moved(spot + gap + [name.half[0], 0])
    return Node(node, dot, np.full(2, DOT_RADIUS), name, note if mark else None, leader)
