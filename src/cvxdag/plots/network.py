"""The graph as boxes and arrows."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Polygon

from cvxdag.core.arrays import Floats
from cvxdag.plots.canvas import BLUE, GREY, INK, RED, Labels, new_figure, wrapped
from cvxdag.plots.layouts import Layout, arrange
from cvxdag.plots.picture import Edge, Picture, reported

_DASHES: list[Any] = ["solid", (0, (4, 2)), (0, (5, 1.5, 1, 1.5)), (0, (1, 1.5))]
_LAGS = ["instantaneous", "lag 1", "lag 2", "lag 3 or more"]
_NARROWEST, _MARGIN, _LINE = 6.4, 0.4, 0.17


def graph(
    source: Any, ax: Axes | None = None, *, series: str | Iterable[str] | None = None
) -> Figure:
    """Draw the graph in causal order.

    Lagged edges are dashed, negative ones are orange, and undecided ones have a hollow head at
    each end. Above 50 series or 300 edges a part is drawn, and the figure says so.

    Parameters
    ----------
    source : Result, Graph or Simulation
    ax : Axes, optional
        Draw here, scaled to fit, instead of on a new figure.
    series : names, optional
        Draw these series and the edges among them.
    """
    picture = Picture.of(reported(source), series)
    labels = Labels(picture.names)
    layout = arrange(picture, labels.texts)
    points = np.concatenate(
        [layout.centres - layout.halves, layout.centres + layout.halves, *layout.curves]
    )
    low, high = points.min(axis=0) - _MARGIN, points.max(axis=0) + _MARGIN
    spare = max(_NARROWEST - (high[0] - low[0]), 0) / 2
    low[0], high[0] = low[0] - spare, high[0] + spare
    said = [layout.direction if picture.edges else "No edges.", picture.remark]
    remark = wrapped(" ".join(filter(None, said)), high[0] - low[0])
    low[1] -= _LINE * (remark.count("\n") + 3)

    size = high - low
    if ax is None:
        ax = new_figure(size[0], size[1], automatic=False).add_axes((0, 0, 1, 1))
    room = np.multiply(ax.get_position().size, ax.figure.bbox.size) / ax.figure.dpi
    zoom = min(*(room / size), 1.5)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    _draw_edges(ax, picture.edges, layout, zoom)
    for centre, half, text in zip(layout.centres, layout.halves, labels.texts, strict=True):
        (x, y), (wide, tall) = centre, 2 * half
        shape = f"round,pad=0,rounding_size={0.5 * half[1]}"
        ax.add_patch(
            FancyBboxPatch(
                centre - half, wide, tall, shape, fc="#eef2f6", ec=GREY, lw=0.7, zorder=3
            )
        )
        font = zoom * layout.font
        ax.text(x, y, text, size=font, color=INK, ha="center", va="center", **labels.style)
    foot = (low[0] + high[0]) / 2, low[1] + 0.08
    ax.text(*foot, remark, size=8.5 * zoom, color=INK, ha="center", va="bottom")
    _draw_legend(ax, picture.edges, _LINE * (remark.count("\n") + 1.6) / size[1], zoom)
    return ax.figure.figure


def _draw_edges(ax: Axes, edges: list[Edge], layout: Layout, zoom: float) -> None:
    roomy = bool(layout.captions)
    largest = max((abs(edge.weight) for edge in edges), default=1.0)
    for number, (edge, curve) in enumerate(zip(edges, layout.curves, strict=True)):
        share, colour = abs(edge.weight) / largest, RED if edge.weight < 0 else BLUE
        head = 0.13 if roomy else 0.085
        for _ in range(2 if edge.undecided else 1):
            corners, curve = _arrowhead(curve, head)
            fill = "white" if edge.undecided else colour
            ax.add_patch(Polygon(corners, fc=fill, ec=colour, lw=0.8 * zoom, zorder=2.5))
            curve = curve[::-1] if edge.undecided else curve
        ax.add_line(
            Line2D(
                curve[:, 0],
                curve[:, 1],
                color=colour,
                linewidth=zoom * (0.9 + 1.5 * share if roomy else 0.4 + 1.1 * share),
                linestyle=_DASHES[min(edge.lag, 3)],
                alpha=1.0 if len(edges) <= 60 else 0.25 + 0.5 * share,
                solid_capstyle="butt",
            )
        )
        if roomy:
            weight = f"{edge.weight:.2f}" if 0.1 <= abs(edge.weight) < 10 else f"{edge.weight:.2g}"
            ax.text(
                layout.captions[number][0],
                layout.captions[number][1],
                weight.replace("-", "−") + f"\nlag {edge.lag}" * bool(edge.lag),
                size=7.5 * zoom,
                color=INK,
                ha="center",
                va="center",
                bbox={"boxstyle": "round,pad=0.25", "fc": "white", "ec": "none"},
            )


def _arrowhead(curve: Floats, length: float) -> tuple[Floats, Floats]:
    """Return the corners (3, 2) of a head at a curve's end, tip first, and the curve up to it."""
    tip = curve[-1]
    far = np.flatnonzero(np.linalg.norm(curve - tip, axis=1) >= length)
    last = far[-1] if len(far) else 0
    back = (curve[last] - tip) * length / np.linalg.norm(curve[last] - tip)
    across = 0.33 * back[::-1] * [-1, 1]
    corners = np.array([tip, tip + back + across, tip + back - across])
    return corners, np.vstack([curve[: last + 1], tip + back])


def _draw_legend(ax: Axes, edges: list[Edge], height: float, zoom: float) -> None:
    keys = [
        Line2D([], [], color=GREY, linestyle=_DASHES[lag], label=_LAGS[lag])
        for lag in sorted({min(edge.lag, 3) for edge in edges})
    ]
    if any(edge.weight < 0 for edge in edges):
        keys.append(Line2D([], [], color=RED, label="negative"))
    if any(edge.undecided for edge in edges):
        keys.append(Line2D([], [], color=GREY, marker=">", mfc="white", label="undecided"))
    if keys:
        ax.legend(
            handles=keys,
            loc="lower center",
            bbox_to_anchor=(0.5, height),
            ncols=len(keys),
            fontsize=(8.5 if len(keys) < 6 else 7.5) * zoom,
            frameon=False,
            borderaxespad=0,
            columnspacing=1.0,
            handlelength=2.6,
            handletextpad=0.5,
        )
