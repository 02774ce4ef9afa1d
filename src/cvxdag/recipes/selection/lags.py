"""Choosing the number of lags: one sparse fit for each, all on the same windows."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxdag.backends.run import Run
from cvxdag.data import Dataset, Design
from cvxdag.data.blocks import overlapping, window_ends
from cvxdag.errors import FormulationError
from cvxdag.inference.low_effort_fit import low_effort_fit, pruned_graph
from cvxdag.recipes.selection.criteria import Family, extended_bic, first_best
from cvxdag.recipes.workers import parallel_map

_USUAL = 8
_MOST_REGRESSORS = 4000


@dataclass(frozen=True)
class LagScore:
    """The extended BIC of the best graph found with this many lags."""

    lags: int
    score: float


def usual_reach(dataset: Dataset) -> int:
    """Return the most lags worth trying: they keep half of the windows, and ten for each lag."""
    most = min(_USUAL, _MOST_REGRESSORS // len(dataset.names) - 1)
    piece = next(overlapping(dataset.blocks, _USUAL), None)
    if piece is not None:
        plenty = window_ends(piece, 0).sum() / 2
        for lags in range(most, 1, -1):
            if window_ends(piece, lags).sum() >= max(plenty, 10 * lags):
                return lags
    return 1


def lag_scores(family: Family, design: Design, run: Run, n_jobs: int | None) -> list[LagScore]:
    """Score 0 to `design.P` lags, but for the numbers that the constraints rule out."""
    plain = family.at(0.0, 0.0)
    plain.problem(design)
    least = design.P
    with suppress(FormulationError):
        while least:
            plain.problem(design.truncated(least - 1))
            least -= 1
    candidates = range(least, design.P + 1)
    fits = parallel_map(partial(_fit, family, design), candidates, "lags", run, n_jobs)
    # A graph that leaves its last lags empty counts for the shorter model too, so that luck in
    # the search cannot favour a longer one.
    return [
        LagScore(lags, min([own.score, *(fit.score for fit in fits if fit.lags == lags)]))
        for lags, own in zip(candidates, fits, strict=False)
    ]


def _fit(family: Family, design: Design, lags: int, run: Run) -> LagScore:
    """Score one candidate, under the last lag at which its graph has an edge."""
    problem = family.problem(design.truncated(lags))
    graph = pruned_graph(problem, low_effort_fit(problem, run))
    used = np.flatnonzero(graph.A.any(axis=(1, 2))).max(initial=-1) + 1
    return LagScore(int(used), extended_bic(problem, graph))


def best_lags(scores: list[LagScore]) -> int:
    """Return the fewest lags that reach the lowest score."""
    return scores[first_best([entry.score for entry in scores])].lags
