"""Choosing the number of lags: one sparse fit for each, all on the same windows."""

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import stack
from cvxdag.core.options import FitOptions
from cvxdag.core.sparse import Sparse, table_of
from cvxdag.data import Dataset, Design
from cvxdag.data.blocks import overlapping_pieces, window_ends
from cvxdag.data.panel import MIN_WINDOWS
from cvxdag.errors import FormulationError
from cvxdag.inference.bic import first_best, graph_bic
from cvxdag.inference.low_effort_fit import low_effort_fit, pruned_graph
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point
from cvxdag.recipes.presets import Preset
from cvxdag.recipes.workers import parallel_map

_MOST_LAGS, _MOST_REGRESSORS = 8, 4000
_MANY_SERIES = 100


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
    """Return the design with the fewest lags that are enough, and each number's BIC."""
    if options.lags != "auto":
        return design, {}
    scores = _lag_scores(preset, design, run, options.n_jobs)
    lags = _enough(scores, design.N)[0]
    if lags != design.P:
        # Unlike `truncated`, a new design also has the windows that only fewer lags complete.
        design = Design(
            design.dataset, lags, intercept=design.intercept, standardize=design.standardize
        )
    return design, scores


def _enough(scores: dict[int, float], N: int) -> list[int]:
    """Return the numbers of lags whose BIC is within log N of the lowest.

    An ordering with a few mistakes lets one more lag gain that little, and more series bring more
    such mistakes.
    """
    highest = min(scores.values()) + math.log(N) + 1e-3
    return [lags for lags, score in scores.items() if score <= highest]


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
    order = None
    if design.N > _MANY_SERIES and preset.penalty == "lasso" and not run.stopped:
        # The order of the series hardly depends on the lags, so one run of the multipliers will do.
        order = low_effort_fit(_problem(preset, design, design.P), run.part(run.remaining / 2))[1]
    fits = parallel_map(partial(_fit, preset, design, order), candidates, "lags", run, n_jobs)
    scores = {lags: fit.score for lags, fit in zip(candidates, fits, strict=False)}
    # Searches differ by luck, often by more than a lag costs. So the best graph is also scored
    # without its last lags, and they must pay for themselves within that one graph.
    lags = list(scores)[first_best(list(scores.values()))]
    best = fits[lags - least]
    for fewer in range(lags - 1, least - 1, -1):
        if best.coefficients[:, design.N * (fewer + 1) :].count_nonzero():
            if run.stopped:
                break
            problem = _problem(preset, design, fewer)
            kept = best.coefficients[:, : problem.design.D].toarray()
            best = _scored(problem, Point(kept, best.offset))
        scores[fewer] = min(scores[fewer], best.score)
        if fewer not in _enough(scores, design.N):
            break
    return scores


class _Fit(NamedTuple):
    """The coefficients (N, D) and the offset of a graph, and its BIC."""

    coefficients: Sparse
    offset: Floats | None
    score: float


def _fit(preset: Preset, design: Design, order: Ints | None, lags: int, run: Run) -> _Fit:
    problem = _problem(preset, design, lags)
    return _scored(problem, low_effort_fit(problem, run, order)[0])


def _problem(preset: Preset, design: Design, lags: int) -> Formulation:
    design = design.truncated(lags)
    w, a = preset.strengths(design)
    if design.N > _MANY_SERIES and preset.penalty == "lasso" and preset.lambda_w is None:
        # Chance edges take most of a large fit's time, and are pruned before it is scored.
        w *= 2
    return preset.at(w, a).problem(design)


def _scored(problem: Formulation, point: Point) -> _Fit:
    if problem.design._panel:
        score = 2 * problem.T * problem.value(point)
        return _Fit(table_of(point.coefficients), point.offset, score)
    graph = pruned_graph(problem, point)
    return _Fit(table_of(stack(graph.W, graph.A)), point.offset, graph_bic(problem, graph))
