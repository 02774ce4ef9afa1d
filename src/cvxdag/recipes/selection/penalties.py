"""Choosing λ_w and λ_a on a grid around their defaults, by extended BIC or cross-validation.

One task walks one line of the grid on one set of rows. It starts with a full fit at the default
λ_w and moves outward, each fit starting from its neighbour's ordering and coefficients.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats
from cvxdag.core.dag import lag_zero, topological_order
from cvxdag.data import Design
from cvxdag.errors import InputError
from cvxdag.inference.bic import first_best, floored, graph_bic, residuals
from cvxdag.inference.low_effort_fit import low_effort_fit, pruned_graph
from cvxdag.recipes.presets import Preset
from cvxdag.recipes.workers import parallel_map

# Multiples of the default, in the order of the walk.
_FACTORS = (1.0, 2.0, 4.0, 8.0, 0.5, 0.25)
_FOLDS, _LEAST_BLOCK = 4, 5
_Line = list[tuple[float, float]]


@dataclass(frozen=True)
class PathPoint:
    """A pair of penalties, its score (lower is better), and the edges of its reported graph."""

    lambda_w: float
    lambda_a: float
    score: float
    edges_w: int
    edges_a: int
    chosen: bool = False


@dataclass(frozen=True, eq=False)
class _Fold:
    """Training windows, and later test windows that are centred on the training mean."""

    design: Design
    held_out: Floats | None = None
    # The number of all windows, for which the grid is meant, over the number that this fold fits.
    inflation: float = 1.0


def penalty_path(
    preset: Preset, design: Design, criterion: str, run: Run, n_jobs: int | None
) -> list[PathPoint]:
    """Score the grid, strongest penalties first. It is empty if the run stops before any score."""
    folds = _folds(design) if criterion == "cv" else [_Fold(design)]
    walks = [(fold, line) for line in _lines(preset, design) for fold in folds]
    by_penalties = defaultdict(list)
    for points in parallel_map(partial(_walk, preset), walks, "penalties", run, n_jobs):
        for point in points:
            by_penalties[point.lambda_w, point.lambda_a].append(point)
    path = [
        replace(points[-1], score=sum(point.score for point in points))
        for _, points in sorted(by_penalties.items(), reverse=True)
        if len(points) == len(folds)
    ]
    best = first_best([point.score for point in path]) if path else None
    return [replace(point, chosen=number == best) for number, point in enumerate(path)]


def _lines(preset: Preset, design: Design) -> list[_Line]:
    """Split the grid of (λ_w, λ_a) into lines, along which a fit can start from its neighbour."""
    w, a = preset.strengths(design)
    ws = [w * (f if preset.lambda_w is None else 1) for f in _FACTORS]
    As = [a * (f if preset.lambda_a is None and design.P else 1) for f in _FACTORS]
    if preset.at(w, a).problem(design).columns is None:
        # Without warm starts every point is a full fit, so the two penalties move together.
        return [[pair] for pair in dict.fromkeys(zip(ws, As, strict=True))]
    ws, As = list(dict.fromkeys(ws)), list(dict.fromkeys(As))
    if len(ws) == 1:
        return [[(w, each) for each in As]]
    return [[(each, fixed) for each in ws] for fixed in As]


def _folds(design: Design) -> list[_Fold]:
    """Cut the windows into blocks in time order. Each scores a fit to all the blocks before it."""
    if (needed := (_FOLDS + 1) * _LEAST_BLOCK) > design.T:
        raise InputError(
            f"Cross-validation needs at least {needed} complete windows, and there are "
            f"{design.T}. Use select='ebic'."
        )
    rows, cuts = design.rows(), np.linspace(0, design.T, _FOLDS + 2).astype(int)[1:]
    folds = [
        _Fold(
            design.with_rows(rows[:start]),
            rows[start:stop] - (rows[:start].mean(axis=0) if design.intercept else 0.0),
            design.T / start,
        )
        for start, stop in pairwise(cuts)
        # A series that is constant in the training windows cannot be fitted.
        if np.ptp(rows[:start], axis=0).all()
    ]
    if not folds:
        raise InputError(
            "Cross-validation fits the early rows, and a series is constant in all but the last "
            "fifth. Use select='ebic'."
        )
    return folds


def _walk(preset: Preset, walk: tuple[_Fold, _Line], run: Run) -> list[PathPoint]:
    (fold, line), points = walk, []
    fits: list[Floats] = []
    # A price scales as 1/T, and a lasso penalty as 1/√T.
    inflation = fold.inflation if preset.penalty == "count" else math.sqrt(fold.inflation)
    for factor, (w, a) in zip(_FACTORS, line, strict=False):
        problem = preset.at(
            w * (inflation if preset.lambda_w is None else 1),
            a * (inflation if preset.lambda_a is None else 1),
        ).problem(fold.design)
        # The walk first raises the penalty, and then lowers it from the first fit again.
        start = fits[0 if factor == 0.5 else -1] if fits else None
        order = None if start is None else topological_order(lag_zero(start))
        minimiser = low_effort_fit(problem, run, order, start)[0]
        fits.append(minimiser.coefficients)
        if run.stopped:
            break
        graph = pruned_graph(problem, minimiser)
        if fold.held_out is None:
            score = graph_bic(problem, graph)
        else:
            errors = np.abs(residuals(fold.design, graph, fold.held_out))
            # A robust score is tested by the mean absolute error, which outliers move less.
            sizes = errors.mean(axis=0) ** 2 if problem.reads_residual else (errors**2).mean(axis=0)
            score = len(errors) * float(np.log(floored(sizes, fold.design)).sum())
        edges = int(np.count_nonzero(graph.W)), int(np.count_nonzero(graph.A))
        points.append(PathPoint(w, a, score, *edges))
    return points
