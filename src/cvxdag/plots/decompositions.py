"""Whose shocks move a series: over its history, and in the error of its forecast."""

import warnings
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from cvxdag.core.lazy import pd
from cvxdag.core.text import counted
from cvxdag.errors import FitWarning
from cvxdag.graph.process import cause_positions
from cvxdag.plots import canvas
from cvxdag.plots.canvas import BLUE, FAINT, GREEN, GREY, INK, PURPLE, RED, Labels
from cvxdag.plots.picture import Names, Picture
from cvxdag.results.result import Result

_COLOURS = (BLUE, RED, GREEN, PURPLE, "#e6b800", "#7cc4ee")
_MOST_BARS, _NAMED_CAUSES = 25, 3


def attribution(parts: "pd.DataFrame", *, title: str = "") -> Figure:
    """Draw a series' distance from its baseline, as a stack of the parts that shocks brought.

    The six largest parts are named, and the rest are summed.

    Parameters
    ----------
    parts : DataFrame
        From `Result.attribute`. Pass some of its rows to look closer.
    title : str, optional
    """
    if not (isinstance(parts, pd.DataFrame) and str(parts.columns[-1]).startswith("baseline")):
        raise TypeError("expected the table from result.attribute(data, series)")
    if not len(parts):
        raise ValueError("the table has no rows to draw")
    values = parts.to_numpy()[:, :-1]
    sizes = np.einsum("ti,ti->i", values, values)
    named = [i for i in np.argsort(-sizes, kind="stable")[: len(_COLOURS)] if sizes[i] > 0]
    total, layers, colours = values.sum(axis=1), list(values[:, named].T), [*_COLOURS[: len(named)]]
    labels = Labels([title, *(parts.columns[i] for i in named)], 40)
    texts = labels.texts[1:]
    if others := int(np.count_nonzero(sizes)) - len(named):
        layers.append(total - sum(layers))
        colours.append(FAINT)
        texts.append(counted(others, "other"))

    # Recordings that share their dates, or come out of order, are laid end to end.
    ordered = parts.index.nlevels == 1 and parts.index.is_monotonic_increasing
    index = parts.index if ordered else pd.RangeIndex(len(parts), name="window")
    dated = isinstance(index, pd.DatetimeIndex)
    x = (index.tz_localize(None) if dated else index).to_numpy()
    # Each row is a bar of the usual width, so that a gap stays empty.
    half = (np.median(np.diff(x)) if len(x) > 1 else np.timedelta64(24, "h") if dated else 1) / 2
    sides = np.column_stack([x - half, x + half]).ravel()
    figure = canvas.new_figure(9, 3.8)
    ax, keys = figure.add_subplot(), list[Artist]()
    above, below = np.zeros((2, len(x)))
    apart = np.flatnonzero(np.diff(x) > 3 * half)
    breaks = 2 * apart + 2
    for layer, colour in zip(layers, colours, strict=True):
        base = np.where(layer > 0, above, below)
        low, high = (np.insert(np.repeat(y, 2), breaks, np.nan) for y in (base, base + layer))
        edges = np.insert(sides, breaks, sides[breaks])
        keys.append(ax.fill_between(edges, low, high, color=colour, linewidth=0))
        above, below = above + np.maximum(layer, 0), below + np.minimum(layer, 0)
    line = np.insert(x, apart + 1, x[apart]), np.insert(total, apart + 1, np.nan)
    keys += ax.plot(*line, color=INK, lw=1 if len(x) < 300 else 0.3)
    if dated:
        ax.xaxis.set_major_locator(locator := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.set_xlabel("" if dated else str(index.name or ""), size=9)
    ax.set_ylabel("value less baseline", size=9)
    ax.set_title(labels.texts[0], size=10, **labels.style)
    canvas.style_axes(ax)
    # The labels are set afterwards, because a legend skips those that start with an underscore.
    legend = figure.legend(
        keys, ["x"] * len(keys), loc="outside right upper", frameon=False, title="Shocks to"
    )
    for entry, text in zip(legend.get_texts(), [*texts, "all together"], strict=True):
        entry.set(text=text, size=9, **labels.style)
    return figure


def variance_shares(
    result: Result, steps: int = 10, *, series: Names = None, **which: Any
) -> Figure:
    """Draw a bar for each series, split by whose shocks bring the error of its forecast.

    Parameters
    ----------
    result : Result
    steps : int
        As in `Result.variance_shares`.
    series : names, optional
        The bars. By default all series, or up to 25 with the strongest links.
    **which
        The `graph` or `recording` of `Result.variance_shares`.
    """
    if not isinstance(result, Result):
        raise TypeError(f"expected a result, not {type(result).__name__}")
    figure = draw_shares(result, steps, series, **which)
    for doubt in result._doubts_of_shares(which.get("graph")):
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return figure


def draw_shares(result: Result, steps: int, series: Names = None, **which: Any) -> Figure:
    """Return `variance_shares`, and leave its warnings to the caller."""
    shown, N = cause_positions(result.names, series, "series"), len(result.names)
    if not shown:
        raise ValueError("series must name at least one series")
    if series is None and N > _MOST_BARS:
        shown = sorted(Picture.of(result, most_series=_MOST_BARS).numbers.tolist())
    table = result._shares(steps, shown, **which)
    figure = canvas.new_figure(9, 0.3 * len(shown) + 1.3)
    ax = figure.add_subplot()
    for row, (j, column) in enumerate(zip(shown, table.T, strict=True)):
        largest = [i for i in np.argsort(-column, kind="stable") if i != j][:_NAMED_CAUSES]
        widths = np.array([column[j], *column[largest], 0.0])
        widths[-1] = max(1 - widths.sum(), 0.0)
        lefts, colours = np.cumsum(widths) - widths, [GREY, *[BLUE] * len(largest), FAINT]
        ax.barh(row, widths, 0.8, lefts, color=colours, edgecolor="white", linewidth=1)
        causes = Labels((result.names[i] for i in largest), 16)
        pairs = zip(causes.texts, column[largest], strict=True)
        words = ", ".join(f"{name} {share:.0%}" for name, share in pairs if share >= 0.005)
        ax.text(1.015, row, words, size=8, va="center", color=BLUE, **causes.style)
    labels = Labels(result.names[j] for j in shown)
    ax.set_yticks(range(len(shown)), labels.texts, **labels.style)
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    canvas.style_axes(ax)
    meaning = (
        f"Shares of the error variance of a forecast {counted(steps, 'step')} ahead: the series' "
        f"own shocks (grey), those of up to {_NAMED_CAUSES} others (blue, and named), and the "
        "rest (pale)."
    )
    partial = f"Only part is shown: {len(shown):,} of {N:,} series." * (len(shown) < N)
    canvas.add_footnote(figure, [meaning, partial])
    return figure
