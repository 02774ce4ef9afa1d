"""The warnings of `learn` about data that call for another of its options."""

import numpy as np

from cvxdag.backends.run import Run
from cvxdag.core.dag import lag_zero
from cvxdag.core.findings import Finding, Option
from cvxdag.core.text import counted
from cvxdag.data import Design
from cvxdag.data.history import History
from cvxdag.data.preprocessing import patterns
from cvxdag.diagnostics.noise import Noise
from cvxdag.graph.graph import Graph
from cvxdag.inference.hidden import CLEAR_GAIN, fit_factors, most_factors
from cvxdag.model.formulation import Formulation
from cvxdag.recipes.presets import Preset
from cvxdag.results.result import Result

# The checks read this much, so that they cost little beside any fit.
_HEAD_ROWS, _HEAD_CELLS, _WINDOWS = 5000, 500_000, 1000
_LEVEL_SHARE = 0.05
_MOST_SERIES = 60
# Warnings that no other formulation would answer.
_NOT_FOR_DISCOVER = {"cut short", "collinear"}


@np.errstate(all="ignore")
def conditions(recipe: Preset, problem: Formulation, result: Result, run: Run) -> list[Finding]:
    """Return what the fit has left out. A fault that explains the later ones is named alone."""
    design, graph = problem.design, result.graph
    said = {getattr(text, "code", "") for text in result.warnings}
    own = np.count_nonzero(graph.A.diagonal(axis1=1, axis2=2))
    if not (graph.W.any() or np.count_nonzero(graph.A) > own) or "collinear" in said:
        return []
    if not design.has_hidden and (found := _added(design)):
        return found
    noise = Noise.of(design, graph, _WINDOWS)
    if noise is None or said & {"trend", "unstable", "outlier", "missing code"}:
        return []
    found = []
    quadratic = recipe.score in ("least-squares", "unit-free")
    # Calm spells can be long, so a first sign is followed up in more rows.
    suspect = quadratic and design.errors != "robust" and noise.looks_heteroscedastic()
    if suspect and (ratio := (Noise.of(design, graph, _HEAD_ROWS) or noise).understated()):
        found.append(
            Finding.of(
                "changing variance",
                (),
                f"changing variance or heavy tails make standard errors {ratio:.1f} times too "
                "small, so some edges may be chance. Use ",
                Option(errors="robust"),
            )
        )
    if not problem.fits_scale and "scales" not in said:
        found += _directions(problem, graph, noise)
    if quadratic and not (found or said or design.has_hidden or run.stopped):
        found += _hidden(recipe, problem, graph, run)
    return found


def _added(design: Design) -> list[Finding]:
    """Look for levels, cycles and shifts that the series share."""
    rows = min(_HEAD_ROWS, _HEAD_CELLS // design.N)
    head = patterns.probes(History.of(design.dataset.blocks, rows), 2)
    harm = "which makes series look related even when they are not. Use "
    if (share := patterns.level_share(head)) > _LEVEL_SHARE:
        text = f"the recordings differ in level ({share:.0%} of the shared variance), {harm}"
        return [Finding.of("levels", (), text, Option(levels=True))]
    found = []
    if cycle := patterns.strongest_cycle(head):
        text = f"the series follow a cycle of about {cycle.period:.4g} steps, {harm}"
        whole = isinstance(cycle.period, int)
        found.append(Finding.of("season", (), text, Option(season=cycle.period if whole else True)))
    if steps := patterns.shift_steps(head):
        text = f"the series shift in level at step {', '.join(map(str, steps))}, {harm}"
        found.append(Finding.of("shift", (), text, Option(shifts=True)))
    return found


def _directions(problem: Formulation, graph: Graph, noise: Noise) -> list[Finding]:
    """Check what a score of equal noise rests its directions on."""
    N, names = problem.N, problem.names
    free = np.broadcast_to((problem.lower < 0) | (problem.upper > 0), (N, problem.design.D))[:, :N]
    # Row j of the bounds belongs to target j, so [i, j] there is the edge j -> i.
    turnable = (graph.W != 0) & free & ~lag_zero(problem.required_entries)
    if not turnable.any():
        return []
    remedy = Option(score="unit-free")
    if unequal := noise.unequal():
        loud, quiet, ratio = names[unequal[0]], names[unequal[1]], unequal[2]
        text = (
            f"unequal noise: that of {loud!r} is {ratio:.1f} times that of {quiet!r}. This score "
            "takes them to be equal, and so may point edges the wrong way. Use "
        )
        return [Finding.of("unequal noise", (loud, quiet), text, remedy)]
    if wrong := [(names[i], names[j]) for i, j in noise.reversed_edges() if turnable[i, j]]:
        shown = ", ".join(f"{cause!r} -> {effect!r}" for cause, effect in wrong)
        text = f"the shape of the noise speaks against the direction of {shown}. Use "
        return [Finding.of("direction", dict.fromkeys(sum(wrong, ())), text, remedy)]
    return []


def _hidden(recipe: Preset, problem: Formulation, graph: Graph, run: Run) -> list[Finding]:
    """Try a hidden cause where one series seems to drive many others, as its stand-in would."""
    N, design, reach = problem.N, problem.design, np.count_nonzero(graph.W, axis=1)
    tangled = reach.max() >= max(N / 3, 3) and reach.sum() > 1.5 * N
    # Where the noise is taken to be equal, the stand-in also has the cause in its own.
    loudest = (graph.noise.max() / np.median(graph.noise)) ** 2
    tangled &= problem.fits_scale or loudest > 1 + 4 * np.sqrt(2 / design.T)
    if not (tangled and N <= _MOST_SERIES and most_factors(N) and problem.columns is not None):
        return []
    without, one = (fit_factors(design, k, "noise", recipe.problem, run) for k in (0, 1))
    # In few rows a factor also mends the graph's own errors, by up to 1.4 times its price.
    if one.bic > without.bic - CLEAR_GAIN - 2 * N * np.log(design.T):
        return []
    text = (
        f"a hidden common cause fits better (BIC lower by {without.bic - one.bic:,.0f}), and "
        f"leaves {counted(int(np.count_nonzero(one.graph.W)), 'instantaneous edge')} of "
        f"{reach.sum():,}. Use "
    )
    return [Finding.of("hidden cause", (), text, Option(hidden=1))]


def next_step(warnings: tuple[str, ...], lags: int | str) -> dict[str, str]:
    """Return the entry of `Result.settings` that names the one command to try after warnings."""
    if all(getattr(text, "code", "cut short") in _NOT_FOR_DISCOVER for text in warnings):
        return {}
    if lags == "auto" or any(getattr(text, "code", "") == "autocorrelation" for text in warnings):
        return {"next": "cd.discover(data), or cvxdag discover FILE"}
    return {"next": f"cd.discover(data, lags={lags}), or cvxdag discover FILE --lags {lags}"}
