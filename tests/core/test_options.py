"""Every function and command takes the options as they are declared."""

import inspect
from dataclasses import fields
from typing import Any, Literal

import pytest

import cvxdag as cd
from cvxdag.cli.arguments import build_parser
from cvxdag.cli.settings import fit_options
from cvxdag.core.options import FitOptions, ProblemOptions, TermOptions, listed_values
from tests.release import interface


def declared(*kinds):
    return {one.name: (one.type, one.default) for kind in kinds for one in fields(kind)}


def taken(function, *others):
    """Return the type and the default of each parameter that is an option."""
    parameters = inspect.signature(function).parameters.values()
    skipped = {"data", "constraints", "reading", *others}
    return {
        one.name: (Any if one.name == "backend" else one.annotation, one.default)
        for one in parameters
        if one.name not in skipped
    }


def optional(options, *names):
    """Let None be the default of some options, for a function that works their values out."""
    return options | {name: (options[name][0] | None, None) for name in names}


ALL = declared(FitOptions)
OF_DISCOVER = {one.name: ALL[one.name] for one in fields(FitOptions) if one.metadata["discover"]}


def test_learn_takes_every_option():
    assert taken(cd.learn) == ALL


def test_formulate_takes_those_that_state_a_problem():
    assert taken(cd.formulate) == declared(ProblemOptions, TermOptions) | {"lags": (int, 1)}


def test_a_problem_leaves_three_defaults_to_its_design():
    expected = declared(ProblemOptions) | {"lags": (int, 1)}
    assert taken(cd.Problem, "objective") == optional(expected, "lags", "intercept", "standardize")


def test_discover_chooses_what_is_not_given():
    expected = optional(
        OF_DISCOVER, "score", "signed", "hidden", "hidden_in", "errors", "by_recording"
    )
    assert taken(cd.discover, "consensus", "quiet") == expected | {"lags": (ALL["lags"][0], "auto")}


def test_the_estimator_takes_and_keeps_all_that_shape_the_graph():
    pytest.importorskip("sklearn")
    expected = {"loss" if name == "score" else name: value for name, value in ALL.items()}
    del expected["progress"], expected["certify"], expected["by_recording"]
    assert taken(cd.DagRegressor) == expected
    marks = {name: object() for name in [*expected, "constraints"]}
    assert cd.DagRegressor(**marks).get_params(deep=False) == marks


@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("learn", ALL),
        ("discover", OF_DISCOVER),
        ("certify", {*declared(ProblemOptions, TermOptions), "time_limit"}),
    ],
)
def test_each_command_has_the_flags_of_its_function(command, options):
    flags = interface.flags()
    found = {name for name in ALL if f"cvxdag {command} --{name.replace('_', '-')}" in flags}
    assert found == set(options)


def test_flags_arrive_with_the_types_of_their_options():
    line = "learn f --lambda-w 1 --hidden 2 --no-intercept --backend conic --select cv --signed"
    found = fit_options(build_parser().parse_args(line.split()))
    expected = {"lambda_w": 1.0, "hidden": 2, "intercept": False, "signed": True}
    expected |= {"backend": "conic", "select": "cv"}
    assert found == expected and all(type(found[k]) is type(v) for k, v in expected.items())


def test_only_types_with_few_values_are_listed():
    assert listed_values(bool | Literal["a"] | None) == [False, True, "a", None]
    assert listed_values(int | Literal["auto"]) == listed_values(float | None) == []
