"""Forecasts and impulse responses, as panels over the steps to come."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cvxdag.core.arrays import Floats
from cvxdag.data import Dataset, newdata
from cvxdag.graph.graph import Graph
from cvxdag.graph.process import Causes, Shock, cause_positions
from cvxdag.plots.canvas import BLUE, FAINT, INK, Labels, add_footnote, new_figure, style_axes
from cvxdag.plots.picture import Names, Picture, graph_of
from cvxdag.results.draws import Bootstrap
from cvxdag.results.result import Result

_MOST_ROWS_AND_COLUMNS = 6


def forecast(
    source: Result | Bootstrap,
    steps: int = 10,
    data: Any = None,
    *,
    series: Names = None,
    do: Mapping[str, Any] | None = None,
) -> Figure:
    """Draw the next rows of each series, after its last ones, in the units of the data as given.

    Parameters
    ----------
    source : Result or Bootstrap
        A bootstrap adds a prediction band.
    steps, data, do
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
        expected, *ends = source.forecast(steps, data, do=do)
        meaning = f"Bands are {100 * source.level:g}% prediction intervals."
    else:
        expected = source.forecast(steps, data, do=do)

    across = min(len(shown), 3)
    down = math.ceil(len(shown) / across)
    figure = new_figure(max(3.4 * across, 5), 1.7 * down + 0.5)
    recent = _last_rows(result, data, max(3 * steps, 20))
    labels, ahead = Labels(names[j] for j in shown), range(1, steps + 1)
    for number, (j, text) in enumerate(zip(shown, labels.texts, strict=True), 1):
        ax = figure.add_subplot(down, across, number)
        ax.plot(range(1 - len(recent), 1), recent[:, j], color=INK, lw=1)
        band = [end.iloc[:, j] for end in ends]
        _draw_panel(ax, ahead, expected.iloc[:, j], band, ticks=5, digits=7)
        ax.set_title(text, size=9, **labels.style)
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
    if baseline is not None and (baseline.shifts or baseline.drift or baseline.spikes):
        return none
    return dataset.restore.recall(newdata.last_rows(dataset, count))


def impulse_responses(
    source: Result | Graph | Bootstrap,
    steps: int = 10,
    *,
    shock: Shock = "unit",
    causes: Causes = None,
    effects: Causes = None,
) -> Figure:
    """Draw how a shock to one series moves the others.

    Parameters
    ----------
    source : Result, Graph or Bootstrap
        A bootstrap adds a band around each response.
    steps, shock
        As in `Graph.impulse_responses`.
    causes, effects : names, optional
        The rows and the columns. By default the six series with the strongest edges, and the six
        that respond to them most.
    """
    graph = graph_of(source)
    names, N = graph.names, len(graph.names)
    units = np.where(graph.noise > 0, graph.noise, np.inf)
    rows = cause_positions(names, causes)
    columns = cause_positions(names, effects, "effects")
    if not rows or not columns:
        raise ValueError("causes and effects must each name at least one series")
    if causes is None:
        direct = np.abs(graph.W) + np.abs(graph.A).sum(axis=0)
        np.fill_diagonal(direct, 0)
        rows = _largest(graph.noise * (direct[:, columns] @ (1 / units[columns])))
    shocked = [names[i] for i in rows]
    if effects is None and N > _MOST_ROWS_AND_COLUMNS:
        sizes = np.abs(graph.impulse_responses(steps, shock="std", causes=shocked)).sum(axis=0)
        sizes[range(len(rows)), rows] = 0
        sizes /= units
        # The strongest responder to each shock is preferred, so that no row is all zeros.
        leaders = np.isin(np.arange(N), sizes.argmax(axis=1)[sizes.any(axis=1)])
        columns = _largest(sizes.sum(axis=0) + leaders * sizes.sum())
    ends: list[Floats] = []
    meaning = ""
    if isinstance(source, Bootstrap):
        responses, *ends = source.impulse_responses(steps, shock=shock, causes=shocked)
        meaning = f"Bands hold {100 * source.level:g}% of {source.draws:,} bootstrap draws."
    else:
        responses = source.impulse_responses(steps, shock=shock, causes=shocked)

    # Fixed margins in inches, because an automatic layout of 36 panels takes seconds.
    width, height = max(1.75 * len(columns) + 0.7, 5), 1.2 * len(rows) + 1.6
    figure = new_figure(width, height, automatic=False)
    figure.subplots_adjust(0.95 / width, 0.8 / height, 1 - 0.2 / width, 1 - 0.85 / height, 0.6, 0.2)
    grid = figure.subplots(len(rows), len(columns), sharex=True, sharey="col", squeeze=False)
    shocks, series = Labels(shocked, 14), Labels([names[j] for j in columns], 16)
    for (i, j), ax in np.ndenumerate(grid):
        ax.axhline(0, color=FAINT, linewidth=0.8)
        at = np.s_[:, i, columns[j]]
        band = [end[at] for end in ends]
        _draw_panel(ax, range(steps + 1), responses[at], band, ticks=4, digits=3)
        if not i:
            ax.set_title(series.texts[j], size=9, **series.style)
        if not j:
            ax.set_ylabel(shocks.texts[i], size=9, **shocks.style)
    size = "one unit" if shock == "unit" else "one standard deviation"
    figure.suptitle(f"Response of each column's series\nto a shock of {size} in the row's", size=10)
    shown = f"{len(rows):,} of {N:,} shocks and {len(columns):,} of {N:,} series"
    partial = f"Only part is shown: {shown}." * (min(len(rows), len(columns)) < N)
    add_footnote(figure, ["Steps after the shock.", meaning, partial])
    return figure


def _draw_panel(ax: Axes, x: range, y: Any, band: Sequence[Any], ticks: int, digits: int) -> None:
    """Draw a line over some steps, and shade between the lower and upper ends of any `band`."""
    if band:
        # A band of one step has no area, so its outline is made thick.
        outline = 12 if len(x) == 1 else 0
        ax.fill_between(x, band[0], band[1], color=BLUE, alpha=0.22, linewidth=outline)
    ax.plot(x, y, "o-", color=BLUE, ms=2.5 * (x[-1] <= 30), lw=1.3)
    ax.xaxis.set_major_locator(MaxNLocator(ticks, integer=True, min_n_ticks=1))
    ax.yaxis.set_major_locator(MaxNLocator(ticks - 1))
    ax.yaxis.set_major_formatter(f"{{x:.{digits}g}}")
    style_axes(ax)


def _largest(sizes: Floats) -> list[int]:
    return sorted(np.argsort(-sizes, kind="stable")[:_MOST_ROWS_AND_COLUMNS].tolist())
