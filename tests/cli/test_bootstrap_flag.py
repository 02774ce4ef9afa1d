import json

import pandas as pd
import pytest

import cvxdag as cd
from cvxdag.cli import firmness as flag, main
from tests.report.support import Page
from tests.series import fit, process

DATA = process({("x", "y", 1): 0.5}, 300).rename(columns={"x": "=1+1"})


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("d.csv", index=False)


def test_the_draws_reach_the_terminal_the_folder_and_the_report(capsys):
    line = "learn d.csv --bootstrap 9 --margins --seed 3 --format json --out fit"
    assert main(line.split()) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["lags"] == 1 and "Bootstrap: 9 draws" in err
    written, expected = pd.read_csv("fit/bootstrap.csv"), cd.bootstrap(fit(DATA), 9, seed=3).edges()
    assert written["upper"].tolist() == pytest.approx(expected["upper"].tolist())
    assert "'=1+1" in set(written["cause"])
    page = Page("fit/report.html")
    assert {"In draws", "Margin"} <= set(page.records("links")[0])
    assert {"d.csv", "Forecasts"} <= set(page.texts)


def test_ctrl_c_among_the_draws_leaves_the_fit(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(flag, "bootstrap", interrupt)
    assert main(["learn", "d.csv", "--bootstrap", "--out", "fit"]) == 130
    assert cd.load("fit/result.cvxdag").graph.A.any() and Page("fit/report.html").records("links")


@pytest.mark.parametrize("draws", ["0", "d.csv"])
def test_bad_draws_are_refused_before_the_fit(draws, capsys):
    assert main(["learn", "--bootstrap", draws, "d.csv"]) == 2
    assert "number of draws" in capsys.readouterr().err
