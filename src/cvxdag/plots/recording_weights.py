"""Each edge's weight in each recording."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cvxdag.core.checks import checked_count
from cvxdag.core.dag import series_and_lag
from cvxdag.plots import canvas
from cvxdag.plots.canvas import Labels
from cvxdag.results.result import Result

_COLOURS = canvas.BLUE, canvas.RED, canvas.GREEN, canvas.PURPLE, canvas.GREY
_MARKERS = "os^Dv<>"


def recordings(result: Result, groups: Any = None, *, max_edges: int = 30) -> Figure:
    """Draw a row for each edge, with a dot for each recording's weight and a bar at their mean.

    Parameters
    ----------
    result : Result
        Of a fit with ``by_recording=True``.
    groups : optional
        As for `Result.compare`. Each group gets a colour, and the clearest difference is on top.
    max_edges : int
        The most edges to draw. Without groups, those that vary most between recordings come first.
    """
    fits, N = result._recording_fits("plots.recordings"), len(result.names)
    labels: list[str | None] = [""] * len(fits.names) if groups is None else fits.labels(groups)
    kinds = [label for label in dict.fromkeys(labels) if label is not None]
    q = None if groups is None else fits.test(groups)[2]
    ranking = -fits.spread / np.sqrt(np.mean(fits.errors**2, axis=0)) if q is None else q
    shown = np.argsort(ranking, kind="stable")[: checked_count("max_edges", max_edges, 1)]
    names, legend = Labels(result.names, longest=20), Labels(kinds)
    figure = canvas.new_figure(7.5, 1.4 + len(shown) * (0.18 + 0.1 * min(len(kinds), 5)))
    ax = figure.subplots()
    ax.axvline(0, color=canvas.FAINT, linewidth=1, zorder=0)
    handles = []
    for place, kind in enumerate(kinds):
        weights = fits.weights[[label == kind for label in labels]][:, shown]
        y = np.arange(len(shown)) + 0.7 * ((place + 0.5) / len(kinds) - 0.5)
        look: dict[str, Any] = {"color": _COLOURS[place % 5], "marker": _MARKERS[place % 7]}
        alpha = min(0.8, 3 / np.sqrt(len(weights)))
        handles.append(
            ax.scatter(weights, np.tile(y, len(weights)), s=14, alpha=alpha, lw=0, **look)
        )
        ax.scatter(weights.mean(axis=0), y, s=130, marker="|", color=canvas.INK, lw=1.4)
    causes, lags = series_and_lag(fits.regressors, N)
    rows = [
        f"{names.texts[causes[e]]} → {names.texts[fits.targets[e]]}, lag {lags[e]}"
        + ("" if q is None else f"  (q = {q[e]:.2g})")
        for e in shown
    ]
    ax.set_yticks(range(len(shown)), rows, **names.style)
    ax.set(xlabel="weight", ylim=(max(len(shown), 1) - 0.5, -0.5))
    canvas.style_axes(ax)
    if groups is not None:
        key = figure.legend(
            handles, legend.texts, loc="outside upper right", ncols=4, frameon=False
        )
        for text in key.get_texts():
            text.set(fontsize=8.5, **legend.style)
    left_out = f"Only {len(shown)} of {len(ranking):,} edges are shown." * (
        len(shown) < len(ranking)
    )
    canvas.add_footnote(figure, ["A dot is one recording, and a bar is a mean.", left_out])
    return figure
