"""Imports run one way, and light entry points stay light."""

import ast
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import cvxdag as cd

PACKAGE = Path(cd.__file__).parent
LAYERS = [
    "errors arrays text blas",
    "kernels dag atomic hurdles equivalence acyclicity simulation metrics",
    "run columns noise stability",
    "data",
    "terms",
    "formulation program",
    "convex bounds solution engine",
    "backends",
    "frame dynamics graph exports newdata refit diagnostics selection",
    "archive summary result storage",
    "problem",
    "recipes",
    "analysis plots report estimator",
    "cli __main__ __init__",
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer.split()}
# The one import that goes up: evaluating an objective borrows the conic solves' scaling.
ALLOWED = {("program", "convex.rescale")}


def module_name(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    return ".".join(parts[:-1] if parts[-1] == "__init__" and parts[:-1] else parts)


def imports(node, deferred=False):
    """Yield each module of ours that is imported at run time, and whether inside a function."""
    if isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test):
        return
    if isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "cvxdag":
        inner = node.module.partition(".")[2]
        yield from ((inner or alias.name, deferred) for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, deferred or isinstance(node, ast.FunctionDef))


EDGES = [
    (module_name(path), target, deferred)
    for path in PACKAGE.rglob("*.py")
    for target, deferred in imports(ast.parse(path.read_text(encoding="utf-8")))
]


def test_no_module_imports_from_a_higher_layer():
    upward = {
        (source, target)
        for source, target, _ in EDGES
        if HEIGHT[source.split(".")[0]] < HEIGHT.get(target.split(".")[0], 0)
    }
    assert upward == ALLOWED
    assert {module_name(path).split(".")[0] for path in PACKAGE.rglob("*.py")} == set(HEIGHT)


def test_imports_at_the_top_of_modules_form_no_cycle():
    graph = nx.DiGraph((source, target) for source, target, deferred in EDGES if not deferred)
    assert not list(nx.simple_cycles(graph))


def test_backends_know_no_term_by_name():
    general = {"terms.base", "terms.model", "terms.checks", "terms.entries", "terms.defaults"}
    named = [
        (source, target)
        for source, target, _ in EDGES
        if source.split(".")[0] in {"backends", "engine", "bounds", "kernels"}
        and target.startswith("terms")
        and target not in general
    ]
    assert not named


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    for name in cd.__all__:
        assert getattr(cd, name).__doc__, name
        assert f"`{name}" in reference, name


@pytest.mark.parametrize(
    ("code", "heavy"),
    [
        ("import cvxdag.cli", {"numpy", "pandas", "cvxpy", "numba"}),
        ("import cvxdag as cd; cd.learn(cd.simulate(5).data)", {"cvxpy", "pandas", "matplotlib"}),
    ],
)
def test_entry_points_import_only_what_they_need(code, heavy):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not heavy & set(loaded)
