"""Choosing the number of lags: one sparse fit for each, all on the same windows."""

from contextlib import suppress
from functools import partial

import numpy as np

from cvxdag.backends.run import Run
from cvxdag.core.dag import by_lag
from cvxdag.core.options import FitOptions
from cvxdag.data import Dataset, Design
from cvxdag.data.blocks import overlapping_pieces, window_ends
from cvxdag.data.panel import MIN_WINDOWS
from cvxdag.errors import FormulationError
from cvxdag.inference.bic import first_best, graph_bic
from cvxdag.inference.low_effort_fit import low_effort_fit, pruned_graph
from cvxdag.recipes.presets import Preset
from cvxdag.recipes.workers import parallel_map

_MOST_LAGS, _MOST_REGRESSORS = 8, 4000


def longest_design(dataset: Dataset, options: FitOptions) -> Design:
    """Return the design with the given lags, or with the most that ``lags="auto"`` will try."""
    lags = options.lags
    if lags == "auto":
        lags = options.max_lags or _default_max_lags(dataset)
        if options.by_recording and not options.max_lags:
            shortest = int(Design(dataset, 0)._recording_sizes().min())
            lags = max(1, min(lags, (shortest - MIN_WINDOWS) // 4))
    design = Design(dataset, lags, intercept=options.intercept, standardize=options.standardize)
    return design._by_recording() if options.by_recording else design


def choose_lags(
    preset: Preset, design: Design, options: FitOptions, run: Run
) -> tuple[Design, dict[int, float]]:
    """Return the design with the fewest lags that reach the lowest BIC, and each number's BIC."""
    if options.lags != "auto":
        return design, {}
    scores = _lag_scores(preset, design, run, options.n_jobs)
    lags = list(scores)[first_best(list(scores.values()))]
    if lags != design.P:
        # Unlike `truncated`, a new design also has the windows that only fewer lags complete.
        design = Design(
            design.dataset, lags, intercept=design.intercept, standardize=design.standardize
        )
    return design, scores


def _default_max_lags(dataset: Dataset) -> int:
    """Return the most lags that keep half of the windows, and ten windows for each lag."""
    most = min(_MOST_LAGS, _MOST_REGRESSORS // len(dataset.names) - 1)
    if (piece := next(overlapping_pieces(dataset.blocks, _MOST_LAGS), None)) is None:
        return 1
    windows = [window_ends(piece, lags).sum() for lags in range(max(most, 0) + 1)]
    enough = [P for P, count in enumerate(windows) if count >= max(windows[0] / 2, 10 * P)]
    return max([1, *enough])


def _lag_scores(preset: Preset, design: Design, run: Run, n_jobs: int | None) -> dict[int, float]:
    """Score 0 to `design.P` lags, except for the numbers that the constraints rule out."""
    unpenalised = preset.at(0.0, 0.0)
    # A constraint that fails even with all the lags is the user's error, and is raised here.
    unpenalised.problem(design)
    least = design.P
    with suppress(FormulationError):
        while least:
            unpenalised.problem(design.truncated(least - 1))
            least -= 1
    if design._panel:
        # The objective is then the criterion, so every number of lags must pay the same prices.
        preset = preset.at(*preset.strengths(design))
    candidates = range(least, design.P + 1)
    fits = parallel_map(partial(_fit, preset, design), candidates, "lags", run, n_jobs)
    # A graph that leaves its last lags empty counts for the shorter model too, so that luck in
    # the search cannot favour a longer one.
    return {
        lags: min([own, *(score for used, score in fits if used == lags)])
        for lags, (_, own) in zip(candidates, fits, strict=False)
    }


def _fit(preset: Preset, design: Design, lags: int, run: Run) -> tuple[int, float]:
    """Fit with this many lags. Return the last lag at which there is an edge, and the BIC."""
    problem = preset.problem(design.truncated(lags))
    point = low_effort_fit(problem, run)[0]
    if design._panel:
        used = np.flatnonzero(by_lag(point.coefficients).any(axis=(1, 2))).max(initial=0)
        return int(used), 2 * design.T * problem.value(point)
    graph = pruned_graph(problem, point)
    used = np.flatnonzero(graph.A.any(axis=(1, 2))).max(initial=-1) + 1
    return int(used), graph_bic(problem, graph)
