from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np

from cvxdag.exports import read_edges
from cvxdag.report import write_folder, write_report
from cvxdag.results.result import load
from tests.graphs import AWKWARD, graph_of, learn, table


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def test_the_folder_holds_the_result_and_a_page_that_stands_alone(tmp_path):
    result = learn(table(5, names=AWKWARD), signed=True, backend="multipliers")
    result, folder = replace(result, warnings=("<script>alert(1)</script>",)), tmp_path / "a" / "b"
    write_folder(result, folder)
    assert {path.name for path in folder.iterdir()} == {"edges.csv", "report.html", "result.cvxdag"}
    assert str(load(folder / "result.cvxdag")) == str(result)
    assert np.array_equal(read_edges(folder / "edges.csv", result.names, 1)[1], result.graph.A)
    page = Page(folder / "report.html")
    assert not page.tags & {"script", "b"}
    assert {*AWKWARD[:5], *result.warnings, "Convergence", "Impulse responses"} <= set(page.texts)
    assert all(link.startswith("data:") for link in page.links)
    images = [b64decode(link.partition(",")[2]) for link in page.links if "image/png" in link]
    assert [image[:4] for image in images] == [b"\x89PNG"] * 4


def test_an_empty_or_explosive_graph_still_gets_a_report(tmp_path):
    result = replace(learn(table(1)), history=())
    for weight, said in [(0, "none"), (1e40, "1.000e+40")]:
        graph = graph_of([[0]], [[[weight]]], result.names)
        write_report(replace(result, graph=graph), tmp_path / "report.html")
        assert said in Page(tmp_path / "report.html").texts
