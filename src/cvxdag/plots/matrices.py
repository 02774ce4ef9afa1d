"""The weights as matrices, alone and against the truth. Rows are causes, and columns effects."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from cvxdag import metrics
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import find_cycle, topological_order
from cvxdag.data.dataset import default_names
from cvxdag.plots import canvas
from cvxdag.plots.canvas import BLUE, FAINT, INK, PURPLE, RED, Labels
from cvxdag.plots.picture import edge_sizes, graph_of

# A matrix with more rows than this is drawn in blocks.
_MOST_CELLS = 130
# The scale jumps at zero, so that the weakest edge still differs from no edge, which is white.
_SHADES = ["#8f3c00", RED, "#fbe3d0", "#d9e8f5", BLUE, "#0b3a63"]
_DIVERGING = LinearSegmentedColormap.from_list(
    "signs", list(zip([0, 0.25, 0.5, 0.5, 0.75, 1], _SHADES, strict=True))
).with_extremes(bad="white")
# Where one cell stands for several edges, it shows the last of these classes that it holds.
_EDGE_CLASSES = {"correct": "#8fb8dc", "reversed": PURPLE, "extra": RED, "missed": INK}


def heatmaps(source: Any, *, weights: bool = False) -> Figure:
    """Draw W and each lag's A on one colour scale, with the series in causal order.

    The colours have no unit: they are partial correlations for a result, t statistics for a graph,
    and standardised weights for a simulation.

    Parameters
    ----------
    source : Result, Graph or Simulation
    weights : bool
        Show the weights themselves, which depend on the units of the series.
    """
    graph, sizes = graph_of(source), edge_sizes(source)
    values = np.array([graph.W, *graph.A]) if weights else sizes.values
    measure = "weight" if weights else sizes.measure
    N, P, order = len(graph.names), len(graph.A), topological_order(graph.W)
    lags = np.sort(np.argsort(-np.abs(values[1:]).sum(axis=(1, 2)), kind="stable")[:11])
    panels = {"W (instantaneous)": values[0], **{f"A at lag {p + 1}": values[p + 1] for p in lags}}
    across = min(len(panels), 3 if N <= 20 else 2)
    down, side = math.ceil(len(panels) / across), 3.4 if N <= 20 else 5.6
    figure = canvas.new_figure(across * side + 0.9, down * side + 0.3)
    top = max(float(np.abs(matrix).max()) for matrix in panels.values()) or 1.0
    names = [graph.names[node] for node in order]
    for number, (title, matrix) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(down, across, number)
        image = _draw_matrix(ax, matrix, order, names, _DIVERGING, Normalize(-top, top))
        ax.set_title(title, size=10)
        if N <= 8:
            for (i, j), weight in np.ndenumerate(matrix[np.ix_(order, order)]):
                ink = "white" if abs(weight) > 0.4 * top else INK
                if weight:
                    ax.text(j, i, f"{weight:.2g}", size=6.5, color=ink, ha="center", va="center")
    bar = figure.colorbar(image, ax=figure.axes, shrink=0.7 / down, label=measure)
    bar.ax.tick_params(labelsize=8)
    partial = f"Only part is shown: the {len(lags)} strongest of {P} lags." * (len(lags) < P)
    canvas.add_footnote(figure, [_pooling_note(N, "the strongest of them"), partial])
    return figure


def against_truth(estimate: Any, truth: Any) -> Figure:
    """Show which edges are correct, reversed, extra or missed, and the weights beside the true.

    Parameters
    ----------
    estimate, truth
        Results, graphs, simulations, or anything with `W` and `A`. Series are matched by name if
        both have the same names, and by position if one has none but x0, x1 and so on.
    """
    estimate, truth = (getattr(one, "graph", one) for one in (estimate, truth))
    names, found, real = _aligned(estimate, truth)
    N = len(names)
    order = np.arange(N) if find_cycle(real[0]) else topological_order(real[0])
    kinds = {"Instantaneous": (found[0], real[0]), "Lagged": (found[1:], real[1:])}
    if len(found) == 1:
        del kinds["Lagged"]
    side = 3.9 if N <= 20 else 5.6
    figure = canvas.new_figure(2 * side + 0.4, len(kinds) * side + 0.7)
    rows = figure.subplots(len(kinds), 2, squeeze=False)
    colours = ListedColormap(["white", *_EDGE_CLASSES.values()])
    for (left, right), (kind, (ours, true)) in zip(rows, kinds.items(), strict=True):
        classes = _classify_edges(ours != 0, true != 0)
        worst = classes.reshape(-1, N, N).max(axis=0)
        _draw_matrix(left, worst, order, [names[j] for j in order], colours, Normalize(-0.5, 4.5))
        scores = f"F1 {metrics.f1(ours, true):.3f}, SHD {metrics.shd(ours, true):,}"
        left.set_title(f"{kind} edges: {scores}", size=10)
        for code, colour in enumerate(_EDGE_CLASSES.values(), 1):
            these = classes == code
            right.scatter(true[these], ours[these], 26 if N <= 20 else 9, colour, linewidths=0)
        right.axline((0, 0), slope=1, color=FAINT, linewidth=1, zorder=0)
        right.set(xlabel="true weight", ylabel="estimated weight")
        right.set_title(f"{kind} weights", size=10)
        canvas.style_axes(right)
    keys = [Patch(color=colour, label=label) for label, colour in _EDGE_CLASSES.items()]
    figure.legend(handles=keys, loc="outside upper center", ncols=4, frameon=False)
    overlaid = "All lags share one matrix, where a fault hides a correct edge." * (len(found) > 2)
    canvas.add_footnote(figure, [_pooling_note(N, "a fault if they hold one"), overlaid])
    return figure


def _aligned(estimate: Any, truth: Any) -> tuple[Sequence[str], Floats, Floats]:
    """Return the names, and both sets of weights as (P + 1, N, N) in the order of those names."""
    N, P = len(estimate.W), max(len(estimate.A), len(truth.A))
    if len(truth.W) != N:
        raise ValueError(f"the estimate has {N} series, but the truth has {len(truth.W)}")
    unnamed = default_names(N)
    ours, theirs = (tuple(getattr(one, "names", unnamed)) for one in (estimate, truth))
    found, real = (
        np.array([one.W, *one.A, *np.zeros((P - len(one.A), N, N))]) for one in (estimate, truth)
    )
    if set(ours) == set(theirs):
        places = [theirs.index(name) for name in ours]
        real = real[:, places][:, :, places]
    elif unnamed not in (ours, theirs):
        unknown = next(name for name in ours if name not in theirs)
        raise ValueError(f"the truth has no series named {unknown!r}")
    return theirs if ours == unnamed and set(ours) != set(theirs) else ours, found, real


def _classify_edges(found: np.ndarray, real: np.ndarray) -> Ints:
    """Number each entry as in `_EDGE_CLASSES`, from 1. A reversed edge is marked at both places."""
    extra, missed = found & ~real, real & ~found
    # Time fixes the direction of a lagged edge.
    reversals = (extra & missed.T) | (missed & extra.T) if found.ndim == 2 else np.zeros_like(found)
    return np.select([found & real, reversals, extra, missed], [1, 2, 3, 4])


def _pooling_note(N: int, shows: str) -> str:
    block = math.ceil(N / _MOST_CELLS)
    return f"Each cell stands for {block} × {block} pairs, and shows {shows}." * (block > 1)


def _draw_matrix(
    ax: Axes, matrix: np.ndarray, order: Ints, names: list[str], colours: Any, scale: Normalize
) -> AxesImage:
    """Draw a matrix. Large ones show each block's extreme, as resampling would lose entries."""
    N = len(order)
    block = math.ceil(N / _MOST_CELLS)
    cells = math.ceil(N / block)
    blocks = np.pad(matrix[np.ix_(order, order)], (0, cells * block - N))
    blocks = blocks.reshape(cells, block, cells, block)
    low, high = blocks.min(axis=(1, 3)), blocks.max(axis=(1, 3))
    end = cells * block - 0.5
    image = ax.imshow(
        np.ma.masked_equal(np.where(high >= -low, high, low), 0),
        colours,
        scale,
        interpolation="nearest",
        origin="upper",
        extent=(-0.5, end, end, -0.5),
    )
    ax.grid(False)
    ax.spines[:].set_color(FAINT)
    named = N <= 60
    if named:
        labels, size = Labels(names, 16), min(8.5, (170 if N <= 20 else 300) / N)
        ax.set_xticks(range(N), labels.texts, rotation=90, size=size, **labels.style)
        ax.set_yticks(range(N), labels.texts, size=size, **labels.style)
        ax.tick_params(length=0)
    else:
        ax.tick_params(labelsize=8)
    how = "" if named else " (place in causal order)"
    ax.set_xlabel(f"effect{how}", size=9)
    ax.set_ylabel(f"cause{how}", size=9)
    return image
