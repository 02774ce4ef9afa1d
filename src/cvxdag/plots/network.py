"""The graph as names and arrows: in layers, at given positions, or unrolled over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from cvxdag.core.arrays import Floats
from cvxdag.plots import painting
from cvxdag.plots.canvas import INK, Labels, wrapped
from cvxdag.plots.layouts.layered import layered
from cvxdag.plots.layouts.positioned import coordinates, positioned
from cvxdag.plots.layouts.unrolled import unrolled as over_time
from cvxdag.plots.picture import Names, Picture, graph_of


def graph(
    source: Any,
    ax: Axes | None = None,
    *,
    series: Names = None,
    around: Names = None,
    max_links: int | None = None,
    positions: Any = None,
    margins: Any = None,
) -> Figure:
    """Draw causes above their effects, with one arrow for each linked pair.

    An arrow is marked with its lags, and is dashed if none of them is 0. Its width is the link's
    strength, which has no unit. Negative links are orange, and an undecided one has a hollow head
    at each end. Of a large graph the strongest links are drawn, and the figure says so.

    Parameters
    ----------
    source : Result, Graph or Simulation
    ax : Axes, optional
        Draw here, scaled to fit, instead of on a new figure.
    series : names, optional
        Draw these series and the links among them.
    around : names, optional
        Draw these series with their direct causes and effects.
    max_links : int, optional
        Draw this many of the strongest links. By default about 24, or one for each series.
    positions : mapping, DataFrame or (N, 2) array, optional
        An (x, y) for each series, in place of the layers. With `ax` they are in its coordinates,
        and what it shows already, such as a map, stays behind the graph.
    margins : DataFrame, optional
        From `Problem.margins`. Each arrow is marked with the largest margin of its edges.
    """
    most_series = 60 if positions is None else 120
    picture = Picture.of(source, series, around, max_links, margins, most_series)
    if positions is None:
        labels = Labels.boxed(picture.names)
        scene = layered(picture, labels)
    else:
        labels = Labels(picture.names)
        points = coordinates(positions, graph_of(source).names, picture)
        if ax is not None:
            return _overlay(ax, picture, labels, points)
        side = np.clip(1.5 * np.sqrt(len(points)), 3.5, 11)
        scale = side / (np.ptp(points, axis=0).max() or 1.0)
        scene = positioned(picture, labels, (points - points.min(axis=0)) * scale)
    return painting.draw_figure(scene, picture, labels, ax)


def _overlay(ax: Axes, picture: Picture, labels: Labels, points: Floats) -> Figure:
    """Draw in the coordinates of axes that may show something already."""
    if not ax.has_data():
        ax.margins(0.15)
    ax.update_datalim(points)
    ax.autoscale_view()
    ax.apply_aspect()
    # The layout is in inches at the axes' present size. Mapped back to data, it follows a zoom.
    to_inches = Affine2D((ax.transLimits + ax.transAxes).get_matrix()).scale(1 / ax.figure.dpi)
    scene = positioned(picture, labels, (ax.transScale + to_inches).transform(points))
    inches = to_inches.inverted() + ax.transLimits + ax.transAxes
    painting.paint(ax, scene, picture, labels, inches, 1.0)
    wide = ax.bbox.width / ax.figure.dpi
    words = wrapped(painting.explanation(scene, picture), wide)
    look = {"size": 8.5, "color": INK, "ha": "center", "va": "top", **labels.style}
    ax.annotate(words, (0.5, 0), (0, -22 * ax.axison - 4), "axes fraction", "offset points", **look)
    painting.legend(ax, scene, 0.9, loc="upper center")
    return ax.figure.figure


def unrolled(
    source: Any,
    ax: Axes | None = None,
    *,
    series: Names = None,
    around: Names = None,
    max_links: int | None = None,
) -> Figure:
    """Draw the graph over time: a row for each series, a column for each step, an arrow an edge.

    Above 16 series those with the strongest links are drawn, and the figure says so.

    Parameters
    ----------
    source, ax, series, around, max_links
        As for `graph`.
    """
    picture = Picture.of(source, series, around, max_links, most_series=16)
    labels = Labels.boxed(picture.names)
    return painting.draw_figure(over_time(picture, labels), picture, labels, ax)
