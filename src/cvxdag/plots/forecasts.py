"""Forecasts, with a panel for each series."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cvxdag.core.arrays import Floats
from cvxdag.data import Dataset, newdata
from cvxdag.graph.process import cause_positions
from cvxdag.plots.canvas import INK, Labels, add_footnote, draw_estimate, new_figure, style_axes
from cvxdag.plots.picture import Names, Picture
from cvxdag.results.draws import Bootstrap
from cvxdag.results.result import Result


def forecast(
    source: Result | Bootstrap, steps: int = 10, data: Any = None, *, series: Names = None
) -> Figure:
    """Draw the next rows of each series, after its last ones, in the units of the data as given.

    Parameters
    ----------
    source : Result or Bootstrap
        A bootstrap adds a prediction band.
    steps, data
        As in `Result.forecast`.
    series : names, optional
        The panels. By default all series, or up to 12 with the strongest links.
    """
    if not isinstance(source, Result | Bootstrap):
        raise TypeError(f"expected a result or a bootstrap, not {type(source).__name__}")
    names = source.graph.names
    shown = cause_positions(names, series, "series")
    if not shown:
        raise ValueError("series must name at least one series")
    if series is None:
        shown = sorted(Picture.of(source, most_series=12).numbers.tolist())
    result = source._fitted() if isinstance(source, Bootstrap) else source
    data = None if data is None else newdata.read_like_fit(result._metadata, data)
    ends: list[Any] = []
    meaning = ""
    if isinstance(source, Bootstrap):
        expected, *ends = source.forecast(steps, data)
        meaning = f"Bands are {100 * source.level:g}% prediction intervals."
    else:
        expected = source.forecast(steps, data)

    across = min(len(shown), 3)
    down = math.ceil(len(shown) / across)
    figure = new_figure(max(3.4 * across, 5), 1.7 * down + 0.5)
    recent = _last_rows(result, data, max(3 * steps, 20))
    labels, ahead = Labels(names[j] for j in shown), range(1, steps + 1)
    for number, (j, text) in enumerate(zip(shown, labels.texts, strict=True), 1):
        ax = figure.add_subplot(down, across, number)
        ax.plot(range(1 - len(recent), 1), recent[:, j], color=INK, lw=1)
        draw_estimate(ax, ahead, expected.iloc[:, j], [end.iloc[:, j] for end in ends])
        ax.set_title(text, size=9, **labels.style)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        ax.yaxis.set_major_locator(MaxNLocator(4))
        ax.yaxis.set_major_formatter("{x:.7g}")
        style_axes(ax)
    partial = f"Only part is shown: {len(shown):,} of {len(names):,} series."
    calendar = (result._metadata if data is None else data).source.calendar
    axis = f"Steps after the last row{f', of {calendar.last[-1][:10]}' if calendar else ''}."
    add_footnote(figure, [axis, meaning, partial * (len(shown) < len(names))])
    return figure


def _last_rows(result: Result, dataset: Dataset | None, count: int) -> Floats:
    """Return the last rows as they were given, or none if they cannot be had."""
    problem, none = result.problem, np.empty((0, len(result.names)))
    if dataset is None:
        # Very long data are not read again just for their last rows.
        if problem is None or problem.T * problem.N > 50_000_000:
            return none
        dataset = problem.design.dataset
    baseline = dataset.restore.baseline
    if baseline is not None and (baseline.shifts or baseline.spikes):
        return none
    return dataset.restore.recall(newdata.last_rows(dataset, count))
