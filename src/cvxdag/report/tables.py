"""The report's two tables: a row for each link, and a row for each series."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.lazy import pd
from cvxdag.core.text import printable
from cvxdag.diagnostics.associations import ResidualMoments
from cvxdag.diagnostics.goodness_of_fit import SeriesChecks
from cvxdag.diagnostics.residuals import MIN_WINDOWS
from cvxdag.results.draws import Bootstrap
from cvxdag.results.result import Result

# The table of links stops near this many bytes, which keeps the page quick to open and to send.
_MOST_BYTES, _BYTES_A_ROW, _BYTES_A_CELL = 2_400_000, 100, 10
_EDGE_KEY = ["cause", "effect", "lag"]


@dataclass(frozen=True)
class Column:
    """A heading, what it means, and its `kind`: "name", "text", "number" or "bar"."""

    title: str
    kind: str
    meaning: str = ""


@dataclass(frozen=True)
class Row:
    """The cells' texts, the row's `data-` attributes for the script, and sort keys by cell."""

    cells: Sequence[str]
    data: dict[str, object]
    keys: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """A table that the reader can sort, with a remark to print below it."""

    columns: Sequence[Column]
    rows: Sequence[Row]
    remark: str = ""


def merged_edges(result: Result, sample: Bootstrap | None, margins: Any) -> "pd.DataFrame":
    """Return the edges, with the columns of a bootstrap and of the margins where there are any."""
    edges = result.edges()
    if sample is not None:
        edges = edges.merge(sample.edges(min_frequency=1).drop(columns="weight"), "left", _EDGE_KEY)
    return edges if margins is None else edges.merge(margins, "left", _EDGE_KEY)


def _weight(value: float) -> str:
    return f"{value:#.4g}".rstrip(".")


def _rounded(value: float, digits: int) -> str:
    return "" if math.isnan(value) else f"{value:{f'z.{digits}f' if abs(value) < 1e6 else '.1e'}}"


def _share(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.0%}"


def _margin(value: float, at_least: bool) -> str:
    if math.isinf(value):
        return "∞"
    return "" if math.isnan(value) else f"{'≥ ' * at_least}{value:.3g}"


# The heading and the meaning of each field of an edge that the table can show.
_EDGE_FIELDS = {
    "lag": ("Lag", "the steps from cause to effect"),
    "weight": ("Weight", "the change in the effect for one unit of the cause"),
    "std_error": ("Std error", ""),
    "t": ("t", "the weight over its standard error, with the graph taken as given"),
    "lower": (
        "{percent:g}% interval",
        "of the weight in the bootstrap, where a draw without the edge counts as 0",
    ),
    "frequency": ("In draws", "the share of bootstrap draws that have the edge"),
    "reverse_frequency": ("Reversed", "the share that have it the other way"),
    "margin": ("Margin", "how much worse the best DAG scores without the edge"),
    "log_likelihood": ("Δ", "the margin as a log-likelihood, which has no unit"),
    "reversed_margin": ("If reversed", "how much worse it scores with the edge the other way"),
}
_EDGE_TEXTS: dict[str, Callable[[Any], str]] = {
    "lag": lambda e: str(e.lag),
    "weight": lambda e: _weight(e.weight),
    "std_error": lambda e: f"{e.std_error:#.2g}".rstrip("."),
    "t": lambda e: _rounded(e.t, 1),
    "lower": lambda e: f"{e.lower:.3g} to {e.upper:.3g}",
    "frequency": lambda e: _share(e.frequency),
    "reverse_frequency": lambda e: _share(e.reverse_frequency),
    "margin": lambda e: _margin(e.margin, e.at_least),
    "log_likelihood": lambda e: _margin(e.log_likelihood, e.at_least),
    "reversed_margin": lambda e: _margin(e.reversed_margin, e.reversed_at_least),
}


def link_table(
    result: Result, links: "pd.DataFrame", edges: "pd.DataFrame", sample: Bootstrap | None
) -> Table:
    """List the links. Each edge is a line in its link's row, sorted by the edge of largest |t|."""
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
            Column("Linked in", "number", "the share of the voting fits that join the two"),
            Column("This way", "number", "the share that have this direction"),
        ]
    fields = {k: v for k, v in _EDGE_FIELDS.items() if k in edges and edges[k].notna().any()}
    percent = 100 * sample.level if sample else 0
    columns += [Column(t.format(percent=percent), "number", m) for t, m in fields.values()]
    columns.append(Column("Note", "text"))
    pairs = defaultdict(list)
    for edge in edges.itertuples(index=False):
        pairs[edge.cause, edge.effect].append(edge)
    rows, size = {}, 0
    # The links of the graph come first, so that a full table drops the other pairs before them.
    for link in sorted(links.itertuples(), key=lambda link: not link.lags):
        cells = [printable(link.cause), printable(link.effect), f"{link.strength:.3f}"]
        cells += [_share(link.agreement), _share(link.direction_agreement)] if pooled else []
        own, keys = pairs[link.cause, link.effect], {}
        best = max(own, key=lambda edge: abs(edge.t), default=None)
        for name in fields:
            text = "\n".join(map(_EDGE_TEXTS[name], own))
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
    return Table(columns, [rows[rank] for rank in sorted(rows)], remark * (len(rows) < len(links)))


def series_table(result: Result, checks: SeriesChecks | None) -> Table:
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
    formulation = result.certificate._formulation
    if formulation is not None and result._metadata.link == "identity":
        meaning = "the share of its variance that its causes and its past explain"
        shares = ResidualMoments.of(formulation, graph).r_squared
        table[Column("R²", "number", meaning)] = [_rounded(share, 3) for share in shares]
    remark = (
        f"Residual checks need the rows of a linear fit, {MIN_WINDOWS} or more. "
        "A saved result has none."
    )
    if checks is not None:
        table |= _check_columns(checks)
        remark = f"The checks read the first {checks.windows:,} windows."
        remark *= checks.windows < result.rows
    cells = zip(*table.values(), strict=True)
    return Table(list(table), [Row(row, {"series": j}) for j, row in enumerate(cells)], remark)


def _check_columns(checks: SeriesChecks) -> dict[Column, list[str]]:
    def cells(values: Floats, digits: int) -> list[str]:
        return [_rounded(value, digits) for value in np.where(checks.exact, np.nan, values)]

    past = "the residual's largest correlation with its own recent values"
    sizes = "that of its size with its recent sizes or its causes', which shows changing variance"
    tails = "0 for Gaussian noise, and more for heavy tails"
    return {
        Column("Autocorr.", "number", past): cells(checks.autocorrelation, 2),
        Column("Of sizes", "number", sizes): cells(checks.size_correlation, 2),
        Column("Kurtosis", "number", tails): cells(checks.kurtosis, 1),
        Column("Residual checks", "text", "names what is both large and beyond chance"): [
            ", ".join(fault for fault, failed in checks.faults.items() if failed[j])
            or ("exact fit" if exact else "pass")
            for j, exact in enumerate(checks.exact)
        ],
    }
