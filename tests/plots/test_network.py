from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import cvxdag as cd
from cvxdag import plots
from tests.graphs import graph_of, learn, pair_fit, table
from tests.plots.support import (
    boxes,
    crossing_count,
    drawn_links,
    heads,
    hidden_labels,
    shafts,
    words,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("lag", [0, 1])
def test_the_cause_stands_above_its_effect(lag):
    ax = plots.graph(pair_fit(lag)).axes[0]
    ((ends, line),) = drawn_links(ax, "xy").items()
    assert ends == ("x", "y") and line.is_dashed() == bool(lag)
    assert boxes(ax, "xy")["x"].y0 > boxes(ax, "xy")["y"].y1
    assert ("1" in [text.get_text() for text in ax.texts]) == bool(lag)


@pytest.mark.parametrize(("N", "seed"), [(1, 0), (3, 1), (5, 2), (6, 3), (11, 6), (20, 4), (60, 5)])
def test_links_are_true_and_nothing_hides_a_label(N, seed):
    truth = cd.simulate(N, 5, 2, autocorrelation=0.3 * (seed % 2), signed=True, seed=seed)
    names = [f"{'w' * (j * 5 % 13)}{j}_" for j in range(N)]
    figure = plots.graph(graph_of(truth.W, truth.A, names))
    ax, sizes = figure.axes[0], np.linalg.norm([truth.W, *truth.A], axis=0) * (1 - np.eye(N))
    links, places = drawn_links(ax, names), boxes(ax, names)
    ranked = sorted(np.argwhere(sizes).tolist(), key=lambda pair: -sizes[tuple(pair)])
    assert set(links) == {(names[i], names[j]) for i, j in ranked[: len(links)]}
    assert len(links) >= min(len(ranked), 24) and len(places) == N
    assert ("Only part" in words(figure)) == (len(links) < len(ranked))
    for (cause, effect), line in links.items():
        assert line.is_dashed() == (truth.W[names.index(cause), names.index(effect)] == 0)
        assert line.is_dashed() or places[cause].y0 > places[effect].y1
        assert not any(box.count_contains(line.get_xydata()) for box in places.values())
    assert hidden_labels(figure) == []


@pytest.mark.parametrize("seed", range(4))
def test_a_tree_has_no_crossing_whichever_way_it_points(seed):
    rng, W = np.random.default_rng(seed), np.zeros((30, 30))
    W[rng.integers(np.arange(1, 30)), np.arange(1, 30)] = 1
    shuffle = rng.permutation(30)
    figure = plots.graph(graph_of((W.T if seed % 2 else W)[np.ix_(shuffle, shuffle)]))
    assert len(shafts(figure.axes[0])) == 29 and crossing_count(shafts(figure.axes[0])) == 0


def test_a_chain_is_straight_and_a_forced_crossing_is_the_only_one():
    graph = graph_of(np.eye(6, k=-1))
    places = boxes(plots.graph(graph).axes[0], graph.names)
    assert np.ptp([box.intervalx.mean() for box in places.values()]) < 0.01
    assert sorted(places, key=lambda name: places[name].y0) == list(graph.names)
    both = graph_of(np.kron([[0, 1], [0, 0]], np.ones((2, 2))))
    assert crossing_count(shafts(plots.graph(both).axes[0])) == 1


def test_a_pair_has_one_arrow_with_all_its_lags():
    A = np.zeros((12, 2, 2))
    A[[0, 1, 2, 11], 0, 1] = A[[0, 1], 1, 1] = 0.1
    ax = plots.graph(graph_of([[0, 1], [0, 0]], A)).axes[0]
    assert len(shafts(ax)) == 1
    assert {"0–3, 12", "↺ 1, 2"} <= {text.get_text() for text in ax.texts}


def test_widths_and_colours_ignore_units():
    data, looks = table(4), []
    for units in ([1, 1, 1, 1], [1e-5, 1, 1e4, 30]):
        result = learn(data * units, 2, score="unit-free", signed=True)
        lines = shafts(plots.graph(result).axes[0])
        cells = plots.heatmaps(result).axes[1].images[0].get_array().filled(0)
        looks.append([*sorted(line.get_linewidth() for line in lines), *np.sort(cells, None)])
    assert len(lines) > 2 and looks[0] == pytest.approx(looks[1], abs=1e-4)


def test_the_better_supported_link_is_the_wider():
    W = np.array([[0, 1e-3, 50], [0, 0, 0], [0, 0, 0]])
    graph = graph_of(W, W_error=W / [1, 27.7, 3.5])
    links = drawn_links(plots.graph(graph).axes[0], graph.names)
    assert links["x0", "x1"].get_linewidth() > 2 * links["x0", "x2"].get_linewidth()


def test_a_large_graph_shows_its_strongest_links_or_a_neighbourhood():
    W = np.eye(1000, k=1) * np.arange(1000)
    graph = graph_of(W)
    figure = plots.graph(graph, max_links=2)
    assert set(drawn_links(figure.axes[0], graph.names)) == {("x997", "x998"), ("x998", "x999")}
    assert "the 2 strongest of 999 links, and 3 of 1,000 series" in words(figure)
    figure = plots.graph(graph, around="x3")
    assert set(drawn_links(figure.axes[0], graph.names)) == {("x2", "x3"), ("x3", "x4")}
    assert "the 2 links of 'x3'" in words(figure)
    assert "0 of 999 links, and 2 of 1,000 series" in words(plots.graph(graph, series=["x3", "x5"]))
    with pytest.raises(ValueError, match="nobody"):
        plots.graph(graph, around="nobody")


def test_negative_and_undecided_edges_look_different_on_given_axes():
    W = np.array([[0, 1, 0], [0, 0, -1], [0, 0, 0]])
    figure = Figure()
    ax = figure.subfigures(1, 2)[0].subplots()
    assert plots.graph(graph_of(W, undecided=W > 0), ax) is figure
    assert len({line.get_color() for line in ax.lines}) == 2
    assert sorted(head.get_facecolor() == (1, 1, 1, 1) for head in heads(ax)) == [False, True, True]
    assert "negative undecided" in words(figure)


def test_margins_mark_their_arrows():
    margins = pd.DataFrame(
        {"cause": ["x0", "x0", "x1"], "effect": ["x1", "x1", "x2"], "margin": [0.5, 0.1, 3.0]}
    ).assign(at_least=[False, False, True])
    graph = graph_of(np.eye(3, k=1))
    texts = {text.get_text() for text in plots.graph(graph, margins=margins).axes[0].texts}
    assert {"Δ 0.5", "Δ ≥ 3"} <= texts
    with pytest.raises(TypeError, match=r"problem\.margins"):
        plots.graph(graph, margins=[1])


def test_the_unrolled_graph_has_each_edge_end_in_the_present():
    A = np.zeros((2, 2, 2))
    A[1, 1, 0] = A[0, 0, 0] = 0.5
    figure = plots.unrolled(graph_of([[0, 1], [0, 0]], A, "ab"))
    ax = figure.axes[0]
    at = {text.get_text(): text.get_position() for text in ax.texts}
    dots = {(n, t): (at[t][0], at[n][1]) for n in "ab" for t in ("t", "t − 1", "t − 2")}

    def nearest(point):
        return min(dots, key=lambda dot: np.linalg.norm(point - dots[dot]))

    arrows = [
        (nearest(line.get_xydata()[0]), nearest(head.get_xy()[0]))
        for line, head in zip(ax.lines, heads(ax), strict=True)
        if line.get_alpha() == 1
    ]
    assert sorted(arrows) == [
        (("a", "t"), ("b", "t")),
        (("a", "t − 1"), ("a", "t")),
        (("b", "t − 2"), ("a", "t")),
    ]
    assert hidden_labels(figure) == []


@pytest.mark.parametrize("spread", [1e-6, 1e6])
def test_given_positions_are_kept_and_crowded_names_step_aside(spread):
    truth = cd.simulate(25, 5, 1, seed=1)
    points = np.random.default_rng(0).normal(size=(25, 2)) ** 3 * spread
    points[1] = points[0]
    figure = plots.graph(truth, positions=points)
    dots = [p.get_bbox().corners().mean(axis=0) for p in figure.axes[0].patches[-25:]]
    found, given = (np.sort(x - np.min(x, axis=0), axis=0) for x in (dots, points))
    assert found / found.max() == pytest.approx(given / given.max(), abs=1e-9)
    assert set(truth.names) <= set(words(figure).split()) and hidden_labels(figure) == []


def test_positions_on_a_map_are_in_its_coordinates():
    ax = Figure().subplots()
    ax.imshow(np.eye(2), extent=(10, 20, 50, 55))
    places = pd.DataFrame({"east": [18, 12], "north": [51, 54]}, index=["y", "x"])
    plots.graph(pair_fit(0), ax, positions=places)
    (head,) = heads(ax)
    tip = (head.get_transform() - ax.transData).transform(head.get_xy()[0])
    assert tip == pytest.approx([18, 51], abs=0.3) and ax.get_xlim() == (10, 20)


@pytest.mark.parametrize(
    ("positions", "said"),
    [({"x": (0, 0)}, "no entry for 'y'"), ([(0, 0)], "shape"), ([(0, np.nan), (0, 0)], "'y'")],
)
def test_bad_positions_are_named(positions, said):
    with pytest.raises(cd.InputError, match=said):
        plots.graph(pair_fit(0), positions=positions)


def test_an_exact_or_untested_edge_is_still_drawn():
    graph = graph_of(np.eye(3, k=1))
    graph = replace(graph, W_error=np.array([[0, 0, 0], [0, 0, np.nan], [0, 0, 0]]))
    assert len(drawn_links(plots.graph(graph).axes[0], graph.names)) == 2
