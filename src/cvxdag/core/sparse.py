"""Coefficients that are mostly zero: as a sparse table with one target in each row, or dense."""

import mmap
from typing import TypeAlias

import numpy as np
from scipy import sparse

from cvxdag.core.arrays import Floats, Ints, Mask

Sparse: TypeAlias = sparse.csr_array

# From this many entries on, a matrix is worth the slower memory of `zeros`.
_LARGE = 2**25


def zeros(shape: tuple[int, int]) -> Floats:
    """Return zeros, of which a large matrix takes memory only for the pages that are written.

    NumPy asks for pages of 2 MB, and nearly all of those would hold some nonzero entry.
    """
    if shape[0] * shape[1] < _LARGE:
        return np.zeros(shape)
    memory = mmap.mmap(-1, 8 * shape[0] * shape[1], access=mmap.ACCESS_COPY)
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.ndarray(shape, np.float64, memory)


def nonzeros(B: Floats | Mask) -> tuple[Ints, Ints]:
    """Return the rows and the columns of the nonzero entries, far sooner than `np.nonzero`."""
    return np.divmod(np.flatnonzero(B if B.dtype == bool else B != 0), B.shape[1])


def table(targets: Ints, regressors: Ints, values: np.ndarray, shape: tuple[int, int]) -> Sparse:
    """Return the table (N, D) of some entries, whose `targets` are in rising order."""
    starts = np.searchsorted(targets, np.arange(shape[0] + 1))
    return Sparse((values, regressors, starts), shape=shape)


def table_of(B: Floats | Mask, support: Mask | None = None) -> Sparse:
    """Return the table of B (N, D). With a `support` it holds just those, zero or not."""
    targets, regressors = nonzeros(B if support is None else support)
    return table(targets, regressors, B[targets, regressors], (len(B), B.shape[1]))


def parts_of(B: Sparse) -> tuple[Ints, Ints, Floats]:
    """Return where each target's entries start, their regressors and their values, for kernels."""
    return B.indptr.astype(np.int64), B.indices.astype(np.int64), B.data


def targets_of(B: Sparse) -> Ints:
    """Return the row of each entry that a table holds."""
    return np.repeat(np.arange(B.shape[0]), B.indptr[1:] - B.indptr[:-1])


def selected(B: Sparse, kept: Mask) -> Sparse:
    """Return the table with only some of the entries that it holds."""
    return table(targets_of(B)[kept], B.indices[kept], B.data[kept], B.shape)


def dense(B: Sparse, values: Floats | None = None) -> Floats:
    """Return the matrix (N, D) of a table, or of other `values` for its entries."""
    matrix = zeros(B.shape)
    matrix[targets_of(B), B.indices] = B.data if values is None else values
    return matrix
