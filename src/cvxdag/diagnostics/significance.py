"""When a correlation counts as evidence. Each bound has Bonferroni's correction for its tests."""

import numpy as np
from scipy import special

# The probability that one check raises a false alarm on data that meet its assumptions.
LEVEL = 1e-4
# Dependence between residuals is ignored below this correlation, however significant it is.
MIN_CORRELATION = 0.1


def critical_z(tests: int, level: float = LEVEL) -> float:
    """Return the value that the largest of some standard normals exceeds at `level`."""
    return float(-special.ndtri(level / max(tests, 1)))


def critical_correlation(rows: float, tests: int, level: float = LEVEL) -> float:
    """Return a bound that the largest of some chance correlations exceeds at most at `level`."""
    return float(np.sqrt(-np.expm1(-2 * np.log(tests / level) / max(rows - 2, 1))))
