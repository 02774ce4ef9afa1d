"""The text of each export. Numbers are written in full, and names stay text."""

import json
import math
from collections.abc import Callable, Sequence
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvxdag.atomic import PathLike, write_text
from cvxdag.exports.cells import cell
from cvxdag.text import printable

if TYPE_CHECKING:
    import networkx as nx

    from cvxdag.graph import Graph
    from cvxdag.result import Result


def render(graph: "Graph | Result", format: str) -> str:
    """Return a graph, or a result's graph, as text that ends with a line break.

    Parameters
    ----------
    graph : Graph or Result
    format : {"csv", "json", "graphml", "dot"}
    """
    if format not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {format!r}")
    reported: Any = getattr(graph, "graph", graph)
    return _WRITERS[format](reported)


def export(graph: "Graph", path: PathLike) -> None:
    """Write a graph in the format that the file's suffix names."""
    format = Path(path).suffix[1:].lower()
    if format not in FORMATS:
        suffixes = ", ".join(f".{known}" for known in FORMATS)
        raise ValueError(f"cannot tell the format of {str(path)!r}: end it with one of {suffixes}")
    write_text(path, render(graph, format))


def to_networkx(graph: "Graph") -> "nx.MultiDiGraph":
    """Return the graph with one edge for each lag. See `Graph.to_networkx`."""
    import networkx as nx

    network = nx.MultiDiGraph(lags=len(graph.A), rule=graph.rule)
    network.add_nodes_from((node.pop("name"), node) for node in _nodes(graph))
    for edge in graph.edges().to_dict("records"):
        network.add_edge(edge.pop("cause"), edge.pop("effect"), key=edge["lag"], **edge)
    return network


def _nodes(graph: "Graph") -> list[dict[str, Any]]:
    return [
        {"name": name, "intercept": float(intercept), "noise": float(noise)}
        for name, intercept, noise in zip(graph.names, graph.intercept, graph.noise, strict=True)
    ]


def _is_number_or_text(value: object) -> bool:
    return not isinstance(value, float) or math.isfinite(value)


def _respelled(names: Sequence[str], spell: Callable[[str], str]) -> dict[str, str]:
    spelled = {name: spell(name) for name in names}
    if len(set(spelled.values())) < len(names):
        raise ValueError(
            "two names look the same once their control characters are spelled out: rename one, "
            "or export JSON"
        )
    return spelled


def _csv(graph: "Graph") -> str:
    edges, cells = graph.edges(), {name: cell(name) for name in graph.names}
    lines = [",".join(edges.columns)]
    for cause, effect, *numbers in edges.itertuples(index=False):
        # A spreadsheet would take "-inf" for a formula.
        values = (str(value) if _is_number_or_text(value) else "" for value in numbers)
        lines.append(",".join([cells[cause], cells[effect], *values]))
    return "\n".join(lines) + "\n"


def _json(graph: "Graph") -> str:
    def strict(record: dict[str, Any]) -> dict[str, Any]:
        return {key: value if _is_number_or_text(value) else None for key, value in record.items()}

    document = {
        "lags": len(graph.A),
        "rule": graph.rule,
        "nodes": [strict(node) for node in _nodes(graph)],
        "edges": [strict(edge) for edge in graph.edges().to_dict("records")],
    }
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _graphml(graph: "Graph") -> str:
    import networkx as nx

    # XML has no way to write the other control characters.
    ids = _respelled(graph.names, lambda name: printable(name, keep="\t\n\r"))
    source = to_networkx(graph)
    network = nx.MultiDiGraph(**source.graph)
    network.add_nodes_from((ids[name], values) for name, values in source.nodes(data=True))
    # A key becomes the edge's id, which must be unique in the whole file.
    for number, (cause, effect, values) in enumerate(source.edges(data=True)):
        finite = {key: value for key, value in values.items() if _is_number_or_text(value)}
        network.add_edge(ids[cause], ids[effect], key=f"e{number}", **finite)
    buffer = BytesIO()
    nx.write_graphml_xml(network, buffer, named_key_ids=True)
    # The schema's booleans are in lower case. Names are attributes, so this cannot touch one.
    text = buffer.getvalue().decode().replace(">True<", ">true<").replace(">False<", ">false<")
    return text.rstrip("\n") + "\n"


def _dot_string(name: str) -> str:
    """Quote a name. In a label, Graphviz acts on backslashes and on HTML entities."""
    text = printable(name, keep="\n").replace("\\", "\\\\").replace('"', '\\"')
    return '"' + text.replace("\n", "\\n").replace("&", "&amp;") + '"'


def _dot(graph: "Graph") -> str:
    ids = _respelled(graph.names, _dot_string)
    lines = ["digraph cvxdag {", "  rankdir=LR;"]
    lines += [f"  {quoted} [label={quoted}];" for quoted in ids.values()]
    for edge in graph.edges().itertuples():
        label = f"{edge.weight:.3g}" + (f" (lag {edge.lag})" if edge.lag else "")
        # Not "weight", which Graphviz takes for a layout hint and needs to be a whole number.
        style = [f"lag={edge.lag}", f'coefficient="{edge.weight!r}"', f'label="{label}"']
        if edge.lag:
            style += ["style=dashed", "constraint=false"]
        if edge.weight < 0:
            style.append("color=firebrick")
        if getattr(edge, "undecided", False):
            style += ["undecided=true", "dir=none"]
        lines.append(f"  {ids[edge.cause]} -> {ids[edge.effect]} [{', '.join(style)}];")
    return "\n".join([*lines, "}\n"])


_WRITERS = {"csv": _csv, "json": _json, "graphml": _graphml, "dot": _dot}
FORMATS = tuple(_WRITERS)
