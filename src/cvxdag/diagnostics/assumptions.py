"""The checks of `learn` for data that call for another of its options."""

import numpy as np

from cvxdag.backends.run import Run
from cvxdag.core.findings import Finding, Option
from cvxdag.core.sparse import nonzeros
from cvxdag.core.text import counted
from cvxdag.data import Design
from cvxdag.data.blocks import History
from cvxdag.data.preprocessing import patterns
from cvxdag.diagnostics.collinearity import reversible_edges
from cvxdag.diagnostics.recordings import disagreeing_recordings
from cvxdag.diagnostics.residuals import (
    FEW_WINDOWS,
    MANY_WINDOWS,
    Residuals,
    causes_of,
    critical_z,
    first_rows,
)
from cvxdag.diagnostics.white_noise import changing_variance
from cvxdag.graph.graph import Graph
from cvxdag.inference.hidden import CLEAR_GAIN, Statement, fit_factors, most_factors
from cvxdag.inference.pruning.orientation import direction_evidence, is_gaussian
from cvxdag.model.formulation import Formulation

# With fewer windows, only the test of autocorrelation is reliable.
MIN_NOISE_WINDOWS = 50
_PATTERN_CELLS = 500_000
_LEVEL_SHARE = 0.05
_MOST_SERIES = 60
_MIN_NOISE_RATIO = 1.5
# The evidence against an edge's direction must be this many standard errors.
_MIN_EVIDENCE = 4.0
_EXAMINED_EDGES = 8


@np.errstate(all="ignore")
def broken_assumptions(
    problem: Formulation, graph: Graph, raised: set[str], quadratic: Statement | None, run: Run
) -> list[Finding]:
    """Return what the fit has left out. A fault that would explain the later ones is named alone.

    `raised` holds the codes of the fit's earlier warnings. `quadratic` states the problem on
    another design, and is None unless the score is least squares or unit-free.
    """
    design, own_lags = problem.design, np.count_nonzero(graph.A.diagonal(axis1=1, axis2=2))
    if design._panel:
        return []
    if disagreeing := disagreeing_recordings(design, graph):
        return [disagreeing]
    if not (graph.W.any() or np.count_nonzero(graph.A) > own_lags) or "collinear" in raised:
        return []
    if not design.has_hidden and (shared := _shared_patterns(design)):
        return shared
    if design.T < MIN_NOISE_WINDOWS or raised & {"trend", "unstable", "outlier", "missing code"}:
        return []
    if (residuals := Residuals.of(design, graph, FEW_WINDOWS)) is None:
        return []
    found = []
    if quadratic and design.errors != "robust":
        counts = bool(problem.graph_form and problem.graph_form.prices.any())
        found.append(changing_variance(design, graph, residuals, counts=counts))
    if not problem.fits_scale and "scales" not in raised:
        found.append(_doubtful_directions(problem, graph, residuals))
    if quadratic and not (any(found) or raised or design.has_hidden or run.stopped):
        found.append(_hidden_cause(problem, graph, quadratic, run))
    return [finding for finding in found if finding]


def _shared_patterns(design: Design) -> list[Finding]:
    """Look for levels, cycles and shifts in the two leading principal components."""
    head, rows = design.remembered(first_rows), min(MANY_WINDOWS, _PATTERN_CELLS // design.N)
    components = patterns.principal_components(History(head.values[:rows], head.steps[:rows]), 2)
    harm = "which makes series look related even when they are not. Use "
    if (share := patterns.level_share(components)) > _LEVEL_SHARE:
        text = f"the recordings differ in level ({share:.0%} of the shared variance), {harm}"
        return [Finding.of("levels", (), text, Option(levels=True))]
    found = []
    if cycle := patterns.strongest_cycle(components):
        text = f"the series follow a cycle of about {cycle.period:.4g} steps, {harm}"
        whole = isinstance(cycle.period, int)
        found.append(Finding.of("season", (), text, Option(season=cycle.period if whole else True)))
    if steps := patterns.shift_steps(components):
        text = f"the series shift in level at step {', '.join(map(str, steps))}, {harm}"
        found.append(Finding.of("shift", (), text, Option(shifts=True)))
    return found


def _hidden_cause(problem: Formulation, graph: Graph, state: Statement, run: Run) -> Finding | None:
    """Try one hidden cause if the graph has a hub, as a series that is a proxy for one would be."""
    N, design, effects = problem.N, problem.design, np.count_nonzero(graph.W, axis=1)
    has_hub = effects.max() >= max(N / 3, 3) and effects.sum() > 1.5 * N
    # A proxy for a hidden cause has a larger residual. So under equal noise, go on only if the
    # largest residual variance is four standard errors above the median.
    excess = (graph.noise.max() / np.median(graph.noise)) ** 2 - 1
    suspect = has_hub and (problem.fits_scale or excess > 4 * np.sqrt(2 / design.T))
    if not (suspect and N <= _MOST_SERIES and most_factors(N) and not problem.inseparable):
        return None
    without, one = (fit_factors(design, k, "noise", state, run) for k in (0, 1))
    # In short data a factor also lowers the BIC by absorbing the graph's errors. So the gain must
    # exceed twice the factor's own price of N log T.
    if one.bic > without.bic - CLEAR_GAIN - 2 * N * np.log(design.T):
        return None
    text = (
        f"a hidden common cause fits better (BIC lower by {without.bic - one.bic:,.0f}), and "
        f"leaves {counted(int(np.count_nonzero(one.graph.W)), 'instantaneous edge')} of "
        f"{effects.sum():,}. Use "
    )
    return Finding.of("hidden cause", (), text, Option(hidden=1))


def _doubtful_directions(
    problem: Formulation, graph: Graph, residuals: Residuals
) -> Finding | None:
    """Warn of unequal noise, or else of edges that non-Gaussian noise shows to be reversed."""
    names = problem.names
    reversible = (graph.W != 0) & reversible_edges(problem)
    if not reversible.any():
        return None
    remedy = Option(score="unit-free")
    if unequal := _unequal_noise(residuals):
        largest, smallest, ratio = names[unequal[0]], names[unequal[1]], unequal[2]
        text = (
            f"unequal noise: that of {largest!r} is {ratio:.1f} times that of {smallest!r}. This "
            "score takes them to be equal, and so may point edges the wrong way. Use "
        )
        return Finding.of("unequal noise", (largest, smallest), text, remedy)
    wrong = [(names[i], names[j]) for i, j in _reversed_edges(graph, residuals) if reversible[i, j]]
    if not wrong:
        return None
    shown = ", ".join(f"{cause!r} -> {effect!r}" for cause, effect in wrong)
    text = f"the shape of the noise speaks against the direction of {shown}. Use "
    return Finding.of("direction", dict.fromkeys(sum(wrong, ())), text, remedy)


def _unequal_noise(residuals: Residuals) -> tuple[int, int, float] | None:
    """Return the series with the most and the least noise, and the ratio, if they clearly differ.

    Noise is the mean absolute residual. The confidence intervals of its logarithm must not overlap.
    """
    n, (N, D) = len(residuals.values), residuals.B.shape
    freedom = np.maximum(n - np.diff(residuals.B.indptr), 1)
    mean = np.maximum(np.abs(residuals.values).mean(axis=0), 1e-300)
    variation = np.sqrt(np.maximum((residuals.std / mean) ** 2 - 1, 0))
    # A heavy-tailed series that drew no large value has too low a variation: the median is a floor.
    error = np.maximum(variation, np.median(variation)) / np.sqrt(freedom)
    margin = critical_z(N**2) * error / np.sqrt(2)
    # Each cause that was selected from D candidates may have lowered the residual by chance.
    overfit = (n - freedom) * np.log(D) / n
    lower, upper = np.log(mean) - margin, np.log(mean) + margin + overfit
    largest, smallest = int(lower.argmax()), int(upper.argmin())
    ratio = float(mean[largest] / mean[smallest])
    clear = lower[largest] > upper[smallest] and ratio > _MIN_NOISE_RATIO
    return (largest, smallest, ratio) if clear else None


def _reversed_edges(graph: Graph, residuals: Residuals) -> list[tuple[int, int]]:
    """Return those of the strongest instantaneous edges that non-Gaussian noise opposes.

    Even a good fit may reverse a few edges, so none is returned unless a quarter are opposed.
    """
    std, (causes, effects) = residuals.std + 1e-300, nonzeros(graph.W)
    size = np.abs(graph.W[causes, effects]) * std[causes] / std[effects]
    examined, found = np.argsort(-size, kind="stable")[:_EXAMINED_EDGES], []
    for i, j in zip(causes[examined], effects[examined], strict=True):
        if is_gaussian(residuals.values.T[[i, j]] / std[[i, j], None]):
            continue
        of_effect = causes_of(residuals.B, j)
        given = np.union1d(causes_of(residuals.B, i), of_effect[of_effect >= len(std)])
        rows = residuals.regressors(np.concatenate([[i, j], given]))
        if direction_evidence(rows, 0, 1, list(range(2, 2 + len(given)))) < -_MIN_EVIDENCE:
            found.append((int(i), int(j)))
    return found if 4 * len(found) >= len(examined) else []
