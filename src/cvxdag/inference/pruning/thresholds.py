"""How much evidence an edge needs to be reported.

Evidence is the likelihood-ratio statistic, about t², so the rule follows the standard errors and
has no unit. Instantaneous and lagged edges each get their own threshold.
"""

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats

# The lenient threshold never goes below the usual 5% test.
LOWEST_THRESHOLD = 3.84
_PORTMANTEAU_LEVEL = 0.05


def strict_threshold(present: int, possible: float, T: float) -> float:
    """Return ``log T + 2·log((m − k)/k)``, for k of m possible edges.

    That is the extended BIC, with the prior odds of an edge taken from the graph itself.
    """
    return float(np.log(T) + 2 * np.log(max(possible / max(present, 1) - 1, 1)))


def is_white_noise(gram: Floats, N: int, T: float) -> bool:
    """Tell whether N series pass Box and Pierce's portmanteau test, over all pairs and lags.

    With few rows for each regressor, a fit inflates its statistics into a crowd of near misses.
    Plain correlations, from the Gram matrix (D, D), owe nothing to a fit.
    """
    inverse = 1 / np.maximum(np.diag(gram), 1e-300)
    squares = sum(gram[j, j + 1 :] ** 2 @ inverse[j + 1 :] * inverse[j] for j in range(N))
    pairs = N * len(gram) - N * (N + 1) / 2
    return bool(special.chdtrc(pairs, T * squares) > _PORTMANTEAU_LEVEL)


def lenient_threshold(statistics: Floats, possible: float, T: float, signed: bool) -> float:
    """Return a lower threshold if many more edges fall just short than chance explains, or inf.

    That happens in short series, where the strict threshold drops mostly true edges. Levels from
    `LOWEST_THRESHOLD` to the strict threshold are compared by the number of edges that they keep,
    less a charge for the false ones. Benjamini–Hochberg is no substitute: it admits its share of
    false edges in long series too, where the strict threshold misses almost nothing.
    """
    levels = np.arange(LOWEST_THRESHOLD, strict_threshold(len(statistics), possible, T) + 0.5, 0.5)
    if len(levels) < 2:
        return np.inf
    ranked = np.sort(statistics)
    kept = len(ranked) - np.searchsorted(ranked, levels)
    # A signed edge has two tails. A third allows for the search choosing the stronger direction.
    tails = 3 if signed else 1
    expected_false = np.maximum(possible - kept, 0) * tails * special.ndtr(-np.sqrt(levels))
    # The charge is 1.5 for each expected false edge, plus two standard deviations of their number.
    merit = kept - 1.5 * expected_false - 2 * np.sqrt(expected_false)
    # Weak true edges lie on both sides of the strict threshold, and false ones only below it. So a
    # level may add at most twice as many edges as lie within the same distance in |t| above it.
    reflected = (2 * np.sqrt(levels[-1]) - np.sqrt(levels)) ** 2
    just_above = np.searchsorted(ranked, reflected) - np.searchsorted(ranked, levels[-1])
    merit[kept - kept[-1] > 2 * just_above] = -np.inf
    # The best level must beat the strict threshold by more than three edges.
    return float(levels[merit.argmax()]) if merit.max() > merit[-1] + 3 else np.inf
