import math
import unicodedata
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.graphs import awkward_fit, graph_of, learn, pair_fit, table


def test_the_summary_holds_the_facts():
    result = replace(pair_fit(1), warnings=("a doubt",), stopped="time limit")
    text = " ".join(str(result).split())
    assert f"x -> y 1 {result.graph.A[0, 1, 0]:.4f}" in text
    penalty = f"lambda_w={result.settings['lambda_w']:.4g}"
    for fact in (result.backend, result.reason, "1,999 complete", penalty, "a doubt", "time limit"):
        assert fact in text
    assert "1 warning" in repr(result)


@pytest.mark.parametrize(
    ("share", "said"), [(1, "optimal"), (0.99, "gap 1%"), (-math.inf, "unknown")]
)
def test_optimal_is_said_only_when_proved(share, said):
    result = pair_fit(0)
    certificate = replace(result.certificate, lower_bound=share * result.objective)
    result = replace(result, certificate=certificate, reason="it was asked for")
    assert said in str(result)
    for text in (str(result), repr(result), result._repr_html_()):
        assert ("optimal" in text) == (share == 1)


def test_the_status_never_stands_alone_over_warnings():
    assert "warning" not in str(pair_fit(0))
    result = replace(pair_fit(0), warnings=("one doubt", "another"))
    assert "Status       optimal, with 2 warnings (" in str(result)
    assert "optimal, with 2 warnings" in result._repr_html_()


def test_rounding_does_not_count_as_cutting_a_run_short():
    text = str(replace(pair_fit(0), stopped="rounding"))
    assert "Not proved   rounding" in text and "Cut short" not in text


def test_names_align_and_cannot_drive_the_terminal():
    names = ["温度温度", "e\u0301", "\x1b[2Jx", "a\rb\x9b\u202e", "last"]
    result = replace(pair_fit(0), graph=graph_of(np.eye(5, k=1), names=names), warnings=(names[2],))
    text = str(result)
    assert text.replace("\n", "").isprintable()
    assert r"\x1b[2Jx" in text
    starts = [line.partition("->")[0] for line in text.splitlines() if "->" in line]
    cells = [
        sum(
            1 + (unicodedata.east_asian_width(c) == "W") - bool(unicodedata.combining(c)) for c in s
        )
        for s in starts
    ]
    assert cells == [cells[0]] * 4


def test_a_cut_table_keeps_the_strongest_edges_of_any_lag():
    W = np.array([[0, 0.1, 0.5], [0, 0, 0.2], [0, 0, 0]])
    result = replace(pair_fit(0), graph=graph_of(W, np.diag([0, -0.9, 0]), undecided=W == 0.5))
    text = result.summary(max_edges=2)
    rows = [line.split() for line in text.splitlines() if "->" in line]
    assert [(row[4], row[-1] == "undecided") for row in rows] == [
        ("0.5000", True),
        ("-0.9000", False),
    ]
    assert "2 of 4 edges" in text
    assert [result.summary(most).count("->") for most in (0, None)] == [0, 4]
    with pytest.raises(ValueError, match="max_edges"):
        result.summary(-1)


def test_searches_show_what_was_chosen():
    result = learn(table(3), "auto", max_lags=3, select="ebic", signed=True)
    lags, penalties = (line.split() for line in str(result).splitlines() if line.endswith("chosen"))
    assert int(lags[0]) == result.lags
    assert float(penalties[0]) == pytest.approx(result.settings["lambda_w"], rel=1e-3)
    assert len(str(result).splitlines()) < 60


def test_names_are_text_in_a_notebook():
    page = ElementTree.fromstring(replace(awkward_fit(), warnings=("<b>",))._repr_html_())
    assert not list(page.iter("b"))
    cells = {"".join(cell.itertext()) for cell in page.iter("td")}
    assert {"=1+1", "<b>", 'a"b', "$x$", "温度", r"two\nlines"} <= cells
