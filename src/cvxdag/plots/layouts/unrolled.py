"""The graph over time: a row for each series, and a column for each time step."""

from dataclasses import replace

import numpy as np

from cvxdag.plots.canvas import Labels
from cvxdag.plots.layouts.curves import DOT_RADIUS, route
from cvxdag.plots.picture import Link, Picture
from cvxdag.plots.scene import NAME_FONT, Node, Scene, Text, unplaced_arrows


def unrolled(picture: Picture, labels: Labels) -> Scene:
    """Draw each edge into the present, and faintly where it repeats in the past."""
    n, used = len(picture.names), np.flatnonzero(picture.edges.any(axis=(1, 2))).tolist()
    oldest = max(used, default=0)
    # Beyond six lags, only the steps that have an edge get a column.
    steps = list(range(oldest + 1)) if oldest <= 6 else sorted({0, *used})
    pitch = float(np.clip(6.5 / max(len(steps) - 1, 1), 0.9, 1.3 + 0.13 * n))
    places = {
        (lag, node): np.array([-pitch * column, -0.5 * node])
        for column, lag in enumerate(steps)
        for node in range(n)
    }
    dots = np.array(list(places.values()))

    undecided_pairs = {(link.cause, link.effect) for link in picture.links if link.undecided}
    links = [
        Link(i, j, (lag,), abs(size), bool(size < 0), not lag and (i, j) in undecided_pairs)
        for (lag, i, j), size in np.ndenumerate(picture.edges)
        if size
    ]
    arrows = []
    for link, arrow in zip(links, unplaced_arrows(links, labels.families), strict=True):
        for age in steps:
            if (lag := age + link.lags[0]) in steps:
                start, stop = places[lag, link.cause], places[age, link.effect]
                # Instantaneous edges run down one column, so they bow out to its right.
                bend = 0.0 if abs(link.effect - link.cause) == 1 else 0.65
                curve = route(start, stop, dots, bend=None if link.lags[0] else bend)
                arrows.append(replace(arrow, curve=curve, caption=None, faint=age > 0))

    nodes = []
    for (lag, node), centre in places.items():
        name = Text.measured(labels.texts[node], NAME_FONT, labels.families)
        name = name.moved(centre - [name.half[0] + 0.16, 0])
        nodes.append(Node(node, centre, np.full(2, DOT_RADIUS), name if lag == steps[-1] else None))
    headings = []
    for lag in steps:
        heading = Text.measured(f"t − {lag}" if lag else "t", NAME_FONT, labels.families)
        headings.append(heading.moved(places[lag, 0] + [0, 0.42]))
    remark = "Time runs to the right."
    remark += " Faint arrows are the same effects, earlier." * any(a.faint for a in arrows)
    remark += " Steps with no edge are left out." * (len(steps) <= oldest)
    return Scene(nodes, arrows, remark, headings)
