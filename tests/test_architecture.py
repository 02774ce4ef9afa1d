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
    "errors",
    "core",
    "data kernels metrics simulation",
    "model",
    "backends graph",
    "inference",
    "diagnostics",
    "results",
    "margins plots exports",
    "problem",
    "report recipes",
    "estimator",
    "__init__",
    "cli",
    "__main__",
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer.split()}


def module(parts):
    """Return the file that a dotted name lives in, as a tuple without the suffix."""
    path = PACKAGE.joinpath(*parts)
    if path.is_dir():
        return (*parts, "__init__")
    return parts if path.with_suffix(".py").exists() else module(parts[:-1])


def imports(source, package):
    """Yield every name of ours that is imported: at the top, deferred, or for type checking."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom | ast.Import):
            base = ["cvxdag", *package] if getattr(node, "level", 0) else []
            base += (getattr(node, "module", None) or "").split(".")
            for alias in node.names:
                parts = [part for part in [*base, *alias.name.split(".")] if part]
                if parts[0] == "cvxdag":
                    yield tuple(parts[1:])


FILES = {path: path.relative_to(PACKAGE).with_suffix("").parts for path in PACKAGE.rglob("*.py*")}
EDGES = {
    (parts, module(name))
    for path, parts in FILES.items()
    if path.suffix in (".py", ".pyi")
    for name in imports(path.read_text(encoding="utf-8"), parts[:-1])
}


def cycles(edges):
    """Return the rings among the files and folders that lie side by side in any one folder.

    A ring of single files is such a ring in the deepest folder that holds all of them.
    """
    graph = nx.DiGraph()
    for source, target in edges:
        depth = 1 + next((k for k, name in enumerate(source) if name != target[k]), 0)
        graph.add_edge(source[:depth], target[:depth])
    return [ring for ring in nx.strongly_connected_components(graph) if len(ring) > 1]


def test_hidden_imports_and_rings_of_folders_are_noticed():
    source = "def f():\n    import cvxdag.a\nif TYPE_CHECKING:\n    from cvxdag.b import c"
    assert set(imports(source, ())) == {("a",), ("b", "c")}
    assert cycles([(("a", "x"), ("b", "x")), (("b", "y"), ("a", "y"))]) == [{("a",), ("b",)}]


def test_no_files_or_folders_import_each_other_in_a_ring():
    assert cycles(EDGES) == []


def test_modules_import_only_from_lower_layers():
    assert {path.stem for path in PACKAGE.iterdir()} - {"py", "__pycache__"} == set(HEIGHT)
    upward = [(a, b) for a, b in EDGES if a[0] != b[0] and HEIGHT[a[0]] <= HEIGHT[b[0]]]
    assert upward == []
    assert len(list(PACKAGE.glob("*.py"))) <= 9


def test_backends_know_no_term_by_name():
    general = {"base", "variables", "entries"}
    named = [
        (source, target)
        for source, target in EDGES
        if source[0] in {"backends", "kernels"}
        and target[:2] == ("model", "terms")
        and target[2] not in general
    ]
    assert not named


@pytest.mark.parametrize(
    ("code", "heavy"),
    [
        ("from cvxdag.cli import main; main(['--help'])", {"numpy", "pandas", "cvxpy", "numba"}),
        ("import cvxdag as cd; cd.learn(cd.simulate(5).data)", {"cvxpy", "pandas", "matplotlib"}),
    ],
)
def test_entry_points_import_only_what_they_need(code, heavy):
    command = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not heavy & set(loaded)
