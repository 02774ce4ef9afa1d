import io
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from cvxdag import plots
from cvxdag.backends.base import Step
from cvxdag.plots.canvas import Labels
from tests.graphs import awkward_fit, graph_of, learn, pair_fit, table
from tests.plots.support import words

# A missing glyph or a collapsed layout is only a warning in matplotlib.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("lag", [0, 1])
def test_the_plots_say_that_x_causes_y(lag):
    result = pair_fit(lag)
    ax = plots.heatmaps(result).axes[lag]
    ((row, column),) = np.argwhere(ax.images[0].get_array())
    assert (ax.get_ylabel(), ax.get_yticklabels()[row].get_text()) == ("cause", "x")
    assert (ax.get_xlabel(), ax.get_xticklabels()[column].get_text()) == ("effect", "y")
    ax = plots.impulse_responses(result, 2, causes="x", effects="y").axes[0]
    assert ax.lines[-1].get_ydata()[lag] == pytest.approx(result.edges().weight[0])


def test_a_large_graph_says_what_is_left_out_and_loses_no_lone_edge():
    W = np.zeros((1000, 1000))
    W[3, 997] = -0.7
    graph = graph_of(W)
    figure = plots.heatmaps(graph, weights=True)
    assert figure.axes[0].images[0].get_array().sum() == -0.7
    assert "8 × 8 pairs" in words(figure)
    assert "6 of 1,000 shocks" in words(plots.impulse_responses(graph, 2))


def test_names_are_not_mathtext():
    # Mathtext would fail on the first of these.
    names = [r"$\nothing$", "温度", "_a\x1b", "\U0010fffd"]
    graph = graph_of(np.eye(4, k=1), names=names)
    one = {"causes": names[0], "effects": names[:2]}
    for figure in (
        plots.graph(graph),
        plots.unrolled(graph),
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


@pytest.mark.parametrize(
    "options",
    [{}, {"log": True, "difference": ["a"]}, {"detrend": True}, {"season": 7, "difference": True}],
)
def test_a_forecast_follows_the_rows_as_they_were_given(options):
    data = np.exp(table(2) / 10).add(np.sin(np.arange(402) * 2 * np.pi / 7) + 2, axis=0)
    result = learn(data, **options)
    for given in (None, data.iloc[:300]):
        past, ahead = plots.forecast(result, 4, given, series="a").axes[0].lines
        last = (data if given is None else given)["a"].iloc[-20:]
        assert past.get_ydata() == pytest.approx(last.to_numpy())
        assert list(ahead.get_ydata()) == result.forecast(4, given)["a"].tolist()
