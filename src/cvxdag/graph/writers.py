"""Writing a graph as CSV, JSON, GraphML or DOT, with exact numbers and escaped names."""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from io import BytesIO
from itertools import chain
from pathlib import Path
from typing import Any

from cvxdag.core.arrays import Ints
from cvxdag.core.atomic import PathLike, write_text
from cvxdag.core.lazy import nx, pd
from cvxdag.core.text import printable


@dataclass(frozen=True, eq=False)
class Tables:
    """A graph to be written: a record for each node, and the table of `Graph.edges`."""

    nodes: list[dict[str, Any]]
    edges: "pd.DataFrame"
    lags: int
    rule: str


def pair_table(names: Sequence[str], causes: Ints, effects: Ints, **columns: Any) -> "pd.DataFrame":
    """Return a table whose cause and effect are the names at these positions, and more columns."""
    texts = pd.array(list(names), dtype="str")
    return pd.DataFrame({"cause": texts[causes], "effect": texts[effects], **columns})


def export(graph: Tables, path: PathLike) -> None:
    """Write a graph in the format that the file's suffix names."""
    format = Path(path).suffix[1:].lower()
    if format not in FORMATS:
        suffixes = ", ".join(f".{known}" for known in FORMATS)
        raise ValueError(f"cannot tell the format of {str(path)!r}: end it with one of {suffixes}")
    write_text(path, WRITERS[format](graph))


def to_networkx(graph: Tables) -> "nx.MultiDiGraph":
    """Return the graph with one edge for each lag. See `Graph.to_networkx`."""
    network = nx.MultiDiGraph(lags=graph.lags, rule=graph.rule)
    network.add_nodes_from((node.pop("name"), node) for node in map(dict, graph.nodes))
    for edge in graph.edges.to_dict("records"):
        network.add_edge(edge.pop("cause"), edge.pop("effect"), key=edge["lag"], **edge)
    return network


def _is_finite_or_text(value: object) -> bool:
    return not isinstance(value, float) or math.isfinite(value)


def _unique_ids(graph: Tables, spell: Callable[[str], str]) -> dict[str, str]:
    spelled = {node["name"]: spell(node["name"]) for node in graph.nodes}
    if len(set(spelled.values())) < len(graph.nodes):
        raise ValueError(
            "two names look the same once their control characters are spelled out: rename one, "
            "or export JSON"
        )
    return spelled


def csv_lines(header: Iterable[str], rows: Iterable[Iterable[object]]) -> Iterator[str]:
    """Yield the lines of a CSV file. Every table is written here, so that all spell names alike."""
    spelt = cache(cell)
    for row in chain([header], rows):
        yield (
            ",".join(spelt(value) if isinstance(value, str) else _number(value) for value in row)
            + "\n"
        )


def _number(value: object) -> str:
    # A spreadsheet would take "-inf" for a formula.
    return "" if value is None or (text := str(value)) in ("nan", "-inf") else text


def table_csv(table: "pd.DataFrame") -> str:
    """Return a table of names and numbers as CSV."""
    return "".join(csv_lines(table.columns, table.itertuples(index=False)))


def _json(graph: Tables) -> str:
    def strict(record: dict[str, Any]) -> dict[str, Any]:
        return {key: value if _is_finite_or_text(value) else None for key, value in record.items()}

    document = {
        "lags": graph.lags,
        "rule": graph.rule,
        "nodes": [strict(node) for node in graph.nodes],
        "edges": [strict(edge) for edge in graph.edges.to_dict("records")],
    }
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _graphml(graph: Tables) -> str:
    # XML allows no control characters except tab, line feed and carriage return.
    ids = _unique_ids(graph, lambda name: printable(name, keep="\t\n\r"))
    source = to_networkx(graph)
    network = nx.MultiDiGraph(**source.graph)
    network.add_nodes_from((ids[name], values) for name, values in source.nodes(data=True))
    # A key becomes the edge's id, which must be unique in the whole file.
    for number, (cause, effect, values) in enumerate(source.edges(data=True)):
        finite = {key: value for key, value in values.items() if _is_finite_or_text(value)}
        network.add_edge(ids[cause], ids[effect], key=f"e{number}", **finite)
    buffer = BytesIO()
    nx.write_graphml_xml(network, buffer, named_key_ids=True)
    # GraphML needs booleans in lower case. Names are XML attributes, which this leaves unchanged.
    text = buffer.getvalue().decode().replace(">True<", ">true<").replace(">False<", ">false<")
    return text.rstrip("\n") + "\n"


def _dot_string(name: str) -> str:
    """Quote a name. In a label, Graphviz acts on backslashes and on HTML entities."""
    text = printable(name, keep="\n").replace("\\", "\\\\").replace('"', '\\"')
    return '"' + text.replace("\n", "\\n").replace("&", "&amp;") + '"'


def _dot(graph: Tables) -> str:
    ids = _unique_ids(graph, _dot_string)
    lines = ["digraph cvxdag {", "  rankdir=LR;"]
    lines += [f"  {quoted} [label={quoted}];" for quoted in ids.values()]
    for edge in graph.edges.itertuples():
        label = f"{edge.weight:.3g}" + (f" (lag {edge.lag})" if edge.lag else "")
        # The weight is called "coefficient": in Graphviz, "weight" is an integer layout hint.
        style = [f"lag={edge.lag}", f'coefficient="{edge.weight!r}"', f'label="{label}"']
        if edge.lag:
            style += ["style=dashed", "constraint=false"]
        if edge.weight < 0:
            style.append("color=firebrick")
        if getattr(edge, "undecided", False):
            style += ["undecided=true", "dir=none"]
        lines.append(f"  {ids[edge.cause]} -> {ids[edge.effect]} [{', '.join(style)}];")
    return "\n".join([*lines, "}\n"])


WRITERS: dict[str, Callable[[Tables], str]] = {
    # The t of an exact fit is left blank, as it is left out of the other formats.
    "csv": lambda graph: table_csv(graph.edges.replace(math.inf, math.nan)),
    "json": _json,
    "graphml": _graphml,
    "dot": _dot,
}
FORMATS = tuple(WRITERS)


_FORMULA = re.compile(r"[\t\r\n']|\s*[=+\-@＝＋－＠]")
# Names that a spreadsheet would change by reading them as numbers: 007, 1.10, 1e5, 5%, but not 7.
_NUMBER = re.compile(r"(?!(0|[1-9]\d{0,10})\Z)\s*(\d[\d,]*\.?\d*|\.\d+)([eE][+-]?\d+)?%?\s*\Z")
_RESERVED_WORDS = {
    "",
    "na",
    "n/a",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "null",
    "none",
    "inf",
    "true",
    "false",
}


def escaped(name: str) -> str:
    """Put an apostrophe before a name that would become a formula, a number or a missing value."""
    risky = _FORMULA.match(name) or _NUMBER.match(name) or name.lower() in _RESERVED_WORDS
    return f"'{name}" if risky else name


def cell(name: str) -> str:
    """Escape a name, and quote it if any of the usual delimiters would split it."""
    text = escaped(name)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\s]', text) else text
