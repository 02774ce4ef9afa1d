"""How much evidence an edge needs to be reported.

Evidence is the likelihood-ratio statistic, about t², so the rule follows the standard errors and
has no unit. Instantaneous and lagged edges each get their own threshold.
"""

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats

# The lenient threshold never goes below the usual 5% test.
LOWEST = 3.84
_CLEAR_GAIN = 3.0


def strict_threshold(present: int, possible: float, T: int) -> float:
    """Return ``log T + 2·log((m − k)/k)``, for k of m possible edges.

    That is the extended BIC, with the prior odds of an edge taken from the graph itself.
    """
    return float(np.log(T) + 2 * np.log(max(possible / max(present, 1) - 1, 1)))


def lenient_threshold(statistics: Floats, possible: float, T: int, signed: bool) -> float:
    """Return a lower threshold if many more edges fall just short than chance explains, or inf.

    That happens in short series, where the strict threshold drops mostly true edges. A level's
    merit is the number of `statistics` that pass it, less one and a half times the number expected
    by chance, less two of that number's standard deviations. A level may add at most twice as many
    edges as lie within the same distance above the strict threshold.
    """
    levels = np.arange(LOWEST, strict_threshold(len(statistics), possible, T) + 0.5, 0.5)
    if len(levels) < 2:
        return np.inf
    ranked = np.sort(statistics)
    passing = len(ranked) - np.searchsorted(ranked, levels)
    # A signed edge has two tails, and the ordering favours its larger direction besides.
    chance = (
        np.maximum(possible - passing, 0) * (3 if signed else 1) * special.ndtr(-np.sqrt(levels))
    )
    merit = passing - 1.5 * chance - 2 * np.sqrt(chance)
    # The search over orderings inflates chance edges, but not past the strict threshold.
    mirrored = (2 * np.sqrt(levels[-1]) - np.sqrt(levels)) ** 2
    above = np.searchsorted(ranked, mirrored) - np.searchsorted(ranked, levels[-1])
    merit[passing - passing[-1] > 2 * above] = -np.inf
    return float(levels[merit.argmax()]) if merit.max() > merit[-1] + _CLEAR_GAIN else np.inf
