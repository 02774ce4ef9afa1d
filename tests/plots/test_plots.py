import io
import os
import subprocess
import sys
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from matplotlib.text import Text

import cvxdag as cd
from cvxdag import plots
from cvxdag.backends.base import Step
from cvxdag.plots.canvas import Labels
from cvxdag.plots.layouts import arrange
from cvxdag.plots.picture import Picture
from tests.graphs import awkward_fit, graph_of, pair_fit

# A missing glyph or a collapsed layout is only a warning in matplotlib.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


def heads(ax):
    return [patch for patch in ax.patches if isinstance(patch, Polygon)]


def drawn_edges(ax, names):
    """Read each line off the picture, from the name nearest its start to that nearest its head."""
    places = {t.get_text(): t.get_position() for t in ax.texts if t.get_text() in names}

    def nearest(point):
        return min(places, key=lambda name: np.linalg.norm(point - places[name]))

    return sorted(
        (nearest(line.get_xydata()[0]), nearest(head.get_xy()[0]), line.is_dashed())
        for line, head in zip(ax.lines, heads(ax), strict=True)
    )


@pytest.mark.parametrize("lag", [0, 1])
def test_the_plots_say_that_x_causes_y(lag):
    result = pair_fit(lag)
    figure = plots.graph(result)
    assert drawn_edges(figure.axes[0], "xy") == [("x", "y", bool(lag))]
    assert f"{result.edges().weight[0]:.2f}" + " lag 1" * lag in words(figure)
    ax = plots.heatmaps(result).axes[lag]
    ((row, column),) = np.argwhere(ax.images[0].get_array())
    assert (ax.get_ylabel(), ax.get_yticklabels()[row].get_text()) == ("cause", "x")
    assert (ax.get_xlabel(), ax.get_xticklabels()[column].get_text()) == ("effect", "y")
    ax = plots.impulse_responses(result, 2, causes="x", effects="y").axes[0]
    assert ax.lines[-1].get_ydata()[lag] == pytest.approx(result.edges().weight[0])


@pytest.mark.parametrize(("N", "seed"), [(1, 0), (3, 1), (5, 2), (6, 3), (20, 4), (50, 5)])
def test_every_edge_is_drawn_and_no_names_overlap(N, seed):
    truth = cd.simulate(N, 5, 2, autocorrelation=0.3, seed=seed)
    figure = plots.graph(truth)
    B, names = np.array([truth.W, *truth.A]), truth.names
    expected = sorted((names[i], names[j], p > 0) for p, i, j in np.argwhere(B))
    if len(expected) <= 300:
        assert drawn_edges(figure.axes[0], names) == expected
    assert ("Only part" in words(figure)) == (len(expected) > 300)
    FigureCanvasAgg(figure)
    boxes = [text.get_window_extent() for text in figure.axes[0].texts if text.get_text() in names]
    assert len(boxes) == N
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_a_large_graph_says_what_is_left_out_and_loses_no_lone_edge():
    W = np.zeros((1000, 1000))
    W[3, 997] = -0.7
    graph = graph_of(W)
    figure = plots.graph(graph)
    assert "50 of 1,000 series" in words(figure)
    assert drawn_edges(figure.axes[0], graph.names) == [("x3", "x997", False)]
    assert "2 of 1,000 series, and 0 of 1 edges" in words(plots.graph(graph, series=["x3", "x4"]))
    figure = plots.heatmaps(graph)
    assert figure.axes[0].images[0].get_array().sum() == -0.7
    assert "8 × 8 pairs" in words(figure)
    assert "6 of 1,000 shocks" in words(plots.impulse_responses(graph, 2))


def test_negative_and_undecided_edges_look_different_on_given_axes():
    W = np.array([[0, 1, 0], [0, 0, -1], [0, 0, 0]])
    figure = Figure()
    ax = figure.subfigures(1, 2)[0].subplots()
    assert plots.graph(graph_of(W, undecided=W > 0), ax) is figure
    assert len({line.get_color() for line in ax.lines}) == 2
    assert sorted(head.get_facecolor() == (1, 1, 1, 1) for head in heads(ax)) == [False, True, True]
    assert "negative undecided" in words(figure)


def test_names_are_not_mathtext():
    # Mathtext would fail on the first of these.
    names = [r"$\nothing$", "温度", "_a\x1b", "\U0010fffd"]
    graph = graph_of(np.eye(4, k=1), names=names)
    one = {"causes": names[0], "effects": names[:2]}
    for figure in (
        plots.graph(graph),
        plots.heatmaps(graph),
        plots.impulse_responses(graph, **one),
    ):
        figure.savefig(io.BytesIO(), dpi=30)
        assert names[0] in words(figure)
    assert Labels(names).texts[2:] == [r"_a\x1b", r"\U0010fffd"]
    assert len(set(Labels([f"{'a' * 30}{j}{'b' * 30}" for j in range(3)]).texts)) == 3


def test_against_truth_matches_series_by_name():
    truth = graph_of([[0, 1, 0], [0, 0, 2], [0, 0, 0]], np.eye(3), "abc")
    shuffled = graph_of(truth.W[::-1, ::-1], names="cba")
    text = words(plots.against_truth(shuffled, truth))
    assert "Instantaneous edges: F1 1.000, SHD 0" in text
    assert "Lagged edges: F1 0.000, SHD 3" in text
    turned = graph_of([[0, 0, 1], [1, 0, 0], [0, 0, 0]], names="abc")
    cells = plots.against_truth(turned, truth).axes[0].images[0].get_array()
    assert cells.filled(0).tolist() == [[0, 2, 3], [2, 0, 4], [0, 0, 0]]
    with pytest.raises(ValueError, match="no series named 'z'"):
        plots.against_truth(replace(turned, names=tuple("abz")), truth)


def test_convergence_with_and_without_a_history():
    result = awkward_fit()
    assert "no iterations" in words(plots.convergence(replace(result, history=())))
    for hs in ([0.0], [0.5, 0.01, 0.0]):
        figure = plots.convergence(replace(result, history=tuple(Step(h, 1, 2, 3) for h in hs)))
        assert figure._repr_png_().startswith(b"\x89PNG")
        assert list(figure.axes[0].lines[0].get_ydata()[:-1]) == hs[:-1]
        assert "h = 0" in words(figure)


def test_the_penalty_path_has_a_line_for_each_lagged_penalty():
    with pytest.raises(ValueError, match="select="):
        plots.penalty_path(awkward_fit())
    path = [
        dict(lambda_w=w, lambda_a=a, score=w + a, edges_w=9 - w, edges_a=a, chosen=w + a == 11)  # noqa: C408
        for w in (4, 1, 2)
        for a in (10, 20)
    ]
    figure = plots.penalty_path(replace(awkward_fit(), settings={"penalty_path": path}))
    scores = [list(line.get_ydata()) for line in figure.axes[0].lines]
    assert scores == [[11, 12, 14], [21, 22, 24], [11]]


BARE = """
import sys, matplotlib, cvxdag as cd
from cvxdag import plots
before = dict.copy(matplotlib.rcParams)
plots.graph(cd.simulate(4, 5)).savefig(sys.argv[1])
assert dict.copy(matplotlib.rcParams) == before
assert not {"matplotlib.pyplot", "pydot", "pygraphviz", "graphviz"} & set(sys.modules)
"""


def test_no_graphviz_no_display_and_no_global_state(tmp_path):
    bare = os.environ | {"PATH": str(tmp_path), "DISPLAY": "", "MPLBACKEND": "tkagg"}
    subprocess.run([sys.executable, "-c", BARE, tmp_path / "graph.png"], env=bare, check=True)
    assert (tmp_path / "graph.png").read_bytes().startswith(b"\x89PNG")


def test_the_weakest_edge_is_not_white():
    image = plots.heatmaps(graph_of([[0, 1e6, 1e-6], [0, 0, -1e-6], [0, 0, 0]])).axes[0].images[0]
    colours = image.to_rgba(image.get_array())
    assert (colours.min(axis=2) < 0.9).tolist() == np.triu(np.ones((3, 3), bool), 1).tolist()


@pytest.mark.parametrize("N", [2, 7, 12])
@pytest.mark.parametrize("length", [1, 8, 13, 23])
def test_lagged_edges_alone_join_their_names_however_wide(N, length):
    ring = np.roll(np.eye(N), 1, axis=1)
    names = [chr(0x4E00 + j) * length for j in range(N)]
    picture = Picture.of(graph_of(0 * ring, ring + ring.T, names), None)
    layout = arrange(picture, picture.names)
    for edge, curve in zip(picture.edges, layout.curves, strict=True):
        ends = [edge.cause, edge.effect]
        assert (np.abs(curve[[0, -1]] - layout.centres[ends]) < layout.halves[ends] + 0.2).all()
        assert np.ptp(curve, axis=0).max() > 0.2
