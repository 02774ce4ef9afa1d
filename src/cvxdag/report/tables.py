"""The report's two tables: a row for each link, and a row for each series."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from cvxdag.core.lazy import pd
from cvxdag.core.text import printable
from cvxdag.report.checks import LAGS, Residuals, explained
from cvxdag.results.draws import Bootstrap
from cvxdag.results.result import Result

# The table of links stops near this many bytes, which keeps the page quick to open and to send.
_MOST_BYTES, _BYTES_A_ROW, _BYTES_A_CELL = 2_400_000, 100, 10
_ENDS = ["cause", "effect", "lag"]


@dataclass(frozen=True)
class Column:
    """A heading, what it means, and its `kind`: "name", "text", "number" or "bar"."""

    title: str
    kind: str
    meaning: str = ""


@dataclass(frozen=True)
class Row:
    """The cells' texts, what the script needs to know, and the numbers to sort some cells by."""

    cells: Sequence[str]
    data: dict[str, object]
    keys: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Sheet:
    """A table that the reader can sort, and what it leaves out."""

    columns: Sequence[Column]
    rows: Sequence[Row]
    remark: str = ""


def edge_table(result: Result, sample: Bootstrap | None, margins: Any) -> "pd.DataFrame":
    """Return the edges, with the columns of a bootstrap and of the margins where there are any."""
    edges = result.edges()
    if sample is not None:
        edges = edges.merge(sample.edges(min_frequency=1).drop(columns="weight"), "left", _ENDS)
    return edges if margins is None else edges.merge(margins, "left", _ENDS)


def _weight(value: float) -> str:
    return f"{value:#.4g}".rstrip(".")


def _rounded(value: float, digits: int) -> str:
    return "" if math.isnan(value) else f"{value:{f'z.{digits}f' if abs(value) < 1e6 else '.1e'}}"


def _share(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.0%}"


def _margin(value: float, at_least: bool) -> str:
    return (
        "" if math.isnan(value) else "∞" if math.isinf(value) else f"{'≥ ' * at_least}{value:.3g}"
    )


_Spelling = tuple[Column, str, Callable[[Any], str]]


def _edge_columns(edges: "pd.DataFrame", level: float) -> list[_Spelling]:
    """List what is shown of each edge: the column, the field that sorts it, and its text."""
    known: list[tuple[str, str, str, Callable[[Any], str]]] = [
        ("lag", "Lag", "the steps from cause to effect", lambda e: str(e.lag)),
        (
            "weight",
            "Weight",
            "the change in the effect for one unit of the cause",
            lambda e: _weight(e.weight),
        ),
        ("std_error", "Std error", "", lambda e: f"{e.std_error:#.2g}".rstrip(".")),
        (
            "t",
            "t",
            "the weight over its standard error, with the graph taken as given",
            lambda e: _rounded(e.t, 1),
        ),
        (
            "lower",
            f"{100 * level:g}% interval",
            "of the weight in the bootstrap, where a draw without the edge counts as 0",
            lambda e: f"{e.lower:.3g} to {e.upper:.3g}",
        ),
        (
            "frequency",
            "In draws",
            "the share of bootstrap draws that have the edge",
            lambda e: _share(e.frequency),
        ),
        (
            "reverse_frequency",
            "Reversed",
            "the share that have it the other way",
            lambda e: _share(e.reverse_frequency),
        ),
        (
            "margin",
            "Margin",
            "how much worse the best DAG scores without the edge",
            lambda e: _margin(e.margin, e.at_least),
        ),
        (
            "log_likelihood",
            "Δ",
            "the margin as a log-likelihood, which has no unit",
            lambda e: _margin(e.log_likelihood, e.at_least),
        ),
        (
            "reversed_margin",
            "If reversed",
            "how much worse it scores with the edge the other way",
            lambda e: _margin(e.reversed_margin, e.reversed_at_least),
        ),
    ]
    return [
        (Column(title, "number", meaning), name, spell)
        for name, title, meaning, spell in known
        if name in edges and edges[name].notna().any()
    ]


def _by_pair(edges: "pd.DataFrame") -> dict[tuple[str, str], list[Any]]:
    pairs = defaultdict(list)
    for edge in edges.itertuples(index=False):
        pairs[edge.cause, edge.effect].append(edge)
    return pairs


def link_sheet(
    result: Result, links: "pd.DataFrame", edges: "pd.DataFrame", sample: Bootstrap | None
) -> Sheet:
    """Rank the links. A link's edges share its row, a line each, and the best of them sorts it."""
    place, pooled = {name: j for j, name in enumerate(result.names)}, "agreement" in links
    strength = (
        "the partial R², pooled over the plausible formulations"
        if pooled
        else "the partial R²: the share that the cause explains of what the other causes leave"
    )
    columns = [
        Column("Cause", "name"),
        Column("Effect", "name"),
        Column("Strength", "bar", strength),
    ]
    if pooled:
        columns += [
            Column("Linked in", "number", "the share of the formulations that join the two"),
            Column("This way", "number", "the share that have this direction"),
        ]
    spellings, pairs = _edge_columns(edges, sample.level if sample else 0), _by_pair(edges)
    rows, size = {}, 0
    # If there is not room for all, the pairs that the graph lacks give way first.
    for link in sorted(links.itertuples(), key=lambda link: not link.lags):
        cells = [printable(link.cause), printable(link.effect), f"{link.strength:.3f}"]
        cells += [_share(link.agreement), _share(link.direction_agreement)] if pooled else []
        own, keys = pairs[link.cause, link.effect], {}
        best = max(own, key=lambda edge: abs(edge.t), default=None)
        for _, name, spell in spellings:
            text = "\n".join(map(spell, own))
            if best is not None and (len(own) > 1 or text[:1] in "≥∞"):
                keys[len(cells)] = f"{min(getattr(best, name), 1e300):.4g}"
            cells.append(text)
        cells.append("not in the graph" if not own else "undecided" * link.undecided)
        data = {"cause": place[link.cause], "effect": place[link.effect], "sign": link.sign}
        data |= {"strength": f"{link.strength:.4g}", "lags": ",".join(map(str, link.lags))}
        size += _BYTES_A_ROW + _BYTES_A_CELL * (len(cells) + 2 * len(keys))
        size += len(escape("".join(cells)).encode())
        if size > _MOST_BYTES:
            break
        rows[link.Index] = Row(cells, data, keys)
    remark = (
        f"This page holds the {len(rows):,} strongest of {len(links):,} links. "
        "result.links() has them all, and the exports every edge."
    )
    columns += [*(column for column, *_ in spellings), Column("Note", "text")]
    return Sheet(columns, [rows[rank] for rank in sorted(rows)], remark * (len(rows) < len(links)))


def series_sheet(result: Result, residuals: Residuals | None) -> Sheet:
    """Describe each series' equation: its links, its own past, its noise and its residuals."""
    graph, names = result.graph, result.names
    linked = (graph.A.any(axis=0) | (graph.W != 0)) & ~np.eye(len(names), dtype=bool)
    past = [
        "\n".join(f"lag {lag}: {_weight(weight)}" for lag, weight in enumerate(own, 1) if weight)
        for own in graph.A.diagonal(axis1=1, axis2=2).T
    ]
    noise = "the standard deviation of the residual, in the units of the fit"
    table: dict[Column, Iterable[str]] = {
        Column("Series", "name"): map(printable, names),
        Column("Causes", "number"): map(str, linked.sum(axis=0)),
        Column("Effects", "number"): map(str, linked.sum(axis=1)),
        Column("Own past", "text", "its weights on its own earlier values"): past,
        Column("Noise", "number", noise): map(_weight, graph.noise),
    }
    if (shares := explained(result)) is not None:
        meaning = "the share of its variance that its causes and its past explain"
        table[Column("R²", "number", meaning)] = [_rounded(share, 3) for share in shares]
    if residuals is None:
        remark = (
            "Residual checks need the rows of a linear fit, 30 or more. A saved result has none."
        )
    else:
        for title, meaning, values, digits in [
            (
                "Autocorr.",
                f"the residual's largest autocorrelation within {LAGS} steps",
                "memory",
                2,
            ),
            ("Of sizes", "the same for its size, which shows changing variance", "clustering", 2),
            ("Kurtosis", "0 for Gaussian noise, and more for heavy tails", "kurtosis", 1),
        ]:
            found = getattr(residuals, values)
            table[Column(title, "number", meaning)] = [_rounded(one, digits) for one in found]
        faults = residuals.faults()
        table[Column("Residual checks", "text", "names what is both large and beyond chance")] = [
            ", ".join(fault for fault, marked in faults.items() if marked[j])
            or ("exact fit" if np.isnan(residuals.memory[j]) else "pass")
            for j in range(len(names))
        ]
        remark = f"The checks read the first {residuals.windows:,} windows."
        remark *= residuals.windows < result.rows
    cells = zip(*table.values(), strict=True)
    return Sheet(list(table), [Row(row, {"series": j}) for j, row in enumerate(cells)], remark)
