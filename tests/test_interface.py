"""The public names are documented, and a type checker sees them."""

import doctest
import inspect
import re
import subprocess
import sys
from functools import reduce
from pathlib import Path

import pytest

import cvxdag as cd
from cvxdag.data.options import ReadKeywords, ReadOptions
from tests.release import interface

NAMES = interface.names()
MAIN = ["learn", "formulate", "read", "Problem", "simulate", "bootstrap", "load", "Penalty"]


def found(name):
    return reduce(getattr, name.split("."), cd)


def test_every_public_name_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    public = {name.partition(".")[0] for name in NAMES}
    assert sorted(re.findall(r"^::: cvxdag\.(.+)", reference, re.M)) == sorted(public)


def test_every_callable_documents_its_parameters():
    missing = {}
    for name, parameters in NAMES.items():
        if parameters is not None:
            text = inspect.getdoc(found(name)) or ""
            sections = re.split(r"^(?:Parameters|Attributes)\n-+$", text, maxsplit=1, flags=re.M)
            heads = " ".join(re.findall(r"^\S[^:\n]*", "".join(sections[1:]), re.M))
            absent = [one for one, *_ in parameters if one not in re.findall(r"\w+", heads)]
            missing |= {name: absent} if absent or not text else {}
    assert missing == {}


@pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
@pytest.mark.parametrize(
    "name", sorted({*MAIN, *(n for n in NAMES if NAMES[n] and ">>>" in (found(n).__doc__ or ""))})
)
def test_the_example_of_a_docstring_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(found(name).__doc__, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


def test_a_type_checker_rejects_what_is_misspelt(tmp_path):
    pytest.importorskip("mypy")
    lines = [
        "import cvxdag as cd",
        "data: cd.Dataset = cd.read('a.csv', columns=['x', 'y'], difference=True)",
        "status: str = cd.learn(data, lags=2, log=True).status",
        "cd.lern(3)",
        "cd.learn(3, lagz=2)",
        "cd.learn(3).nonsense",
        "cd.read(3, colums=['x'])",
        "cd.Penalty(lambda m: m.V)",
    ]
    (tmp_path / "script.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "script.py"]
    output = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path).stdout
    assert re.findall(r"^script.py:(\d+): error", output, re.M) == ["4", "5", "6", "7", "8"], output


def test_the_typed_keywords_are_the_options_of_the_reader():
    assert ReadKeywords.__annotations__ == ReadOptions.__annotations__
