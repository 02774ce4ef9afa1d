"""The layered layout: causes above their effects, and connected components side by side.

A link has a place of its own in every level that it passes, and in every gap between levels,
where its caption goes. So no arrow crosses a name, and no text hides another.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from cvxdag.core.arrays import Floats, Ints
from cvxdag.plots.canvas import Labels
from cvxdag.plots.layouts.curves import place_captions, smooth, spline_through
from cvxdag.plots.layouts.sugiyama import assign_levels, assign_x, break_cycles, order_levels
from cvxdag.plots.picture import Picture
from cvxdag.plots.scene import NAME_FONT, SMALL_FONT, Arrow, Node, Scene, Text, unplaced_arrows

# In inches: the margin on each side of a passing arrow, and the gap between arrows at a box.
_LINE_MARGIN, _PORT_GAP = 0.085, 0.095


def layered(picture: Picture, labels: Labels) -> Scene:
    """Lay a picture out in levels."""
    from scipy.sparse.csgraph import connected_components

    n, links = len(picture.names), picture.links
    ends = np.array([(link.cause, link.effect) for link in links], dtype=np.int64).reshape(-1, 2)
    count, group = connected_components(sparse.coo_array((np.ones(len(ends)), ends.T), (n, n)))
    nodes = [_box(picture, labels, node, ends) for node in range(n)]
    arrows = unplaced_arrows(links, labels.families)
    parts = [
        _lay_out_component(
            [node for node in nodes if group[node.series] == number],
            [arrow for arrow in arrows if group[arrow.link.cause] == number],
        )
        for number in range(count)
    ]
    nodes, arrows = _pack_in_rows(sorted(parts, key=lambda part: -len(part.nodes)))
    upward = any(arrow.curve[-1, 1] > arrow.curve[0, 1] for arrow in arrows)
    remark = f"Causes are above their effects{', but for lagged feedback' * upward}."
    return Scene(nodes, arrows, remark)


def _box(picture: Picture, labels: Labels, node: int, ends: Ints) -> Node:
    """Return a series' box around the origin, wide enough for the ends of its arrows."""
    name = Text.measured(labels.texts[node], NAME_FONT, labels.families)
    note = Text.measured(picture.note(node), SMALL_FONT, labels.families)
    gap = 0.03 * bool(note.words)
    beside = note.half[0] + gap
    half = np.array([name.half[0] + beside + 0.09, max(name.half[1], NAME_FONT / 120) + 0.06])
    half[0] = max(half[0], min(_PORT_GAP * (ends == node).sum(axis=0).max() + 0.04, 1.0), 0.2)
    mark = note.moved([name.half[0] + gap, 0]) if note.words else None
    return Node(node, np.zeros(2), half, name.moved([-beside, 0]), mark)


def _lay_out_component(nodes: list[Node], arrows: list[Arrow]) -> Scene:
    """Lay out series that are all connected."""
    if not arrows:
        return Scene(nodes, [], "")
    # Instantaneous links go first: they form no cycle, so none of them is reversed.
    arrows = sorted(arrows, key=lambda arrow: arrow.dashed)
    local = {node.series: k for k, node in enumerate(nodes)}
    pairs = break_cycles(len(nodes), [(local[a.link.cause], local[a.link.effect]) for a in arrows])
    grid = _Grid(nodes, pairs)
    spots = grid.open_gaps([arrow.caption for arrow in arrows])
    x, y = assign_x(grid.rows + grid.gaps, np.array(grid.halves), grid.paths), grid.heights()
    starts, stops = (_ports(nodes, [path[::way] for path in grid.paths], x) for way in (1, -1))
    boxes = [_moved(node, np.array([x[k], y[k]])) for k, node in enumerate(nodes)]
    clearance, curves, placed = grid.clearance(nodes, x), [], []
    for k, path in enumerate(grid.paths):
        across, down = np.concatenate([[starts[k]], x[path[1:-1]], [stops[k]]]), y[path]
        down[[0, -1]] += [-nodes[path[0]].half[1] - 0.015, nodes[path[-1]].half[1] + 0.015]
        passes = path[2:-1:2]
        tall = grid.tall[np.array(grid.level)[passes]]
        curves.append(spline_through(across, down, tall, clearance[passes]))
    for k, (arrow, path) in enumerate(zip(arrows, grid.paths, strict=True)):
        if len(path) > 3:
            curves[k] = smooth(curves[k], curves[:k] + curves[k + 1 :], boxes)
        curve = curves[k] if path[0] == local[arrow.link.cause] else curves[k][::-1]
        caption = arrow.caption and arrow.caption.moved([x[spots[k]], y[spots[k]]])
        placed.append(replace(arrow, curve=curve, caption=caption))
    return Scene(boxes, place_captions(placed, boxes), "")


class _Grid:
    """The points to be placed: the boxes, then dummy nodes where links cross a level or a gap."""

    def __init__(self, nodes: list[Node], pairs: list[tuple[int, int]]) -> None:
        self.halves = [node.half[0] + 0.1 for node in nodes]
        self.level: list[int] = assign_levels(pairs, 2 * np.array(self.halves), widest=13).tolist()
        self.tall = np.zeros(max(self.level) + 1)
        np.maximum.at(self.tall, self.level, [node.half[1] for node in nodes])
        self.paths = []
        for upper, lower in pairs:
            passed = range(self.level[upper] + 1, self.level[lower])
            self.paths.append([upper, *(self._add(row, _LINE_MARGIN) for row in passed), lower])
        self.rows = order_levels(
            np.array(self.level), [s for path in self.paths for s in pairwise(path)]
        )
        self.gaps: list[Ints] = []
        self.room = np.zeros(len(self.rows) - 1)

    def _add(self, level: int, half: float) -> int:
        self.level.append(level)
        self.halves.append(half)
        return len(self.level) - 1

    def open_gaps(self, captions: list[Text | None]) -> list[int]:
        """Give each path a point in each gap, and return the one that holds its caption."""
        x = assign_x(self.rows, np.array(self.halves), self.paths)
        steps = np.array([step for path in self.paths for step in pairwise(path)])
        above = np.array(self.level)[steps[:, 0]]
        # Sorting the steps of a gap by their middles adds no crossing.
        middles, travel = x[steps].mean(axis=1), np.abs(np.diff(x[steps])).ravel()
        crowded = (above[:, None] == above) & (np.abs(middles[:, None] - middles) < 0.35)
        np.maximum.at(self.room, above, np.minimum(0.32 + 0.17 * travel, 1.0))
        first, spots = len(self.level), []
        for path, caption in zip(self.paths, captions, strict=True):
            own = len(self.level) - first + np.arange(len(path) - 1)
            cost = crowded[own].sum(axis=1) + 0.3 * (travel[own] + np.abs(own - own.mean()))
            spots.append(first + (spot := int(own[cost.argmin()])))
            points = [self._add(int(above[step]), 0.02) for step in own]
            path[1:] = [point for pair in zip(points, path[1:], strict=True) for point in pair]
            if caption:
                self.halves[first + spot] = caption.half[0] + _LINE_MARGIN
                self.room[above[spot]] = max(self.room[above[spot]], 0.36 + 2 * caption.half[1])
        order = np.argsort(middles, kind="stable")
        self.gaps = [first + order[above[order] == gap] for gap in range(len(self.room))]
        return spots

    def clearance(self, nodes: list[Node], x: Floats) -> Floats:
        """Return how far each point is from the nearest box of its level."""
        n, level = len(nodes), np.array(self.level)
        apart = np.abs(x[:, None] - x[:n]) - [node.half[0] for node in nodes]
        return np.where(level[:, None] == level[:n], apart, np.inf).min(axis=1)

    def heights(self) -> Floats:
        """Return the y of each point."""
        rows = -np.append(0, np.cumsum(self.tall[:-1] + self.room + self.tall[1:]))
        y = rows[self.level]
        for gap, height in zip(self.gaps, rows[:-1] - self.tall[:-1] - self.room / 2, strict=True):
            y[gap] = height
        return y


def _ports(nodes: list[Node], paths: Sequence[Sequence[int]], x: Floats) -> Floats:
    """Return the x at which each path leaves its first box, spread out and towards its target."""
    from scipy.optimize import isotonic_regression

    ports = np.zeros(len(paths))
    for k, node in enumerate(nodes):
        own = [number for number, path in enumerate(paths) if path[0] == k]
        if own := sorted(own, key=lambda number: x[paths[number][1]]):
            room = node.half[0] - 0.08
            steps = np.arange(len(own)) - (len(own) - 1) / 2
            steps *= min(2 * _PORT_GAP, 2 * room / max(len(own) - 1, 1))
            preferred = 0.6 * (x[[paths[number][1] for number in own]] - x[k])
            slack = max(room - steps[-1], 0)
            shifts = np.clip(isotonic_regression(preferred - steps).x, -slack, slack)
            ports[own] = x[k] + steps + shifts
    return ports


def _moved(node: Node, shift: Floats) -> Node:
    name, note = (text and text.moved(shift) for text in (node.name, node.note))
    return replace(node, centre=node.centre + shift, name=name, note=note)


def _pack_in_rows(parts: list[Scene]) -> tuple[list[Node], list[Arrow]]:
    """Pack the components into centred rows. Series with no link start a new row."""
    bounds = [part.bounds() for part in parts]
    gap = 0.3
    sizes = np.array([high - low for low, high in bounds]) + gap
    sizes[[not part.arrows for part in parts]] -= gap / 2
    page = max(7.5, sizes[:, 0].max(), 1.25 * np.sqrt(sizes.prod(axis=1).sum()))
    rows: list[list[int]] = [[]]
    for k, part in enumerate(parts):
        first_lone = k and parts[k - 1].arrows and not part.arrows
        if first_lone or sizes[[*rows[-1], k], 0].sum() > page:
            rows.append([])
        rows[-1].append(k)
    nodes, arrows, top = [], [], 0.0
    for row in rows:
        left = -sizes[row, 0].sum() / 2
        for k in row:
            (low, high), part = bounds[k], parts[k]
            shift = np.array([left + (sizes[k, 0] - low[0] - high[0]) / 2, top - high[1]])
            nodes += [_moved(node, shift) for node in part.nodes]
            for arrow in part.arrows:
                caption = arrow.caption and arrow.caption.moved(shift)
                arrows.append(replace(arrow, curve=arrow.curve + shift, caption=caption))
            left += sizes[k, 0]
        top -= sizes[row, 1].max()
    return nodes, arrows
