"""Names for the array types in signatures, and two array helpers."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

_SLAB = 2**21


def grouped_sums(groups: Ints, values: Floats, count: int) -> Floats:
    """Return the sum of the values in each of `count` groups, given the group of each value."""
    return np.bincount(groups, values, count).astype(np.float64, copy=False)


def row_chunks(rows: int, width: int) -> list[slice]:
    """Split the rows of a matrix into slices of at most `_SLAB` entries, to limit memory."""
    size = max(_SLAB // width, 1)
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]


def mid_ranks(X: Floats) -> Floats:
    """Return each column's ranks, as shares between 0 and 1. Ties share their mean rank."""
    ranks = np.empty_like(X)
    for j, x in enumerate(X.T):
        _, place, counts = np.unique(x, return_inverse=True, return_counts=True)
        ranks[:, j] = (np.cumsum(counts) - counts / 2)[place] / len(x)
    return ranks
