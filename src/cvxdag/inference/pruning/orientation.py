"""Using non-Gaussian noise to direct the edges that a Gaussian likelihood leaves undecided.

The two directions of such an edge leave residuals of the same total log-variance, but in the wrong
one they are mixtures, and so closer to Gaussian. The measure is the difference in entropy of
Hyvärinen and Smith (JMLR 2013), and a jackknife over blocks of rows gives its error.
"""

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.dag import lag_zero
from cvxdag.inference.pruning.equivalence import Pattern

_JACKKNIFE_BLOCKS, _FEWEST_ROWS = 20, 100
# The z-score that directs an edge, and the Jarque–Bera statistic that rejects Gaussian noise.
_LEAST_Z, _JARQUE_BERA_LIMIT = 3.0, 14.0


def orient_by_non_gaussianity(rows: Floats, B: Floats, reversible: Mask) -> tuple[Mask, Mask]:
    """Return an equivalent support (N, D) that follows the evidence, and what stays undecided.

    `rows` (T, D) are centred windows, and `reversible` is as for `undecided_edges`.
    """
    pattern, N = Pattern(B, reversible), len(B)
    scores: dict[tuple[int, int, frozenset[int]], float] = {}

    def evidence(i: int, j: int) -> float:
        if i > j:
            return -evidence(j, i)
        given = frozenset(pattern.known[i] | pattern.known[j])
        if (i, j, given) not in scores:
            scores[i, j, given] = direction_evidence(rows, i, j, sorted(given))
        return scores[i, j, given]

    def unconfounded(i: int, j: int) -> bool:
        # If a common neighbour k may precede i, it is a confounder that the evidence ignores.
        return all(
            evidence(i, k) > 0
            for k in range(N)
            if pattern.undirected(i, k) and pattern.undirected(j, k)
        )

    while len(rows) >= _FEWEST_ROWS:
        both = [edge for i, j in sorted(pattern.unknown) for edge in ((i, j), (j, i))]
        clear = [edge for edge in both if evidence(*edge) > _LEAST_Z and unconfounded(*edge)]
        if not clear:
            break
        pattern.direct(*max(clear, key=lambda edge: evidence(*edge)))
    open_pairs = pattern.undirected_mask()
    while pattern.unknown:
        pattern.direct(*min(pattern.unknown))
    support = np.zeros(B.shape, dtype=bool)
    for j, causes in enumerate(pattern.known):
        support[j, sorted(causes)] = True
    return support, lag_zero(support) & (open_pairs | open_pairs.T)


def direction_evidence(rows: Floats, i: int, j: int, given: list[int]) -> float:
    """Return a z-score for i → j against j → i, with the `given` columns held fixed."""
    pair, others = rows[:, [i, j]], rows[:, given]
    if given:
        others = others / np.maximum(np.abs(others).max(axis=0), 1e-300)
        pair = pair - others @ np.linalg.lstsq(others, pair)[0]
    if not (pair.std(axis=0) > 0).all():
        return 0.0
    residuals = _residuals_both_ways(pair.T)
    if is_gaussian(residuals):
        return 0.0
    block = np.arange(len(pair)) * _JACKKNIFE_BLOCKS // len(pair)
    parts = [
        _negentropy_difference(_residuals_both_ways(pair[block != k].T))
        for k in range(_JACKKNIFE_BLOCKS)
    ]
    return float(
        _negentropy_difference(residuals) / (np.std(parts) * np.sqrt(_JACKKNIFE_BLOCKS - 1) + 1e-12)
    )


def is_gaussian(standard: Floats) -> bool:
    """Tell whether all the standardised rows (k, T) pass the Jarque–Bera test of normality."""
    squares = standard * standard
    skewness, excess = np.mean(squares * standard, axis=1), np.mean(squares**2, axis=1) - 3
    return bool(standard.shape[1] * (skewness**2 / 6 + excess**2 / 24).max() < _JARQUE_BERA_LIMIT)


def _residuals_both_ways(pair: Floats) -> Floats:
    """Return x, y given x, y, and x given y, each standardised, as (4, T)."""
    x, y = (pair - pair.mean(axis=1, keepdims=True)) / (pair.std(axis=1, keepdims=True) + 1e-300)
    rho = float(x @ y) / len(x)
    left = np.sqrt(max(1 - rho**2, 1e-12))
    return np.array([x, (y - rho * x) / left, y, (x - rho * y) / left])


def _negentropy_difference(residuals: Floats) -> float:
    """Return the negentropy of the first two rows less that of the last two.

    The numbers are those of the approximation in Hyvärinen and Smith's paper.
    """
    size = np.abs(residuals)
    peaked = np.mean(size + np.log1p(np.exp(-2 * size)), axis=1) - np.log(2) - 0.37457
    skewed = np.mean(residuals * np.exp(-(residuals**2) / 2), axis=1)
    return float((79.047 * peaked**2 + 7.4129 * skewed**2) @ [1, 1, -1, -1])
