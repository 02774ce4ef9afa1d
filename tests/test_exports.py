import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import cvxdag as cd
from cvxdag.exports import read_edges
from cvxdag.exports.graph_files import read_graph
from tests.graphs import AWKWARD, awkward_graph, graph_of

HEADER = "cause,effect,lag,weight\n"


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_our_tables_come_back_exactly_in_any_order(tmp_path, suffix):
    graph = awkward_graph()
    graph.export(tmp_path / f"edges.{suffix}")
    W, A = read_edges(tmp_path / f"edges.{suffix}", AWKWARD[::-1], 2)
    assert np.array_equal(W[::-1, ::-1], graph.W)
    assert np.array_equal(A[:, ::-1, ::-1], graph.A)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text("'\"=,; \t\r\n\\a0.温", max_size=3), min_size=4, max_size=4, unique=True))
def test_any_names_come_back(tmp_path_factory, names):
    path, W = (
        tmp_path_factory.getbasetemp() / "names.csv",
        np.triu(np.arange(16.0).reshape(4, 4), 1),
    )
    graph_of(W, names=names).export(path)
    assert np.array_equal(read_edges(path, names, 0)[0], W)


@pytest.mark.parametrize(
    "content",
    [
        b"\xef\xbb\xbfWeight,Lag,Effect,Cause\r\n0.5,1.0,NA,007\r\n\r\n",
        b",cause,effect,lag,weight\n0, 007, NA, 1, 5e-1",
        b"cause;effect;lag;weight\n007;NA;1;0,5\n",
        "cause\teffect\tlag\tweight\n007\tNA\t1\t0.5\n".encode("utf-16"),
        b'[{"cause": "007", "effect": "NA", "lag": 1, "weight": 0.5}]',
    ],
)
def test_other_tools_tables(tmp_path, content):
    (tmp_path / "edges").write_bytes(content)
    W, A = read_edges(tmp_path / "edges", ["NA", "7", "007"], 1)
    assert not W.any()
    assert A.tolist() == [[[0, 0, 0], [0, 0, 0], [0.5, 0, 0]]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "lacks 'cause'"),
        ("cause,effect,weight\n", "lacks 'lag'"),
        ("cause,effect,lag,weight,weight\n", "Duplicate"),
        (HEADER + "rian,b,0,1", "line 2, 'rian'.*Did you mean 'rain'"),
        (HEADER + "rain,b,2,1", "from 0 to 1"),
        (HEADER + "rain,b,0.5,1", "whole number"),
        (HEADER + "rain,b,-1,1", "as positive"),
        (HEADER + "rain,b,0,nan", "not a finite number"),
        (HEADER + "rain,b,0,", "not a finite number"),
        (HEADER + "rain,b,0,0,5", "line 2 has 5"),
        (HEADER + "rain,b,0,1\nrain,b,0,2", "twice, in line 2 and line 3"),
        (HEADER + '"rain,b,0,1', "not valid CSV"),
        (HEADER + "é", "not UTF-8"),
        ('{"edges": [', "not valid JSON"),
        ("[[0, 1], [0, 0]]", "list of edges"),
        ('[{"cause": "rain"}]', "edge 1 lacks"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    (tmp_path / "edges").write_bytes(content.encode("latin-1"))
    with pytest.raises(cd.InputError, match=message):
        read_edges(tmp_path / "edges", ["rain", "b"], 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"edges": [', "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ("source,target,weight\nrain,c,1", "edge 1, 'c' is not among"),
        ("source,target,weight\nrain,b,1\nrain_lag0,b,2", "twice, in edge 1 and edge 2"),
        ("0 1\n0 x", "no edge table or matrix"),
    ],
    ids=["cut short", "too deep", "unknown name", "repeated edge", "no number"],
)
def test_a_fault_in_any_graph_file_names_the_file_once(tmp_path, content, message):
    path = tmp_path / "graph"
    path.write_text(content)
    with pytest.raises(cd.InputError, match=message) as caught:
        read_graph([str(path)], ["rain", "b"], None)
    assert str(caught.value).count(f"{path}: ") == 1
