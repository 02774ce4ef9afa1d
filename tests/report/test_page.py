from base64 import b64decode
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import cvxdag as cd
from cvxdag.exports import read_edges
from cvxdag.report import figures, write_folder, write_report
from tests.graphs import AWKWARD, graph_of, learn, pair_fit, table
from tests.report.support import Page


@pytest.fixture
def page_of(tmp_path, monkeypatch):
    """Write a report without its charts, which take most of the time."""
    monkeypatch.setattr(figures, "of_effects", lambda *_: [])
    monkeypatch.setattr(figures, "of_search", lambda *_: [])

    def write(result, **options):
        write_report(result, tmp_path / "report.html", **options)
        return Page(tmp_path / "report.html")

    return write


def test_the_folder_holds_the_result_and_a_page_that_stands_alone(tmp_path):
    result = learn(table(5, names=AWKWARD), signed=True, backend="multipliers")
    result, folder = replace(result, warnings=("<script>alert(1)</script>",)), tmp_path / "a" / "b"
    write_folder(result, folder, title="<b>.csv")
    assert {path.name for path in folder.iterdir()} == {"edges.csv", "report.html", "result.cvxdag"}
    assert str(cd.load(folder / "result.cvxdag")) == str(result)
    assert np.array_equal(read_edges(folder / "edges.csv", result.names, 1)[1], result.graph.A)
    page = Page(folder / "report.html")
    assert page.tags.count("script") == 1 and "b" not in page.tags
    assert {*AWKWARD[:5], *result.warnings, "<b>.csv", "Convergence"} <= set(page.texts)
    assert " ".join(page.tables) == "graph links assumed doubts series shocks effects solver"
    assert page.text.index("with 1 warning") < page.text.index("Links, strongest first")
    assert all(link.startswith(("data:", "#")) for link in page.links)
    images = [b64decode(link.partition(",")[2]) for link in page.links if "image/png" in link]
    assert [image[:4] for image in images] == [b"\x89PNG"] * 4


def test_an_empty_or_explosive_graph_still_gets_a_report(tmp_path):
    result = replace(learn(table(1)), history=())
    for weight, said in [(0, "There are none"), (1e40, "1.000e+40")]:
        graph = graph_of([[0]], [[[weight]]], result.names)
        write_report(replace(result, graph=graph), tmp_path / "report.html")
        assert said in Page(tmp_path / "report.html").text


@pytest.mark.parametrize("units", [1, [1e-6, 1e6]])
def test_each_series_agrees_with_statsmodels(units, page_of, tmp_path):
    x, noise = np.random.default_rng(0).normal(size=(2, 1501))
    data = pd.DataFrame({"x": x[1:], "y": 2 * x[1:] + noise[1:] + 0.7 * noise[:-1] + 50}) * units
    result = learn(data, 0, score="unit-free", constraints=[cd.Forbid("y", "x")])
    page, ols = page_of(result), sm.OLS(data["y"], sm.add_constant(data["x"])).fit()
    first, row = page.records("series")
    assert float(row["R²"]) == pytest.approx(ols.rsquared, abs=1e-3)
    assert float(row["Noise"]) == pytest.approx(np.sqrt(ols.scale), rel=2e-3)
    assert float(row["Autocorr."]) == pytest.approx(sm.tsa.acf(ols.resid)[1], abs=0.006)
    assert float(row["Kurtosis"]) == pytest.approx(stats.kurtosis(ols.resid), abs=0.06)
    assert first["Residual checks"] == "pass" and "autocorrelation" in row["Residual checks"]
    (link,) = page.records("links")
    assert (link["Cause"], link["Effect"]) == ("x", "y")
    assert float(link["Strength"]) == pytest.approx(ols.rsquared, abs=1e-3)
    result.save(tmp_path / "saved")
    loaded = page_of(cd.load(tmp_path / "saved"))
    assert loaded.records("series")[1]["R²"] == row["R²"] and "saved result has none" in loaded.text


def test_the_links_show_a_bootstrap_and_the_margins(page_of):
    result = pair_fit(1)
    sample, margins = cd.bootstrap(result, 5), result.problem.margins(result)
    page = page_of(result, bootstrap=sample, margins=margins)
    (link,), edge = page.records("links"), sample.edges(min_frequency=1).iloc[0]
    assert link["In draws"] == "100%"
    ends = [float(end) for end in link["90% interval"].split(" to ")]
    assert ends == pytest.approx([edge.lower, edge.upper], abs=1e-3)
    assert float(link["Margin"]) == pytest.approx(margins["margin"][0], rel=1e-2)
    assert f"Δ {margins['log_likelihood'][0]:.0f}" in page.texts
    shaky = replace(sample, frequency=sample.frequency / 2)
    assert "5 bootstrap draws: x → y at lag 1." in page_of(result, bootstrap=shaky).text
    for other in ({"bootstrap": sample}, {"margins": margins}):
        with pytest.raises(ValueError, match=f"{next(iter(other))} (is|are) of"):
            page_of(pair_fit(0), **other)


def test_the_source_and_the_assumptions_follow_the_fit(page_of):
    data = table(2).set_index(pd.date_range(end="2020-03-01 18:00", periods=402, freq="6h"))
    plain, free = (page_of(learn(data, **k)).text for k in ({}, {"score": "unit-free"}))
    assert "401 time steps of 6 hours, ending 2020-03-01 18:00" in plain
    assert "equally large" in plain and "equally large" not in free and "No effect is neg" in plain


def test_a_thousand_dense_series_fit_in_five_megabytes(page_of, tmp_path):
    from tests.benchmarks.report import large_result

    page = page_of(large_result(1000, links=20_000, name="a sensor with a long name, number "))
    # The charts add less than 1 MB, whatever the size of the graph.
    assert (tmp_path / "report.html").stat().st_size < 4e6
    assert f"the {len(page.records('links')):,} strongest of 20,000 links" in page.text
    assert len(page.records("links")) > 5000 and len(page.records("series")) == 1000


@pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
def test_the_choices_of_discover_stand_under_what_was_assumed(page_of, tmp_path):
    table(3).to_csv(tmp_path / "three.csv", index=False)
    result = cd.discover(tmp_path / "three.csv", 1, consensus=True, quiet=True)
    page = page_of(result)
    assumed = page.text.rpartition("What was assumed")[2].partition("What is in doubt")[0]
    for choice in result.settings["choices"]:
        assert choice["evidence"] in assumed and choice["topic"] + ":" in result.summary()
    assert result.settings["call"] in assumed and "three.csv" in page.texts
    kept = [row["Note"] != "not in the graph" for row in page.records("links")]
    assert kept == result.links()["reported"].tolist()
