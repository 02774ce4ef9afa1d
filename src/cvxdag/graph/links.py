"""Pairs of series, each with all its lags together and a strength that has no unit."""

from dataclasses import dataclass

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.dag import by_lag, series_and_lag, stack
from cvxdag.core.lazy import pd
from cvxdag.graph.graph import Graph
from cvxdag.graph.writers import pair_table


@dataclass(frozen=True, eq=False)
class Votes:
    """What several formulations say of each ordered pair. The arrays are (N, N), [cause, effect].

    Attributes
    ----------
    voters : int
        The number of formulations.
    strength : array
        The pair's strength over all of them, from 0 to 1.
    linked : array
        The share that join the two series, either way.
    directed : array
        The share that have this direction. An undecided edge counts a half.
    curved : mask, optional
        The pairs whose link is clearly not linear. None if there are none.
    """

    voters: int
    strength: Floats
    linked: Floats
    directed: Floats
    curved: Mask | None = None


def partial_r2(gram: Floats, B: Floats) -> Floats:
    """Return the share (N, N) that each cause explains of what its effect's other causes leave.

    All lags of the cause count together. `gram` is (D, D) and the coefficients `B` are (N, D).
    """
    N = len(B)
    shares, spread = np.zeros((N, N)), np.sqrt(np.maximum(np.diag(gram), 1e-300))
    for j in np.flatnonzero(B.any(axis=1)):
        rows = np.flatnonzero(B[j])
        block = gram[np.ix_(rows, rows)] / np.outer(spread[rows], spread[rows])
        inverse = np.linalg.inv(block + 1e-12 * np.eye(len(rows)))
        cross = gram[rows, j] / (spread[rows] * spread[j])
        weights = inverse @ cross
        left = max(1 - weights @ cross, 1e-15)
        # Dropping a cause raises the misfit by wᵀV⁻¹w, with V its own block of the inverse.
        causes = series_and_lag(rows, N)[0]
        parts = weights * np.linalg.solve(inverse * (causes[:, None] == causes), weights)
        rise = np.maximum(np.bincount(causes, parts, N), 0)
        shares[:, j] = rise / (rise + left)
    np.fill_diagonal(shares, 0.0)
    return shares


def strengths(graph: Graph, gram: Floats | None, T: int) -> Floats:
    """Return `partial_r2` of a graph. Without a Gram matrix, its lags are taken as uncorrelated."""
    B, N = stack(graph.W, graph.A), len(graph.W)
    if gram is not None:
        return partial_r2(gram, B)
    errors = np.maximum(stack(graph.W_error, graph.A_error), 1e-100 * np.abs(B) + 1e-300)
    evidence = by_lag(np.nan_to_num(B / errors) ** 2).sum(axis=0) * ~np.eye(N, dtype=bool)
    return evidence / (evidence + T)


def presence(graph: Graph) -> Floats:
    """Return 1 for each ordered pair (N, N) with an edge, or a half each way if it is undecided."""
    found = (graph.W != 0).astype(np.float64)
    if graph.undecided is not None:
        found[graph.undecided | graph.undecided.T] = 0.5
    found[graph.A.any(axis=0)] = 1.0
    np.fill_diagonal(found, 0.0)
    return found


def link_table(graph: Graph, strength: Floats, votes: Votes | None) -> "pd.DataFrame":
    """Return the table of `Result.links`."""
    weights = graph._by_lag()
    reported = weights.any(axis=0) & ~np.eye(len(graph.W), dtype=bool)
    strength = strength if votes is None else votes.strength
    pairs = causes, effects = np.nonzero(reported | (strength > 0))
    paths = weights[:, causes, effects].T
    table = pair_table(graph.names, causes, effects, strength=strength[pairs])
    table["lags"] = pd.Series([tuple(np.flatnonzero(p).tolist()) for p in paths], dtype=object)
    table["sign"] = np.sign(paths.sum(axis=1)).astype(np.int64)
    table["undecided"] = presence(graph)[pairs] == 0.5
    if votes is not None:
        table["reported"] = reported[pairs]
        table["agreement"] = votes.linked[pairs]
        table["direction_agreement"] = votes.directed[pairs]
        table["nonlinear"] = False if votes.curved is None else votes.curved[pairs]
    return table.iloc[np.argsort(-strength[pairs], kind="stable")].reset_index(drop=True)
