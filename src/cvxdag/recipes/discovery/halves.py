"""Edge-count fits of several kinds to random halves of the rows, as in stability selection.

A real link survives in other rows and under another formulation. One that only makes up for a
model's misfit seldom does.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from cvxdag.backends.orderings.single_moves import improve
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints, mid_ranks
from cvxdag.core.dag import topological_order
from cvxdag.data import Design
from cvxdag.diagnostics.assumptions import MIN_NOISE_WINDOWS
from cvxdag.diagnostics.goodness_of_fit import allowed_entries
from cvxdag.errors import FormulationError
from cvxdag.graph.links import partial_r2
from cvxdag.inference.bic import bic_price
from cvxdag.recipes.discovery.splines import spline_strengths
from cvxdag.recipes.presets import Preset
from cvxdag.recipes.workers import parallel_map

# A half is 10 of 20 blocks in time. Each design is split twice, which gives it four halves.
_BLOCKS, _SPLITS = 20, 2
# Larger models would take minutes, and are left to the fits to all rows.
_MOST_SERIES, _MOST_REGRESSORS = 200, 1000
_MOST_CELLS = 2_000_000
_EFFORT = 0.2


class HalfFit(NamedTuple):
    """The strengths (N, N) in one half: of the series, of their ranks, and of lagged splines."""

    linear: Floats
    ranks: Floats
    splines: Floats | None


def fit_halves(
    designs: Sequence[Design], recipe: Preset, run: Run, n_jobs: int | None, *, curves: bool
) -> list[HalfFit]:
    """Fit halves of each design under the recipe's signs and constraints, while time allows.

    The two halves of a split are neighbours in the list. Splines are fitted only for `curves`.
    """
    N, D, T = designs[0].N, designs[0].D, min(design.T for design in designs)
    if run.stopped or T < MIN_NOISE_WINDOWS or N > _MOST_SERIES or D > _MOST_REGRESSORS:
        return []
    generator, halves = np.random.default_rng(run.seed), []
    for design in designs:
        windows = design.rows(_MOST_CELLS // D)
        block = np.arange(len(windows)) * _BLOCKS // len(windows)
        for _ in range(_SPLITS):
            first = generator.permutation(_BLOCKS)[block] % 2 == 0
            for rows in (first, ~first):
                halves.append((design.with_rows(windows[rows]), generator.permutation(N)))
    fits = parallel_map(partial(_fit, recipe, curves), halves, "halves", run, n_jobs)
    whole = fits[: len(fits) // 2 * 2]
    return [fit for fit in whole if fit] if all(whole) else []


def pooled_strength(halves: Sequence[HalfFit]) -> Floats:
    """Average each kind (N, N) over the halves, and return the squared mean of their roots."""
    kinds = [np.mean(kind, axis=0) for kind in zip(*halves, strict=True) if kind[0] is not None]
    return np.mean(np.sqrt(kinds), axis=0) ** 2


def _fit(recipe: Preset, curves: bool, item: tuple[Design, Ints], run: Run) -> HalfFit | None:
    """Fit one half by the BIC, searching from its own random ordering."""
    half, shuffled = item
    windows, price = half.rows(), bic_price(half.T)
    recipe, strengths = replace(recipe, score="unit-free", penalty="count").at(price, price), []
    for design in (half, half.with_rows(special.ndtri(mid_ranks(windows)))):
        try:
            problem = recipe.terms(design)(design)
        except FormulationError:
            return None
        # A user's constraint may have no form beside a count of edges.
        if problem.separable is None:
            return None
        order = shuffled[topological_order(problem.required[np.ix_(shuffled, shuffled)])]
        found = improve(problem.separable, order, None, _EFFORT, run)
        strengths.append(partial_r2(design.gram, found.coefficients))
    splines = spline_strengths(windows, allowed_entries(problem)) if curves and half.P else None
    return HalfFit(strengths[0], strengths[1], splines)
