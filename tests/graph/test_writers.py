import csv
import io
import json
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from cvxdag.exports import FORMATS, render
from tests.graphs import AWKWARD, awkward_graph, graph_of, pair_fit


def true_edges(graph):
    B = np.array([graph.W, *graph.A])
    return {(graph.names[i], graph.names[j], p, B[p, i, j]) for p, i, j in np.argwhere(B)}


def network_edges(network):
    return {(u, v, edge["lag"], edge["weight"]) for u, v, edge in network.edges(data=True)}


def record_edges(records):
    return {(edge["cause"], edge["effect"], edge["lag"], edge["weight"]) for edge in records}


@pytest.mark.parametrize(("lag", "weight"), [(0, 2.0), (1, 0.8)])
def test_every_form_says_that_x_causes_y(tmp_path, lag, weight):
    result = pair_fit(lag)
    for format in FORMATS:
        result.export(tmp_path / f"graph.{format}")
        assert (tmp_path / f"graph.{format}").read_text() == render(result, format)
    for found in (
        true_edges(result.graph),
        record_edges(result.edges().to_dict("records")),
        record_edges(pd.read_csv(tmp_path / "graph.csv").to_dict("records")),
        record_edges(json.loads(render(result, "json"))["edges"]),
        network_edges(result.to_networkx()),
        network_edges(nx.read_graphml(tmp_path / "graph.graphml")),
    ):
        assert list(found) == [("x", "y", lag, pytest.approx(weight, abs=0.08))]
    assert f'"x" -> "y" [lag={lag}, coefficient="{result.edges().weight[0]}"' in render(
        result, "dot"
    )


@pytest.mark.parametrize("seed", range(3))
def test_names_and_weights_are_exact(seed):
    graph = awkward_graph(seed)
    network = nx.parse_graphml(render(graph, "graphml"))
    assert tuple(network) == AWKWARD
    assert network_edges(network) == network_edges(graph.to_networkx()) == true_edges(graph)
    assert record_edges(json.loads(render(graph, "json"))["edges"]) == true_edges(graph)
    table = pd.read_csv(io.StringIO(render(graph, "csv")), converters={"weight": float})
    for end in ("cause", "effect"):
        table[end] = table[end].str.removeprefix("'")
    assert record_edges(table.to_dict("records")) == true_edges(graph)


def test_a_spreadsheet_finds_no_formula_and_loses_no_name():
    risky = ["=1+1", "+a", "-a", "@a", "\t=a", "\r=a", " =a", "'a", "007", "1e5", "NA", "True"]
    plain = ["7", "2019", "a-b", "x=1", "温度", "a;=1"]
    graph = graph_of(np.zeros((18, 18)), -np.eye(18), [*risky, *plain])
    text = render(replace(graph, A_error=0 * graph.A), "csv")
    rows = list(csv.DictReader(io.StringIO(text, newline="")))
    assert [row["cause"] for row in rows] == [*(f"'{name}" for name in risky), *plain]
    assert {(row["weight"], row["t"]) for row in rows} == {("-1.0", "")}
    assert '"a;=1"' in text


def test_json_and_graphml_follow_their_standards():
    W = np.eye(3, k=1)
    graph = graph_of(W, W, ["a\x01", "b", "c"], undecided=W > 0, W_error=W * np.nan)
    assert json.loads(render(graph, "json"), parse_constant=pytest.fail)["edges"][0]["t"] is None
    root = ElementTree.fromstring(render(graph, "graphml"))
    assert len({edge.get("id") for edge in root.findall(".//{*}edge")}) == 4
    assert {data.text for data in root.findall(".//{*}data[@key='undecided']")} == {"true", "false"}
    assert root.find(".//{*}node").get("id") == r"a\x01"
    with pytest.raises(ValueError, match="look the same"):
        render(replace(graph, names=("a\x01", r"a\x01", "c")), "graphml")


@pytest.mark.skipif(not shutil.which("dot"), reason="needs Graphviz")
def test_graphviz_draws_the_names_as_they_are():
    graph = awkward_graph()
    drawn = subprocess.run(
        ["dot", "-Tsvg"], input=render(graph, "dot").encode(), capture_output=True
    )
    assert drawn.returncode == 0
    root = ElementTree.fromstring(drawn.stdout)
    nodes = root.findall(".//{*}g[@class='node']")
    assert {"\n".join(t.text for t in node.findall("{*}text")) for node in nodes} == set(AWKWARD)
    assert len(root.findall(".//{*}g[@class='edge']")) == len(true_edges(graph))


def test_an_empty_graph_keeps_its_series():
    graph = graph_of([[0]], names=["alone"])
    assert render(graph, "csv") == "cause,effect,lag,weight,std_error,t\n"
    assert all("alone" in render(graph, format) for format in ("json", "graphml", "dot"))


def test_unknown_formats_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"\.graphml"):
        awkward_graph().export(tmp_path / "graph.txt")
    with pytest.raises(ValueError, match="not 'xml'"):
        render(awkward_graph(), "xml")
    assert not list(tmp_path.iterdir())
