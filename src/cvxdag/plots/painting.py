"""Painting a scene with matplotlib, and the key that says how to read it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Polygon
from matplotlib.transforms import Transform

from cvxdag.plots.canvas import BLUE, GREY, INK, RED, Labels, new_figure, wrapped
from cvxdag.plots.picture import Picture, format_lags, format_size
from cvxdag.plots.scene import Arrow, Scene, Text


def explanation(scene: Scene, picture: Picture) -> str:
    """Say what the widths and the marks mean, and what is left out."""
    if not scene.arrows:
        sentences = ["No links are drawn." if picture.remark else "No links between the series."]
    else:
        # Only the graph over time has headings, and its arrows are single edges.
        measure = picture.edge_measure if scene.headings else picture.measure
        top = max(arrow.link.strength for arrow in scene.arrows)
        sentences = [scene.remark, f"Width shows the {measure}, up to {format_size(top)}."]
    marked = [arrow.link for arrow in scene.arrows if arrow.caption]
    if any(link.lags != (0,) for link in marked):
        sentences.append("Numbers are lags.")
    noted, usual = any(node.note for node in scene.nodes), picture.usual_lags
    if usual and not scene.headings:
        lags = f"lag{'s' * (len(usual) > 1)} {format_lags(usual)}"
        sentences.append(
            f"Each series follows its own past at {lags}{', unless marked ↺' * noted}."
        )
    elif noted:
        sentences.append("↺\u00a0gives the lags of a series' own past.")
    if any(link.margin for link in marked):
        sentences.append(
            f"Δ is the margin: the loss in {picture.margin_measure} without the link's best edge."
        )
    return " ".join(filter(None, [*sentences, picture.remark]))


def draw_figure(scene: Scene, picture: Picture, labels: Labels, ax: Axes | None) -> Figure:
    """Paint a scene above its key and its explanation, at its own size or scaled to fit `ax`."""
    low, high = scene.bounds()
    narrowest, margin, line_height = 6.0, 0.25, 0.165
    spare = np.array([max(narrowest - (high[0] - low[0]), 0) / 2, 0]) + margin
    low, high = low - spare, high + spare
    words = wrapped(explanation(scene, picture), high[0] - low[0] - margin)
    foot = line_height * (words.count("\n") + 1) + 0.14
    low[1] -= foot + line_height
    size = high - low
    if ax is None:
        ax = new_figure(size[0], size[1], automatic=False).add_axes((0, 0, 1, 1))
    room = np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) / ax.figure.dpi
    zoom = min(*(room / size), 1.5)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    paint(ax, scene, picture, labels, ax.transData, zoom)
    where = (low[0] + high[0]) / 2, low[1] + 0.08
    ax.text(*where, words, size=8.5 * zoom, color=INK, ha="center", va="bottom", **labels.style)
    legend(ax, scene, zoom, loc="lower center", bbox_to_anchor=(0.5, foot / size[1]))
    return ax.figure.figure


def paint(
    ax: Axes, scene: Scene, picture: Picture, labels: Labels, inches: Transform, zoom: float
) -> None:
    """Add a scene to some axes. `inches` takes its coordinates to the display."""
    common: dict[str, Any] = {"transform": inches, "clip_on": False}

    def write(text: Text | None, colour: str = INK, **more: Any) -> None:
        if text is not None:
            look = {"size": zoom * text.font, "color": colour, "zorder": 5, **labels.style, **more}
            x, y = text.centre
            ax.text(x, y, text.words, ha="center", va="center", **look, **common)

    for arrow in sorted(scene.arrows, key=lambda one: (not one.faint, one.share)):
        _paint_arrow(ax, arrow, zoom, common)
        frame = {"boxstyle": "round,pad=0.22", "fc": "white", "ec": arrow.colour, "lw": 0.5 * zoom}
        write(arrow.caption, bbox=frame)
    for node in scene.nodes:
        dot = node.half[0] == node.half[1]
        shape = f"round,pad=0,rounding_size={node.half[1] * (1 if dot else 0.5)}"
        fill = "#ffe9a8" if picture.focus[node.series] else INK if dot else "#eef2f6"
        look = {"fc": fill, "ec": INK if dot else GREY, "lw": 0.7 * zoom, "zorder": 3, **common}
        (wide, tall), corner = 2 * node.half, node.centre - node.half
        ax.add_artist(FancyBboxPatch(tuple(corner), wide, tall, shape, **look))
        if node.leader is not None:
            ax.add_artist(Line2D(*node.leader.T, color=GREY, lw=0.5 * zoom, gid="leader", **common))
        backdrop = {"pad": 0.5, "fc": "white", "ec": "none", "alpha": 0.75} if dot else None
        write(node.name, bbox=backdrop)
        write(node.note, GREY, bbox=backdrop)
    for heading in scene.headings:
        write(heading)


def _paint_arrow(ax: Axes, arrow: Arrow, zoom: float, common: dict[str, Any]) -> None:
    shaft, heads = arrow.parts()
    colour, width = arrow.colour, zoom * arrow.width
    look = {"alpha": 0.16 if arrow.faint else 1.0, "zorder": 2 - 0.5 * arrow.faint, **common}
    # matplotlib scales dashes by the line width. Dividing by the width makes all dashes equal.
    dashes = (0, (5 / arrow.width, 2.2 / arrow.width)) if arrow.dashed else "solid"
    ax.add_artist(Line2D(*shaft.T, c=colour, lw=width, ls=dashes, solid_capstyle="butt", **look))
    for head, hollow in heads:
        fill = "white" if hollow else colour
        ax.add_artist(Polygon(head, fc=fill, ec=colour, lw=0.8 * zoom, **look))


def legend(ax: Axes, scene: Scene, zoom: float, **where: Any) -> None:
    """Add a key to the kinds of arrow that a scene has."""
    links = [arrow.link for arrow in scene.arrows]
    hollow = {"c": GREY, "marker": ">", "mfc": "white"}
    kinds: list[tuple[str, bool, dict[str, Any]]] = [
        ("instantaneous", any(0 in link.lags for link in links), {"c": GREY}),
        ("lagged only", any(0 not in link.lags for link in links), {"c": GREY, "ls": "--"}),
        ("positive", any(not link.negative for link in links), {"c": BLUE}),
        ("negative", any(link.negative for link in links), {"c": RED}),
        ("undecided", any(link.undecided for link in links), hollow),
    ]
    if keys := [Line2D([], [], label=label, **look) for label, present, look in kinds if present]:
        ax.legend(
            handles=keys,
            ncols=len(keys),
            fontsize=8.5 * zoom,
            frameon=False,
            borderaxespad=0,
            columnspacing=1.1,
            handletextpad=0.5,
            **where,
        )
