"""``cvxdag forecast`` and ``cvxdag attribute``, and the same answers in plots and the report."""

import io

import numpy as np
import pandas as pd
import pytest

import cvxdag as cd
from cvxdag.cli import main
from tests.report.support import Page
from tests.series import process

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
NAMES = ["=1+1", '_<b>$x^$, "y"', "z"]
DATA = process({("x", "y", 0): 0.7, ("y", "z", 1): 0.5}, 400, "xyz").set_axis(NAMES, axis=1)
DATA.index = pd.date_range("2021-01-01", periods=len(DATA), name="date")
DATA.iloc[100, :2] += [9, 0.7 * 9]
DATA.iloc[101, 2] += 0.5 * 0.7 * 9


@pytest.fixture(scope="module")
def result():
    return cd.learn(DATA, 1)


@pytest.fixture
def cvxdag(result, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.assign(spare=np.nan).to_csv("d.csv")
    result.save("fit")
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_the_commands_print_the_library_s_answers_with_names_as_text(cvxdag, result):
    for line, expected in [
        ("forecast fit --do =1+1=-2,nan,3", result.forecast(3, do={"=1+1": [-2, np.nan, 3]})),
        ("forecast fit d.csv --steps 2 --do z=1", result.forecast(2, do={"z": 1})),
        ("attribute fit d.csv --series z", result.attribute(DATA, "z")),
    ]:
        code, out, _ = cvxdag(f"{line} --format csv")
        table = pd.read_csv(io.StringIO(out), index_col="time", parse_dates=True)
        assert code == 0 and list(table)[:3] == ["'=1+1", *NAMES[1:]]
        assert list(table.index) == list(expected.index)
        assert table.to_numpy() == pytest.approx(expected.to_numpy())
    header = cvxdag("attribute fit d.csv --series =1+1")[1].splitlines()[0]
    assert header.split() == ["time", "=1+1", "baseline"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("forecast fit --do w=1", "do names 'w'"),
        ("forecast fit --do z=1,2 --steps 3", "2 values"),
        ("forecast fit --do z", "NAME=1.5"),
        ("forecast fit --do z=1 --do z=2", "twice"),
        ("forecast fit --missing 9", "needs a data file"),
        ("attribute fit d.csv --series w", "series names 'w'"),
        ("attribute d.csv fit --series z", "d.csv"),
    ],
)
def test_bad_input_exits_with_2(cvxdag, line, cause):
    code, out, err = cvxdag(line)
    assert (code, out) == (2, "") and cause in err


def test_the_plots_draw_the_answers_with_names_as_text(result):
    parts = result.attribute(DATA, "z")
    figure = cd.plots.attribution(parts, title=NAMES[1])
    figure.savefig(io.BytesIO())
    assert {text.get_text() for text in figure.legends[0].get_texts()} == {*NAMES, "all together"}
    line = figure.axes[0].lines[0].get_ydata()
    assert line == pytest.approx((DATA["z"][1:] - parts["baseline"]).to_numpy())
    figure = cd.plots.variance_shares(result, 4, series="z")
    figure.savefig(io.BytesIO())
    widths = sorted(bar.get_width() for bar in figure.axes[0].patches)
    assert widths[1:] == pytest.approx(sorted(result.variance_shares(4)[:, 2]))


def test_the_report_names_the_source_of_the_most_unusual_moment(result, tmp_path):
    cd.report.write_report(result, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    first = page.records("shocks")[0]
    assert (first["When"], first["Likely source"]) == ("2021-04-11", NAMES[0])
    assert first["Spreads most to"] == f"{NAMES[1]}, z"
    assert "What drives each series" in page.text and "b" not in page.tags
