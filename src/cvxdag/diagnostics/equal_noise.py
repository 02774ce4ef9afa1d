"""Checks of the assumption by which least squares orients edges: equal noise in all series."""

import numpy as np

from cvxdag.core.dag import lag_zero
from cvxdag.core.findings import Finding, Option
from cvxdag.core.sparse import nonzeros
from cvxdag.diagnostics.residuals import Residuals, causes_of
from cvxdag.diagnostics.significance import critical_z
from cvxdag.graph.graph import Graph
from cvxdag.inference.pruning.orientation import direction_evidence, is_gaussian
from cvxdag.model.formulation import Formulation

_MIN_RATIO = 1.5
# The evidence against an edge's direction must be this many standard errors.
_MIN_EVIDENCE = 4.0
_EXAMINED_EDGES = 8


def doubtful_directions(problem: Formulation, graph: Graph, residuals: Residuals) -> Finding | None:
    """Warn of unequal noise, or else of edges that non-Gaussian noise shows to be reversed."""
    N, names = problem.N, problem.names
    allowed = np.broadcast_to((problem.lower < 0) | (problem.upper > 0), (N, problem.design.D))
    reversible = (graph.W != 0) & lag_zero(allowed).T & ~lag_zero(problem.required_entries)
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
    clear = lower[largest] > upper[smallest] and ratio > _MIN_RATIO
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
