"""Sums of products of lag windows, gathered piece by piece.

With z_t = [x_t, ..., x_{t-P}], block (p, p + k) of the sum of z_t' z_t adds up x_s' x_{s-k} over
the rows s = t - p. Nearly all rows serve at every p, so P + 1 products of size N x N do the work,
and only the rows at the ends of a run are added block by block. Nothing is subtracted, and the
values are first moved close to zero, so neither an outlier nor an offset costs accuracy.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.data.blocks import Block, overlapping_pieces, window_ends


class Moments:
    """Running sums over the complete windows of some rows.

    Attributes
    ----------
    shift : (N,) array
        What was subtracted from each series.
    sums : (P + 1, N) array
    products : (D, D) array
        Only the blocks on and above the diagonal are kept.
    low, high : (N,) array
        The range of each series in the complete windows.
    infinite, missing : (N,) array
        Counts of cells.
    rows, count, dropped : int
        Rows seen, complete windows, and windows lost to missing cells.
    end : Block
        The last P rows.
    notes : list of str
        The notes that came with the blocks.
    """

    def __init__(self, N: int, P: int) -> None:
        self.N, self.P = N, P
        self.shift = np.zeros(N)
        self.sums = np.zeros((P + 1, N))
        self.products = np.zeros((N * (P + 1), N * (P + 1)))
        self.low, self.high = np.full(N, np.inf), np.full(N, -np.inf)
        self.infinite, self.missing = np.zeros(N, np.int64), np.zeros(N, np.int64)
        self.rows = self.count = self.dropped = 0
        self.end = Block.consecutive(np.empty((0, N)))
        self.notes: list[str] = []

    def _collect_notes(self, blocks: Iterable[Block]) -> Iterator[Block]:
        for block in blocks:
            self.notes += [note for note in block.notes if note not in self.notes]
            yield block

    def _block(self, p: int, q: int) -> Floats:
        N = self.N
        return self.products[p * N : (p + 1) * N, q * N : (q + 1) * N]

    # Overflow is left to Design, which can name the columns.
    @np.errstate(all="ignore")
    def add(self, blocks: Iterable[Block]) -> "Moments":
        """Count the rows of `blocks`, and add the windows that lie within them."""
        seen = 0
        for piece in overlapping_pieces(self._collect_notes(blocks), self.P):
            fresh = piece.values[seen:]
            self.rows += len(fresh)
            if not np.isfinite(fresh).all():
                self.infinite += np.isinf(fresh).sum(axis=0)
                self.missing += np.isnan(fresh).sum(axis=0)
            self.add_windows(piece)
            self.end = piece.last(self.P)
            seen = len(self.end)
        return self

    @np.errstate(all="ignore")
    def add_windows(self, piece: Block) -> None:
        """Add the complete windows of one piece."""
        P, n = self.P, len(piece)
        ends = window_ends(piece, P)
        count = int(ends.sum())
        self.dropped += int(window_ends(piece, P, complete=False).sum()) - count
        if not count:
            return
        used_at_lag = np.zeros((P + 1, n), dtype=bool)
        for p in range(P + 1):
            used_at_lag[p, : n - p] = ends[p:]
        used = _take_rows(piece.values, np.asarray(used_at_lag.any(axis=0)))
        self.low = np.minimum(self.low, _by_column(np.minimum, used))
        self.high = np.maximum(self.high, _by_column(np.maximum, used))
        if not self.count:
            # The shift is a median, so that one outlier cannot move it away from the other values.
            sample = used[:: max(1, len(used) // 31)]
            self.shift = np.sort(sample, axis=0)[len(sample) // 2].copy()
        self.count += count

        X = piece.values - self.shift
        shared = np.asarray(used_at_lag.all(axis=0))
        edges = [np.flatnonzero(rows & ~shared) for rows in used_at_lag]
        core = _take_rows(X, shared)
        self.sums += _by_column(np.add, core) + np.array([X[rows].sum(axis=0) for rows in edges])
        for k in range(P + 1):
            product = core.T @ (_take_rows(X[: n - k], shared[k:]) if k else core)
            for p, rows in enumerate(edges[: P + 1 - k]):
                block = self._block(p, p + k)
                block += product
                if len(rows):
                    block += X[rows].T @ X[rows - k]

    @np.errstate(all="ignore")
    def merge(self, other: "Moments") -> "Moments":
        """Add the sums of other rows, which may have another shift."""
        if not self.count:
            self.shift = other.shift
        if other.count:
            move = np.tile(other.shift - self.shift, self.P + 1)
            halfway = other.sums.ravel() + other.count * move / 2
            self.products += other.products
            self.products += np.outer(move, halfway)
            self.products += np.outer(halfway, move)
            self.sums += other.sums + other.count * move.reshape(self.sums.shape)
        self.low, self.high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        self.infinite += other.infinite
        self.missing += other.missing
        self.notes += [note for note in other.notes if note not in self.notes]
        self.rows += other.rows
        self.count += other.count
        self.dropped += other.dropped
        return self

    def mean(self) -> Floats:
        """Return the (D,) means of the windows."""
        return (self.shift + self.sums / self.count).ravel()

    def variance(self) -> Floats:
        """Return the (P + 1, N) variances of the windows."""
        squares = self.products.diagonal().reshape(self.sums.shape)
        return squares / self.count - (self.sums / self.count) ** 2

    def into_gram(self, scale: Floats, *, centred: bool) -> Floats:
        """Turn the products into the (D, D) Gram matrix, in place: they are gone afterwards."""
        offset = self.sums / self.count
        mean = self.mean().reshape(offset.shape)
        for p in range(self.P + 1):
            for q in range(p, self.P + 1):
                block = self._block(p, q)
                block /= self.count
                block -= np.outer(offset[p], offset[q])
                if not centred:
                    block += np.outer(mean[p], mean[q])
                if (scale != 1).any():
                    block /= np.outer(scale, scale)
                self._block(q, p)[:] = block.T if q > p else (block + block.T) / 2
        return self.products


def sum_windows(blocks: Iterable[Block], N: int, P: int) -> Moments:
    """Sum the windows of some blocks, with their `moments` method if they have one."""
    return blocks.moments(N, P) if hasattr(blocks, "moments") else Moments(N, P).add(blocks)


def _by_column(operation: np.ufunc, X: Floats) -> Floats:
    """Reduce each column. NumPy is slow across narrow rows, so many are first laid side by side."""
    (n, N), fold = X.shape, 1024 // X.shape[1]
    if not 1 < fold < n or not X.flags.c_contiguous:
        return operation.reduce(X)
    wide = operation.reduce(X[n % fold :].reshape(-1, fold * N)).reshape(fold, N)
    return operation.reduce(np.concatenate([X[: n % fold], wide]))


def _take_rows(X: Floats, rows: Mask) -> Floats:
    """Select rows, without a copy when they are adjacent."""
    index = np.flatnonzero(rows)
    if len(index) and index[-1] - index[0] + 1 == len(index):
        return X[index[0] : index[-1] + 1]
    return X[index]
