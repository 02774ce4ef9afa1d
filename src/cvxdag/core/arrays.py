"""Names for the array types in signatures."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def grouped_sums(groups: Ints, values: Floats, count: int) -> Floats:
    """Return the sum of the values in each of `count` groups, given the group of each value."""
    return np.bincount(groups, values, count).astype(np.float64, copy=False)
