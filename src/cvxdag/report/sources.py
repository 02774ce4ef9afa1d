"""The report's table of the most unusual moments, each with its likely source."""

import numpy as np
from scipy import special

from cvxdag.core.lazy import pd
from cvxdag.core.text import printable
from cvxdag.errors import InputError
from cvxdag.results.caveats import hidden_shocks, undecided_edges_at
from cvxdag.results.result import Result
from cvxdag.results.summary import Table
from cvxdag.results.windows import window_index

_MOMENTS, _MOVED = 5, 3
# Longer data are not read again for this table.
_MOST_CELLS = 20_000_000


def unusual_moments(result: Result) -> Table | None:
    """List the windows with the largest shocks, if the result has rows and linear equations."""
    problem, names = result.problem, [printable(name) for name in result.names]
    if problem is None or result._metadata.link != "identity":
        return None
    if not problem.design.has_rows or problem.T * problem.N > _MOST_CELLS:
        return None
    try:
        dataset, runs = result._runs(None, None, None, "")
    except InputError:
        # A long file is read again, and may be gone by now.
        return None
    shocks = [run.process.residuals(run.rows) for run in runs]
    if result.graph._recordings is None:
        # The fitted noise leaves out hidden causes, and these shocks do not.
        spreads = [np.sqrt(sum((part**2).sum(axis=0) for part in shocks) / problem.T)] * len(runs)
    else:
        spreads = [run.process.noise * run.process.scale for run in runs]
    scores = np.concatenate(
        [e / np.maximum(s, 1e-300) for e, s in zip(shocks, spreads, strict=True)]
    )
    owners = np.repeat(np.arange(len(runs)), [len(part) for part in shocks])
    worst = np.argsort(-np.abs(scores).max(axis=1), kind="stable")[:_MOMENTS]
    index = window_index(dataset, np.concatenate([run.ends for run in runs])[worst])
    rows, sources = [], np.zeros(len(names), dtype=bool)
    for window, when in zip(worst, _times(index), strict=True):
        source, k = int(np.abs(scores[window]).argmax()), owners[window]
        responses = runs[k].process.impulse_responses(result.lags, "unit", [result.names[source]])
        reach = np.abs(responses[:, 0]).max(axis=0) / np.maximum(spreads[k], 1e-300)
        moved = [j for j in np.argsort(-reach, kind="stable") if j != source and reach[j] > 0]
        size = f"{scores[window, source]:+.1f}"
        rows.append([when, names[source], size, ", ".join(names[j] for j in moved[:_MOVED])])
        sources[source] = True
    doubts = [
        *undecided_edges_at(result.graph, sources),
        *hidden_shocks(result, "their shocks count as those of the series that they move"),
    ]
    remarks = [
        "The likely source is the series that its causes explain least. Its shock is in standard "
        "deviations. Among this many, normal noise reaches about "
        f"{-special.ndtri(0.5 / (scores.size + 1)):.1f}.",
        *(printable(f"{text[0].upper()}{text[1:]}.") for text in doubts),
    ]
    header = ["When", "Likely source", "Shock", "Spreads most to"]
    return Table("The most unusual moments", header, "<<><", rows, remarks)


def _times(index: "pd.Index") -> list[str]:
    if index.name == "row":
        return [f"row {row}" for row in index]
    columns = index.to_frame().astype(str).to_numpy()
    return [printable(", ".join(cells)) for cells in columns]
