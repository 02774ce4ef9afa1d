"""What `discover` found, in one screen: the links first, then the doubts, then the next step."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields

import numpy as np

from cvxdag.core.findings import Finding, Option, for_python
from cvxdag.core.lazy import pd
from cvxdag.core.options import FitOptions
from cvxdag.core.text import counted, listed, printable
from cvxdag.data.options import ReadOptions
from cvxdag.results.record import Record
from cvxdag.results.summary import Summary, Table, status

_SHOWN_LINKS, SHOWN_DOUBTS = 15, 4
# From the most harmful on. The reader's warnings are not listed, and come before all of these.
_BY_HARM = [
    *(
        "category",
        "trend",
        "collinear",
        "cut short",
        "recordings disagree",
        "level bias",
        "long delay",
    ),
    *("poor fit", "not linear", "unstable", "negative effect", "negative effects", "scales"),
    *("autocorrelation", "empty graph", "undetermined", "rounding", "unchecked"),
]


def doubts(result: Record) -> list[str]:
    """Return the warnings, the most harmful first."""
    harm = {code: place for place, code in enumerate(_BY_HARM)}
    return sorted(result.warnings, key=lambda text: harm.get(getattr(text, "code", ""), -1))


def remedy(result: Record, given: Collection[str] = ()) -> Option | None:
    """Return the first option of `discover` that a doubt advises, and that is not set already."""
    known = {one.name for one in fields(FitOptions) if one.metadata["discover"]}
    known |= {"lags", *(one.name for one in fields(ReadOptions))}
    in_force = {*given, *["difference"] * bool(result._metadata.restore.difference)}
    # The reader's warnings offer another reading, which only the user can judge.
    findings = [one for one in doubts(result) if isinstance(one, Finding) and one.code in _BY_HARM]
    for option in (option for finding in findings for option in finding.remedies):
        # Turning a step off only trades one doubt for another.
        new = option.value and result.settings.get(option.name) != option.value
        if new and option.name in known - in_force:
            return option
    return None


@dataclass(frozen=True)
class Answer(Summary):
    """A `Summary` that leaves out the solver, and every choice that changed nothing."""

    advice: Sequence[str] = ()

    @classmethod
    def to(cls, result: Record, links: "pd.DataFrame") -> "Answer":
        """Sum up a result of `discover`, given its table of links."""
        ranked, option = doubts(result), remedy(result)
        more = len(ranked) - SHOWN_DOUBTS
        step = 'cd.report.write_report(result, "report.html") shows it all in a browser.'
        if option:
            step = f"Run discover again with {option.keyword}."
        plain = ("no", "none", "pooled", "classical")
        choices = [one for one in result.settings["choices"] if one["topic"] != "edges"]
        chosen = [
            f"{one['topic']} {one['choice']}" for one in choices if one["choice"] not in plain
        ]
        return cls(
            headline=_what_was_read(result),
            facts={"Status": status(result)},
            edges=_link_table(result, links, printable(f"Chosen: {'; '.join(chosen)}.")),
            searches=(),
            choices=(),
            notes=(),
            warnings=[
                *(printable(for_python(text)) for text in ranked[:SHOWN_DOUBTS]),
                *[f"{more} more are in result.warnings."] * (more > 0),
            ],
            advice=[step, "result.summary() has every edge, choice and setting."],
        )

    def _lists(self) -> list[tuple[str, Sequence[str]]]:
        return [("Doubts", self.warnings), ("Next", self.advice)]


def _what_was_read(result: Record) -> str:
    source, dropped = result._metadata.source, result._metadata.dropped
    parts = [f"{len(result.names):,} series", counted(result.rows, "complete window")]
    parts += [counted(len(source.recordings), "recording")] * (len(source.recordings) > 1)
    parts += [f"{dropped:,} windows lost to missing cells"] * bool(dropped)
    files = f"{listed(source.files, 2)}: " if source.files else ""
    return printable(files + ", ".join(parts))


def _sign(result: Record, cause: str, effect: str, sign: int) -> str:
    """Return the sign of a link, or both if its mean is smaller than its spread over recordings."""
    if fits := result.graph._recordings:
        N, place = len(result.names), result.names.index
        own = (fits.regressors % N == place(cause)) & (fits.targets == place(effect))
        sums = fits.weights[:, own].sum(axis=1)
        sign *= abs(sums.mean()) > sums.std()
    return {1: "+", -1: "-", 0: "+-"}[sign]


def _link_table(result: Record, links: "pd.DataFrame", chosen: str) -> Table:
    voted = "reported" in links
    links = links[links["reported"]] if voted else links
    rows = [
        [
            *(printable(link.cause), "--" if link.undecided else "->", printable(link.effect)),
            *(
                ",".join(map(str, link.lags)),
                _sign(result, link.cause, link.effect, link.sign),
                f"{link.strength:.2f}",
            ),
            *([f"{link.agreement:.0%}", "not linear" * link.nonlinear] if voted else []),
        ]
        for link in links.head(_SHOWN_LINKS).itertuples()
    ]
    header = ["cause", "", "effect", "lags", "sign", "strength", *["fits that agree", ""] * voted]
    title = counted(len(links), "link") + " between different series"
    title += f", of which these {len(rows)} are the strongest" * (len(rows) < len(links))
    remarks = ["--: the data fit both directions equally well."] * any("--" in r[1] for r in rows)
    own = [result.names[j] for j in np.flatnonzero(np.einsum("pjj->pj", result.graph.A).any(0))]
    if own:
        every = len(own) == len(result.names)
        remarks.append(f"Own past matters for {'every series' if every else listed(own, 5)}.")
    return Table(title, header, f"<<<<<>{'><' * voted}", rows, [*map(printable, remarks), chosen])
