"""The report's sentences: what the data were, what was assumed, and what is in doubt."""

from collections.abc import Iterator

import numpy as np

from cvxdag.backends.base import ROUNDING
from cvxdag.core.lazy import pd
from cvxdag.core.text import counted, listed, printable
from cvxdag.diagnostics.goodness_of_fit import SeriesChecks
from cvxdag.results.draws import Bootstrap
from cvxdag.results.result import Result

# An edge is in doubt below this share of bootstrap draws, or this margin in log-likelihood.
_MIN_FREQUENCY, _MIN_MARGIN = 0.7, 2.0
_SHOWN = 5
_SIGNS = {
    False: "No effect is negative.",
    True: "Effects may have either sign.",
    "lags": "Lagged effects may have either sign, and instantaneous ones are not negative.",
    "auto": "An effect is negative only where the data clearly show it.",
}
_UNITS = [("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)]


def title(result: Result) -> str:
    """Name the files that were read, if there were any."""
    files = result._metadata.source.files
    return ", ".join(files[:3]) + f" and {len(files) - 3:,} more" * (len(files) > 3)


def source(result: Result) -> str:
    """Describe the data in a line: the series, the time steps and the lags."""
    text = f"{len(result.names):,} series, {counted(result.rows, 'time step')}"
    if calendar := result._metadata.source.calendar:
        unit, seconds = next((pair for pair in _UNITS if calendar.step >= pair[1]), _UNITS[-1])
        count, last = f"{calendar.step / seconds:.3g}", calendar.last[-1]
        until = last[:10] if unit == "days" else last[:19].replace("T", " ")
        text += f" of {count} {unit[:-1] if count == '1' else unit}, ending {until}"
        text += " UTC" * bool(calendar.zone)
    return f"{text}, fitted with {counted(result.lags, 'lag')}"


def assumptions(result: Result) -> Iterator[str]:
    """Yield what must be true for the graph to be the causal one."""
    settings, linear = result.settings, result._metadata.link == "identity"
    yield (
        f"Effects are linear{'' if linear else ' on the scale of the score'}, stay the same "
        "throughout, and "
        + (f"take at most {counted(result.lags, 'step')}." if result.lags else "take no time.")
    )
    if result.graph._recordings:
        yield "All recordings have the same edges, each with weights, levels and noise of its own."
    yield "Nothing feeds back within one step."
    if hidden := settings.get("hidden"):
        fitted = counted(int(hidden), "fitted hidden cause")
        yield f"Besides {fitted}, nothing outside the data moves two of the series."
    else:
        yield "Nothing outside the data moves two of the series."
    if settings.get("signed") in _SIGNS:
        yield _SIGNS[settings["signed"]]
    if result.graph.undecided is not None:
        yield "Each series has noise of its own size."
    elif "score" in settings:
        yield "The noise is about equally large in all series. That orients instantaneous links."
    if result._metadata.standardize:
        yield "Each series is measured in its standard deviations, and so are the weights."


def doubts(
    result: Result, edges: "pd.DataFrame", sample: Bootstrap | None, checks: SeriesChecks | None
) -> Iterator[str]:
    """Yield the reasons for care that are not among the result's warnings."""
    stopped = None if result.stopped == ROUNDING else result.stopped
    if stopped and not any(stopped in text for text in result.warnings):
        yield f"The search was cut short: {printable(stopped)}."
    if "undecided" in edges:
        yield _listing(edges[edges["undecided"]], "Edges whose reverse fits equally well")
    if sample is not None:
        draws = counted(sample.draws, "bootstrap draw")
        rare = edges[edges["frequency"] < _MIN_FREQUENCY].sort_values("frequency")
        yield _listing(rare, f"Edges in under {_MIN_FREQUENCY:.0%} of the {draws}")
        often = sample.edges(min_frequency=0.5)
        absent = often[often["weight"] == 0]
        yield _listing(absent, "Edges that most draws have, and the graph lacks")
    if "log_likelihood" in edges:
        without = (edges["log_likelihood"] < _MIN_MARGIN) & ~edges["at_least"]
        reverse = (edges["reversed_log_likelihood"] < _MIN_MARGIN) & ~edges["reversed_at_least"]
        words = f"Edges whose loss or reversal costs under {_MIN_MARGIN:g} in log-likelihood"
        yield _listing(edges[without | reverse].sort_values("log_likelihood"), words)
    for fault, marked in checks.faults.items() if checks else ():
        if names := [result.names[j] for j in np.flatnonzero(marked)]:
            yield printable(f"Residuals with {fault}: {listed(names, _SHOWN)}.")


def _listing(edges: "pd.DataFrame", words: str) -> str:
    """Return `words` followed by the first few edges, or an empty text if there are none."""
    named = [
        f"{edge.cause} → {edge.effect}{f' at lag {edge.lag}' * bool(edge.lag)}"
        for edge in edges.head(_SHOWN).itertuples()
    ]
    rest = f"; and {len(edges) - _SHOWN:,} more" * (len(edges) > _SHOWN)
    return printable(f"{words}: {'; '.join(named)}{rest}.") if named else ""
