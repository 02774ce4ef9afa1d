"""The short answer of `discover`, in Python and in a shell."""

import shlex

import numpy as np
import pandas as pd
import pytest

import cvxdag as cd
from cvxdag.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")


def walks():
    """Three random walks. The steps of the first move those of the second, a row later."""
    steps = np.random.default_rng(0).normal(size=(400, 3))
    steps[1:, 1] -= 0.8 * steps[:-1, 0]
    return pd.DataFrame(steps.cumsum(axis=0), columns=["<b>rain", "river", "price"])


def test_the_links_come_first_and_advice_is_python_that_is_not_in_force():
    result = cd.discover(walks(), 1, hidden=0, quiet=True)
    text = str(result)
    assert "<b>rain" in text.splitlines()[6] and "Backend" not in text and "--diff" not in text
    assert text.index("a trend or a unit root") < text.index("again with difference=True")
    assert "<b>rain" not in result._repr_html_() and "Backend" in result.summary()
    changes = str(cd.discover(walks(), 1, hidden=0, difference=True, quiet=True))
    assert changes.splitlines()[6].split()[:5] == ["<b>rain", "->", "river", "1", "-"]
    assert "difference=" not in changes and "write_report" in changes


def test_each_next_command_runs_and_the_last_leads_to_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    walks().to_csv("my data.csv", index=False)
    words = ["discover", "my data.csv", "--lags", "1", "--hidden", "0"]
    for _ in range(3):
        assert main(words) == 0
        shown = capsys.readouterr()
        assert len((shown.out + shown.err).splitlines()) <= 20 and "=True" not in shown.err
        last = shown.err.splitlines()[-1].removeprefix("cvxdag: next: ")
        words = shlex.split(last)[1:] if last.startswith("cvxdag") else words
    assert words[6:] == ["--difference", "--out", "fit"] and last == "open report.html in fit"


def test_a_link_whose_sign_differs_between_recordings_shows_both():
    people = list(np.random.default_rng(0).normal(size=(8, 150, 2)))
    for k, X in enumerate(people):
        X[1:, 1] += (0.7 if k % 2 else -0.6) * X[:-1, 0]
    shown = str(cd.discover(people, 1, quiet=True)).splitlines()[6]
    assert shown.split()[:5] == ["x0", "->", "x1", "1", "+-"]
