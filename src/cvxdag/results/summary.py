"""A result in words and tables, for the terminal, for notebooks and for the report."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from cvxdag.backends.base import ROUNDING
from cvxdag.core.checks import checked_count
from cvxdag.core.text import aligned, counted, printable
from cvxdag.graph.graph import Graph
from cvxdag.results.record import Record

# These settings have a line or a table of their own.
_SHOWN_APART = {"objective", "constraints", "lag_scores", "penalty_path", "criterion"}
_SHOWN_APART |= {"choices", "call", "proof_covers", "next"}


@dataclass(frozen=True)
class Table:
    """A titled table of printable cells. `align` is as for `aligned`."""

    title: str
    header: Sequence[str]
    align: str
    rows: Sequence[Sequence[str]]
    remarks: Sequence[str] = ()

    def lines(self) -> Iterator[str]:
        """Yield the table for a terminal."""
        yield self.title
        if self.rows:
            for line in aligned([self.header, *self.rows], self.align):
                yield f"  {line}"
        for remark in self.remarks:
            yield _wrapped("  ", remark)


@dataclass(frozen=True)
class Summary:
    """What there is to say about a result, as printable text without markup."""

    headline: str
    facts: Mapping[str, str]
    edges: Table
    searches: Sequence[Table]
    choices: Sequence[str]
    notes: Sequence[str]
    warnings: Sequence[str]

    @classmethod
    def of(cls, result: Record, max_edges: int | None) -> "Summary":
        """Sum up a result, with at most `max_edges` of its edges."""
        if max_edges is not None:
            max_edges = checked_count("max_edges", max_edges, 0)
        return cls(
            headline=headline(result),
            facts={label: printable(text) for label, text in _facts(result)},
            edges=_edge_table(result.graph, max_edges),
            searches=list(_selection_tables(result.settings, result.lags)),
            choices=[
                printable(f"{one['topic']}: {one['choice']} ({one['evidence']})")
                for one in result.settings.get("choices", ())
            ],
            notes=[printable(note) for note in result.notes],
            warnings=[printable(warning) for warning in result.warnings],
        )

    def _lists(self) -> list[tuple[str, Sequence[str]]]:
        return [("Chosen", self.choices), ("Notes", self.notes), ("Warnings", self.warnings)]

    def text(self) -> str:
        """Lay it out for a terminal. Warnings come last, so that they stay on the screen."""
        lines = [self.headline, ""]
        lines += [_wrapped(label.ljust(13), fact) for label, fact in self.facts.items()]
        for table in (*self.searches, self.edges):
            lines += ["", *table.lines()]
        for title, items in self._lists():
            if items:
                lines += ["", title, *(_wrapped("  - ", item) for item in items)]
        return "\n".join(lines)

    def html(self) -> str:
        """Lay it out for a notebook. The classes keep MathJax away from names such as ``$x$``."""
        parts = [f"<p><strong>{escape(self.headline)}</strong></p><table>"]
        parts += [
            f"<tr>{_cell('th', label, '<')}{_cell('td', fact, '<')}</tr>"
            for label, fact in self.facts.items()
        ]
        parts.append("</table>")
        for table in (*self.searches, self.edges):
            parts.append(f"<p><strong>{escape(table.title)}</strong></p><table>")
            for number, row in enumerate([table.header, *table.rows] if table.rows else []):
                tag = "td" if number else "th"
                cells = (_cell(tag, *pair) for pair in zip(row, table.align, strict=True))
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts += ["</table>", *(f"<p>{escape(remark)}</p>" for remark in table.remarks)]
        for title, items in self._lists():
            if items:
                parts.append(f"<p><strong>{title}</strong></p><ul>")
                parts += [*(f"<li>{_escaped(item)}</li>" for item in items), "</ul>"]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _escaped(text: str) -> str:
    """Escape HTML. Each $ gets a span, as some notebooks run MathJax despite the classes."""
    return escape(text).replace("$", "<span>$</span>")


def _cell(tag: str, text: str, side: str) -> str:
    align = "left" if side == "<" else "right"
    return f'<{tag} style="text-align:{align}">{_escaped(text)}</{tag}>'


def _wrapped(lead: str, text: str) -> str:
    indent = " " * len(lead)
    return textwrap.fill(
        text,
        width=100,
        initial_indent=lead,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def comparison_table(result: Record, groups: Any) -> Table:
    """Return the edges that differ most between groups of recordings."""
    fits = result.graph._recordings
    assert fits is not None
    table, sizes = fits.compare(groups, result.names), Counter(filter(None, fits.labels(groups)))
    found = int((table["q"] < 0.05).sum())
    rows = [
        [
            printable(e.cause),
            "->",
            printable(e.effect),
            str(e.lag),
            f"{e.difference:.3g}",
            f"{e.p:.2g}",
            f"{e.q:.2g}",
        ]
        for e in table.head(min(max(found, 5), 50)).itertuples()
    ]
    named = [f"{printable(group)} ({counted(size, 'recording')})" for group, size in sizes.items()]
    meaning = (
        f"{named[1]} less {named[0]}" if len(named) == 2 else f"the range over {', '.join(named)}"
    )
    title = f"Groups: {found:,} of {counted(len(table), 'edge')} with a difference at q < 0.05"
    header = ["cause", "", "effect", "lag", "difference", "p", "q"]
    return Table(title, header, "<<<>>>>", rows, [f"The difference is {meaning}."])


def headline(result: Record) -> str:
    """Give the size of the graph in one line."""
    instantaneous, lagged = (int(np.count_nonzero(B)) for B in (result.graph.W, result.graph.A))
    return (
        f"{len(result.names):,} series, {counted(result.lags, 'lag')}: {instantaneous:,} "
        f"instantaneous and {counted(lagged, 'lagged edge')}"
    )


def _voted(result: Record) -> bool:
    """Tell whether `discover` chose the links by a vote, which no proof covers."""
    choices = result.settings.get("choices", ())
    return any(one["topic"] == "edges" and one["choice"].endswith("agree on") for one in choices)


def status(result: Record) -> str:
    """Give the status with the count of warnings, so that "optimal" cannot hide a bad fit."""
    gap = f"{100 * result.gap:.3g}%" if math.isfinite(result.gap) else "unknown"
    words = "optimal" if result.status == "optimal" else f"feasible, gap {gap}"
    if _voted(result):
        words = "links chosen by a vote"
    return words + f", with {counted(len(result.warnings), 'warning')}" * bool(result.warnings)


def verdict(result: Record) -> str:
    """Give the status, and explain what it proves."""
    if _voted(result):
        meaning = f"the fit among those pairs is {result.status}"
    elif result.status == "optimal":
        meaning = "proved: no feasible DAG scores better, to within a gap of 1e-6"
    elif math.isfinite(result.gap):
        meaning = "no DAG scores better by more than the gap"
    else:
        meaning = "a DAG with a better score may exist"
    return f"{status(result)} ({meaning})"


def _facts(result: Record) -> Iterator[tuple[str, str]]:
    settings, kind, dropped = result.settings, result.certificate.kind, result._metadata.dropped
    yield "Status", verdict(result)
    if "proof_covers" in settings:
        yield "Proof covers", str(settings["proof_covers"])
    if result.stopped:
        yield "Not proved" if result.stopped == ROUNDING else "Cut short", result.stopped
    yield "Objective", f"{result.objective:.8g}"
    bound = f"{result.lower_bound:.8g}" + (f" ({kind})" if kind else "")
    yield "Lower bound", bound if math.isfinite(result.lower_bound) else "none computed"
    yield "Backend", f"{result.backend}, {result.seconds:.2f} s: {result.reason}"
    lost = f", and {dropped:,} dropped for missing cells" if dropped else ""
    yield "Rows used", counted(result.rows, "complete window") + lost
    if "objective" in settings:
        yield "Minimised", str(settings["objective"])
    if settings.get("constraints"):
        yield "Subject to", ", ".join(map(str, settings["constraints"]))
    options = [f"{k}={_plain(v)}" for k, v in settings.items() if k not in _SHOWN_APART]
    if options:
        yield "Settings", ", ".join(options)
    if result._metadata.standardize:
        yield "Units", "weights are in standard deviations of each series"
    if call := str(settings.get("call", "")):
        yield "Same as", call if len(call) <= 300 else 'result.settings["call"]'
    if "next" in settings:
        yield "Try next", str(settings["next"])


def _plain(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else printable(str(value))


def _edge_table(graph: Graph, most: int | None) -> Table:
    edges, remarks = graph.edges(), []
    total, spread = len(edges), "spread" in edges
    undecided = int(edges["undecided"].sum()) if "undecided" in edges else 0
    if most is not None and total > most:
        size = np.hypot(edges["weight"], edges.get("spread", 0.0)) / edges["std_error"]
        edges = edges.iloc[np.sort(np.argsort(-size.to_numpy(), kind="stable")[:most])]
        remarks.append(
            f"Shown: the {most:,} of {total:,} edges with the largest |t|{' or spread' * spread}. "
            "result.edges() and the exports hold them all."
        )
    if spread:
        remarks.append("spread: the standard deviation of the weight between recordings.")
    if undecided:
        remarks.append(
            f"undecided ({undecided:,} in all): the data fit the reverse direction equally well."
        )
    header = ["cause", "", "effect", "lag", "weight", "std error", "t", *["spread"] * spread, ""]
    rows = [
        [
            *(printable(edge.cause), "->", printable(edge.effect), str(edge.lag)),
            *(f"{edge.weight:#.4g}".rstrip("."), f"{edge.std_error:#.2g}".rstrip(".")),
            f"{edge.t:.1f}" if abs(edge.t) < 1e6 else f"{edge.t:.1e}",
            *([f"{edge.spread:#.2g}"] if spread else []),
            "undecided" if undecided and edge.undecided else "",
        ]
        for edge in edges.itertuples()
    ]
    title = printable(graph.rule[:1].upper() + graph.rule[1:])
    return Table(title, header, f"<<<>>>>{'>' * spread}<", rows, remarks if total else ["none"])


def _selection_tables(settings: Mapping[str, Any], lags: int) -> Iterator[Table]:
    """Yield the scores behind an automatic choice of lags or of penalties."""
    if records := settings.get("lag_scores"):
        records = [{**record, "chosen": record["lags"] == lags} for record in records]
        yield _selection_table("Lags tried, on the same rows", ["lags", "score"], records)
    if records := settings.get("penalty_path"):
        title = f"Penalties tried, scored by {_plain(settings.get('criterion', 'the criterion'))}"
        header = ["lambda_w", "lambda_a", "score", "edges_w", "edges_a"]
        yield _selection_table(title, header, records)


def _selection_table(title: str, header: list[str], records: Sequence[Mapping[str, Any]]) -> Table:
    def cell(key: str, value: Any) -> str:
        return f"{value:.8g}" if key == "score" else _plain(value)

    shown, remarks = records, []
    if len(records) > 10:
        shown = sorted(records, key=lambda record: (not record["chosen"], record["score"]))[:5]
        remarks = [f"Shown: the best 5 of {len(records)}. result.settings holds them all."]
    rows = [[*(cell(k, one[k]) for k in header), "chosen" * bool(one["chosen"])] for one in shown]
    return Table(title, [*header, ""], ">" * len(header) + "<", rows, remarks)
