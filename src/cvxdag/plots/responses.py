"""Impulse responses, with a row for each shock and a column for each series that responds."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cvxdag.core.arrays import Floats
from cvxdag.graph.graph import Graph
from cvxdag.graph.process import Causes, Shock, cause_positions
from cvxdag.plots.canvas import FAINT, Labels, add_footnote, draw_estimate, new_figure, style_axes
from cvxdag.plots.picture import graph_of
from cvxdag.results.draws import Bootstrap
from cvxdag.results.result import Result

_MOST_ROWS_AND_COLUMNS = 6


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
        draw_estimate(ax, range(steps + 1), responses[at], [end[at] for end in ends])
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        ax.yaxis.set_major_locator(MaxNLocator(3))
        ax.yaxis.set_major_formatter("{x:.3g}")
        style_axes(ax)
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


def _largest(sizes: Floats) -> list[int]:
    return sorted(np.argsort(-sizes, kind="stable")[:_MOST_ROWS_AND_COLUMNS].tolist())
