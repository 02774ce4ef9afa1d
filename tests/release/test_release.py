"""What each release offered still works: its names, parameters, flags and examples."""

import importlib
import json
import re
from pathlib import Path

import pytest

import cvxdag as cd
from tests.fixtures import release_30022e5, version3
from tests.release import interface

HERE = Path(__file__).parent
RELEASES = sorted((HERE / "interfaces").glob("*.json"))
EXAMPLES = {
    f"{path.stem}-{title}": code
    for path in sorted((HERE / "examples").glob("*.txt"))
    for title, code in re.findall(
        r"^#### (\S+)\n(.*?)(?=^#### |\Z)", path.read_text(encoding="utf-8"), re.S | re.M
    )
}

# These defaults are now None, so that a Design's own settings can be told from conflicting ones.
NOW_NONE = {"Problem": {"lags": "1", "intercept": "True", "standardize": "False"}}


def breaks(old, new):
    """List the ways in which a call that suits the `old` parameters may not suit the `new`."""
    by_name, kinds = {one[0]: one for one in new}, {one[1] for one in new}
    found = []
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            found += [] if kind in kinds else [f"{name} is gone"]
        elif name not in by_name:
            found.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and (new[place:] or [[]])[0][:2] != [name, kind]:
            found.append(f"{name} has moved")
        elif default is not None and by_name[name][2] != default:
            found.append(f"the default of {name} has changed")
    known = {one[0] for one in old}
    needed = [name for name, kind, default in new if default is None and "VAR" not in kind]
    return found + [f"{name} is now required" for name in needed if name not in known]


def test_the_comparison_notices_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert breaks([a], [a, b]) == []
    assert breaks([a, b], [a]) == ["b is gone"]
    assert breaks([a, b], [b, a]) == ["a has moved", "b has moved"]
    assert breaks([a, b], [a, [*b[:2], "2"]]) == ["the default of b has changed"]
    assert breaks([], [a]) == ["a is now required"]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_names_keep_their_parameters(release):
    old, new = json.loads(release.read_text())["names"], interface.names()
    assert sorted(old.keys() - new.keys()) == []
    for name, defaults in NOW_NONE.items():
        assert [one[2] for one in new[name] if one[0] in defaults] == ["None"] * len(defaults)
        for parameters in (old[name], new[name]):
            for one in parameters:
                one[2] = defaults.get(one[0], "None") if one[2] == "None" else one[2]
    found = {name: breaks(old[name], new[name]) for name in old if old[name] is not None}
    assert {name: faults for name, faults in found.items() if faults} == {}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_flags_keep_their_values(release):
    old, new = json.loads(release.read_text())["flags"], interface.flags()
    assert sorted(old.keys() - new.keys()) == []
    for flag, (count, choices, default) in old.items():
        assert [count, default] == new[flag][::2], flag
        assert new[flag][1] is None or set(choices or [None]) <= set(new[flag][1]), flag


@pytest.mark.parametrize(
    "place",
    [
        *("plots:graph", "metrics:compare", "exports:read_edges", "report:write_report"),
        *("errors:InputError", "estimator:DagRegressor", "cli:main"),
    ],
)
def test_modules_stay_importable(place):
    module, name = place.split(":")
    assert callable(getattr(importlib.import_module(f"cvxdag.{module}"), name))


def test_the_defaults_that_are_now_none_act_as_they_did():
    data = cd.simulate(3, 50, 1).data
    for source, expected in [
        (data, (1, True, False)),
        (cd.Design(cd.read(data), 2, intercept=False, standardize=True), (2, False, True)),
    ]:
        design = cd.Problem(source).design
        assert (design.P, design.intercept, design.standardize) == expected


@pytest.mark.parametrize("hidden", [0, 1])
def test_attributes_that_instances_offered(hidden):
    problem = cd.Problem(cd.simulate(3, 50, 1).data, hidden=hidden)
    for name in [
        "design",
        "objective",
        "constraints",
        "summands",
        "acyclic",
        "lower",
        "upper",
        "names",
        "N",
        "P",
        "T",
    ]:
        assert getattr(problem, name) is not None
    assert problem.likelihood is False
    assert problem.design.gram.shape == problem.columns.gram.shape == (6, 6)


@pytest.mark.filterwarnings("ignore::cvxdag.FitWarning")
@pytest.mark.parametrize("title", EXAMPLES)
def test_examples_of_released_manuals_run(title, tmp_path, monkeypatch, own_backends):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec(compile(EXAMPLES[title], title, "exec"), names)
    assert names["cd"] is cd


@pytest.mark.parametrize("name", [make.__name__ for make in release_30022e5.MAKERS])
def test_files_of_30022e5_hold_what_that_release_read_from_them(name):
    path = release_30022e5.FOLDER / f"30022e5-{name}.cvxdag"
    result = cd.load(path)
    assert release_30022e5.contents(result) == json.loads(path.with_suffix(".json").read_text())
    assert result.certificate.kind == "branches" or result.certificate.verify()


@pytest.mark.parametrize("name", [make.__name__ for make in version3.MAKERS])
def test_files_with_recordings_or_counted_edges_hold_what_was_first_read_from_them(name):
    path = version3.FOLDER / f"version3-{name}.cvxdag"
    result = cd.load(path)
    assert version3.contents(result) == json.loads(path.with_suffix(".json").read_text())
    assert result.certificate.kind == "supports" and result.certificate.verify()
