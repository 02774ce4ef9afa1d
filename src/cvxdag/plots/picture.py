"""The part of a graph that is drawn, and the sizes of its edges and links, free of units."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.caching import cached_property
from cvxdag.core.checks import checked_count
from cvxdag.core.dag import by_lag, topological_order
from cvxdag.core.text import listed, printable
from cvxdag.data.dataset import positions
from cvxdag.data.options import as_names
from cvxdag.results.result import Result

Names = str | Iterable[str] | None


def graph_of(source: Any) -> Any:
    """Return a result's graph. Any other object with names, W and A is returned itself."""
    graph = getattr(source, "graph", source)
    if not all(hasattr(graph, field) for field in ("names", "W", "A")):
        raise TypeError(f"expected a result, a graph or a simulation, not {type(source).__name__}")
    return graph


class Sizes(NamedTuple):
    """Numbers that stay the same when a series changes its unit, and what they are called."""

    values: Floats
    measure: str


def edge_sizes(source: Any) -> Sizes:
    """Return each edge's signed size (P + 1, N, N), by the best measure that the source allows."""
    graph = graph_of(source)
    weights = np.array([graph.W, *graph.A], dtype=np.float64)
    if fits := getattr(graph, "_recordings", None):
        # Weights of opposite signs cancel in the mean, so the size is that of a typical recording.
        squares = (fits.weights / fits.errors) ** 2
        sizes = np.sqrt(np.mean(squares / (squares + fits.rows[:, None]), axis=0))
        return Sizes(np.sign(weights) * by_lag(fits.as_matrix(sizes + 1e-6)), "partial correlation")
    if hasattr(graph, "W_error"):
        errors = np.nan_to_num(np.array([graph.W_error, *graph.A_error]), nan=np.inf)
        # |t| is clipped: it is infinite for an exact fit, and 0 for an edge with no standard error.
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.where(weights != 0, np.clip(np.abs(weights) / errors, 1e-6, 1e6), 0.0)
        t *= np.sign(weights)
        if not isinstance(source, Result):
            return Sizes(t, "t statistic")
        freedom = np.maximum(source.rows - 1 - np.count_nonzero(weights, axis=(0, 1)), 1)
        return Sizes(t / np.sqrt(t**2 + freedom), "partial correlation")
    if not hasattr(graph, "data"):
        return Sizes(weights, "weight")
    spread = np.std(graph.data, axis=0)
    spread = np.where(spread > 0, spread, 1.0)
    return Sizes(weights * spread[:, None] / spread, "standardised weight")


def _link_sizes(source: Any, edges: Sizes) -> Sizes:
    """Return each pair's size (N, N) over all its lags: for a result, that of its `links`."""
    if not isinstance(source, Result):
        return Sizes(np.linalg.norm(edges.values, axis=0), edges.measure)
    links, place = source.links(), {name: j for j, name in enumerate(source.graph.names)}
    values = np.zeros(edges.values.shape[1:])
    ends = ([place[name] for name in links[end]] for end in ("cause", "effect"))
    values[tuple(ends)] = links["strength"]
    return Sizes(values, "pooled partial R²" if "agreement" in links else "partial R²")


@dataclass(frozen=True)
class Link:
    """All the edges from one series to another. The ends are positions in `Picture.names`."""

    cause: int
    effect: int
    lags: tuple[int, ...]
    strength: float
    negative: bool
    undecided: bool
    margin: str = ""


@dataclass(frozen=True)
class Picture:
    """Series in causal order, their links from the strongest on, and what was left out.

    Attributes
    ----------
    numbers : (n,) array
        Each series' position in the whole graph.
    edges : (P + 1, n, n) array
        The signed sizes of the drawn links' edges, and of those from a series to itself.
    focus : (n,) mask
        The series that were named in `around`.
    measure, edge_measure, margin_measure : str
        The names of the measures of links, of edges and of margins.
    """

    names: list[str]
    numbers: Ints
    links: list[Link]
    edges: Floats
    focus: Mask
    measure: str
    edge_measure: str
    margin_measure: str
    remark: str

    @classmethod
    def of(
        cls,
        source: Any,
        series: Names = None,
        around: Names = None,
        max_links: int | None = None,
        margins: Any = None,
        most_series: int = 60,
    ) -> "Picture":
        """Select the series and links to draw. The arguments are as for `plots.graph`."""
        graph, edges = graph_of(source), edge_sizes(source)
        sizes, N = _link_sizes(source, edges), len(graph.names)
        causes, effects = np.nonzero(edges.values.any(axis=0) & ~np.eye(N, dtype=bool))
        ranking = np.argsort(-sizes.values[causes, effects], kind="stable")
        every = np.column_stack([causes, effects])[ranking]

        allowed = np.ones(N, dtype=bool) if series is None else _mask_of(graph, series, "series")
        focus = np.zeros(N, dtype=bool) if around is None else _mask_of(graph, around, "around")
        allowed |= focus
        pairs = every[allowed[every].all(axis=1)]
        if focus.any():
            pairs = pairs[focus[pairs].any(axis=1)]
        whole = around is None and (series is not None or most_series >= N)
        if max_links is not None:
            shown = pairs[: checked_count("max_links", max_links, 0)]
        elif whole:
            most = _link_limit(allowed.sum())
            # The limit is exceeded a little if that completes the graph.
            shown = pairs if len(pairs) <= 1.3 * most else pairs[:most]
        else:
            shown = _strongest_pairs(pairs, min(most_series, 25 if focus.any() else 48))
        kept = allowed if whole else focus | np.isin(np.arange(N), shown)
        if not kept.any():
            kept = np.arange(N) < most_series

        order = topological_order(graph.W)
        order = order[kept[order]]
        place = {int(number): k for k, number in enumerate(order)}
        undecided = getattr(graph, "undecided", None)
        labels, margin_measure = _margin_labels(graph, margins)
        links, drawn = [], np.eye(len(order), dtype=bool)
        for i, j in shown.tolist():
            drawn[place[i], place[j]] = True
            links.append(
                Link(
                    place[i],
                    place[j],
                    lags=tuple(np.flatnonzero(edges.values[:, i, j]).tolist()),
                    strength=float(sizes.values[i, j]),
                    negative=bool(graph.W[i, j] + graph.A[:, i, j].sum() < 0),
                    undecided=undecided is not None and bool(undecided[i, j]),
                    margin=labels.get((i, j), ""),
                )
            )
        names = [graph.names[number] for number in order]
        centre = listed((printable(graph.names[j]) for j in np.flatnonzero(focus)), 3)
        cut_off = bool(np.setdiff1d(np.intersect1d(order, pairs), shown).size)
        return cls(
            names,
            order,
            links,
            edges.values[:, order[:, None], order] * drawn,
            focus[order],
            sizes.measure,
            edges.measure,
            margin_measure,
            _omission_note(centre, len(order), N, len(shown), len(pairs), len(every))
            + " A series with no arrow may have weaker links." * cut_off,
        )

    @cached_property
    def own_lags(self) -> list[tuple[int, ...]]:
        """For each series, the lags at which it depends on its own past."""
        return [tuple(np.flatnonzero(own).tolist()) for own in self.edges.diagonal(0, 1, 2).T]

    @cached_property
    def usual_lags(self) -> tuple[int, ...]:
        """The own lags that get no mark: those shared by 70% of the series and at least 8."""
        lags, count = Counter(self.own_lags).most_common(1)[0]
        return lags if count >= max(8, 0.7 * len(self.names)) else ()

    def note(self, node: int) -> str:
        """Return the mark for a series' own lags, or nothing if they are the `usual_lags`."""
        lags = self.own_lags[node]
        return "" if lags == self.usual_lags else f"↺ {format_lags(lags) or 'none'}"


def _mask_of(graph: Any, names: str | Iterable[str], option: str) -> Mask:
    if not (found := positions(as_names(names), graph.names, option)):
        raise ValueError(f"{option} must name at least one series")
    return np.isin(np.arange(len(graph.names)), found)


def _link_limit(n: int) -> int:
    """Return how many links stay legible among n series. Links beyond a tree's add crossings."""
    return max(24, int(1.1 * n))


def _strongest_pairs(pairs: Ints, most: int) -> Ints:
    """Return the first pairs, as many as join at most `most` series and stay legible."""
    first_seen = np.sort(np.unique(pairs, return_index=True)[1]) // 2
    count = first_seen[most] if len(first_seen) > most else len(pairs)
    return pairs[: min(count, _link_limit(most))]


def _omission_note(centre: str, n: int, N: int, shown: int, wanted: int, links: int) -> str:
    if n == N and shown == links:
        return ""
    which = (
        f"the {shown:,} strongest of" if shown < wanted else "the" if centre else f"{shown:,} of"
    )
    count = f"{wanted:,} links of {centre}" if centre else f"{links:,} links"
    return f"Only part is shown: {which} {count}{f', and {n:,} of {N:,} series' * (n < N)}."


def _margin_labels(graph: Any, margins: Any) -> tuple[dict[tuple[int, int], str], str]:
    """Label each pair with its largest margin, since losing the whole link costs at least that.

    Also return the measure: the log-likelihood if the table has it, and otherwise the score.
    """
    if margins is None:
        return {}, ""
    if not {"cause", "effect", "margin"} <= set(getattr(margins, "columns", ())):
        raise TypeError("margins must be the table from problem.margins(result)")
    in_nats = "log_likelihood" in margins and margins["log_likelihood"].notna().all()
    table = margins.sort_values("margin")
    values = table["log_likelihood" if in_nats else "margin"]
    ends = (positions(table[end], graph.names, "margins") for end in ("cause", "effect"))
    bounds = table["at_least"] if "at_least" in table else [False] * len(table)
    labels = {
        (i, j): "Δ ∞" if np.isinf(value) else f"Δ {'≥ ' * bool(bound)}{format_size(value)}"
        for i, j, value, bound in zip(*ends, values, bounds, strict=True)
    }
    return labels, "log-likelihood" if in_nats else "score"


def format_lags(lags: Iterable[int]) -> str:
    """Write lags briefly, as in ``0–3, 12``."""
    runs = [[lag for _, lag in run] for _, run in groupby(enumerate(lags), lambda p: p[1] - p[0])]
    return ", ".join(f"{r[0]}–{r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs)


def format_size(value: float) -> str:
    """Write a size with two digits, or as a whole number if that is shorter than a power."""
    return f"{value:.0f}" if 10 <= value < 1e6 else f"{value:.2g}"
