"""How the answer was reached: the multipliers' iterations, and the search for the penalties."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cvxdag.core.text import printable
from cvxdag.plots.canvas import BLUE, GREEN, INK, RED, new_figure, style_axes, wrapped
from cvxdag.results.result import Result
from cvxdag.results.summary import verdict


def convergence(result: Result) -> Figure:
    """Draw h, the multipliers and the objective at each outer iteration.

    A backend without such iterations gets a figure that says so, and gives the status.

    Parameters
    ----------
    result : Result
    """
    history = result.history
    if not history:
        figure = new_figure(7, 1.2)
        text = f"The backend {printable(result.backend)} recorded no iterations of the multipliers."
        text += "\n" + wrapped(f"Status: {verdict(result)}.", 6)
        figure.text(0.5, 0.5, text, ha="center", va="center", color=INK, parse_math=False)
        return figure
    figure = new_figure(10, 3.1)
    cycles, multipliers, objective = figure.subplots(1, 3, sharex=True)
    rounds = np.arange(1, len(history) + 1)
    h = np.array([step.h for step in history])
    cycles.plot(rounds, np.where(h > 0, h, np.nan), "o-", color=BLUE, ms=4)
    if (h > 0).any():
        cycles.set_yscale("log")
    else:
        cycles.set_yticks([])
    if (h <= 0).any():
        # A logarithmic axis has no zero, so h = 0 is marked along the bottom of the axes.
        bottom, zeros = cycles.get_xaxis_transform(), rounds[h <= 0]
        cycles.plot(zeros, np.full(len(zeros), 0.03), "v", c=GREEN, transform=bottom, label="h = 0")
    cycles.set_title("h(W), which is 0 for a DAG", size=10)

    multipliers.plot(rounds, [step.alpha for step in history], "o-", c=BLUE, ms=4, label="α")
    multipliers.plot(rounds, [step.c for step in history], "s--", c=RED, ms=4, label="c")
    multipliers.set_yscale("log", nonpositive="mask")
    multipliers.set_title("Multiplier α and penalty c", size=10)

    objective.plot(rounds, [s.objective for s in history], "o-", c=BLUE, ms=4, label="iterate")
    objective.axhline(result.objective, color=INK, linewidth=1, label="final DAG")
    if math.isfinite(result.lower_bound):
        objective.axhline(result.lower_bound, color=GREEN, linestyle="--", label="lower bound")
    objective.ticklabel_format(axis="y", useOffset=False)
    objective.set_title("Objective", size=10)
    for ax in figure.axes:
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False, fontsize=8)
        ax.set_xlabel("outer iteration", size=9)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        style_axes(ax)
    return figure


def penalty_path(result: Result) -> Figure:
    """Draw the score and the numbers of edges at each pair of penalties that was tried.

    Parameters
    ----------
    result : Result

    Raises
    ------
    ValueError
        If the penalties of this result were not chosen by a search.
    """
    records = result.settings.get("penalty_path", [])
    if not records:
        raise ValueError(
            "this result has no penalty path: to search for the penalties, pass select='ebic' or "
            "select='cv' to learn()"
        )
    along, other = sorted(["lambda_w", "lambda_a"], key=lambda k: -len({r[k] for r in records}))
    records = sorted(records, key=lambda one: one[along])
    # A grid gets a line for each value of the other penalty.
    lines = {"": records}
    if len({one[along] for one in records}) < len(records):
        levels = sorted({one[other] for one in records})
        lines = {f"{other} = {v:.3g}": [r for r in records if r[other] == v] for v in levels}
    criterion = printable(str(result.settings.get("criterion", "")))
    panels = {"score": f"Score: {criterion}".strip(": "), "edges_w": "Instantaneous edges"}
    if result.lags:
        panels["edges_a"] = "Lagged edges"
    figure = new_figure(3 * len(panels) + 1.5, 3.2)
    colours = colormaps["viridis"](np.linspace(0.25, 0.9, len(lines)))
    chosen = [one for one in records if one["chosen"]]
    for ax, key in zip(figure.subplots(1, len(panels), sharex=True), panels, strict=True):
        for (label, line), colour in zip(lines.items(), colours, strict=True):
            points = [r[along] for r in line], [r[key] for r in line]
            ax.plot(*points, "o-", c=colour, ms=3, label=label)
        ring = [r[along] for r in chosen], [r[key] for r in chosen]
        ax.plot(*ring, "o", ms=11, mfc="none", mec=RED, mew=1.5, label="chosen")
        ax.ticklabel_format(axis="y", useOffset=False)
        if key != "score":
            ax.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        if records[0][along] > 0:
            ax.set_xscale("log")
            ticks = sorted({one[along] for one in records})
            ticks = ticks[:: math.ceil(len(ticks) / 4)]
            ax.set_xticks(ticks, [f"{tick:.2g}" for tick in ticks])
            ax.minorticks_off()
        ax.set_title(panels[key], size=10, parse_math=False)
        ax.set_xlabel(along, size=9, usetex=False)
        style_axes(ax)
    keys = ax.get_legend_handles_labels()
    figure.legend(*keys, loc="outside right center", frameon=False, fontsize=8)
    return figure
