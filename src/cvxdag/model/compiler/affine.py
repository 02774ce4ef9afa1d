"""Affine maps of named vectors, as sparse matrices, with dense factors kept as operators."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.caching import cached_property

# A product is multiplied out only if it stays this small, or within a few times its factors.
_SMALL, _GROWTH = 200_000, 4


@dataclass(eq=False)
class Leaf:
    """A named vector, which is an input of affine maps."""

    name: str
    size: int

    def value(self, values: "Values") -> Floats:
        """Compute the leaf from others. A leaf that is a plain variable has no such rule."""
        raise KeyError(self.name)


Values = Mapping[Leaf, Floats]
Operator = Callable[[Floats], Floats]


@dataclass(eq=False)
class Product(Leaf):
    """``matrix @ X`` if `left`, else ``X @ matrix``, where X is a linear `argument` in C order."""

    argument: "Affine"
    matrix: Any
    left: bool

    def _times(self, matrix: Any, x: Floats) -> Floats:
        if self.left:
            return (matrix @ x.reshape(matrix.shape[1], -1)).ravel()
        return (x.reshape(-1, matrix.shape[0]) @ matrix).ravel()

    def value(self, values: Values) -> Floats:
        return self._times(self.matrix, self.argument.value(values))

    def adjoint(self, y: Floats, into: dict[Leaf, Floats]) -> None:
        """Add to `into` the gradients of ``y · self`` in the leaves of the argument."""
        self.argument.adjoint(self._times(self.matrix.T, y), into)


def selection(columns: Ints, size: int, factors: Floats | None = None) -> sparse.csr_array:
    """Return the matrix whose row r takes the entry ``columns[r]`` of `size`, times a factor."""
    data = np.ones(len(columns)) if factors is None else factors
    return sparse.csr_array((data, columns, np.arange(len(columns) + 1)), (len(columns), size))


@dataclass(frozen=True, eq=False)
class Affine:
    """``constant + Σ matrix @ leaf``."""

    terms: Mapping[Leaf, sparse.csr_array]
    constant: Floats

    @classmethod
    def of(cls, leaf: Leaf, entries: Ints | None = None) -> "Affine":
        """Return some entries of a leaf, or all of them."""
        entries = np.arange(leaf.size) if entries is None else entries.ravel()
        return cls({leaf: selection(entries, leaf.size)}, np.zeros(len(entries)))

    @classmethod
    def stack(
        cls, parts: Sequence["Affine"], moves: Mapping[Leaf, tuple[Leaf, int]] | None = None
    ) -> "Affine":
        """Put maps one below the other. `moves` gives some leaves a place inside another leaf."""
        if len(parts) == 1 and not moves:
            return parts[0]
        blocks: dict[Leaf, list[tuple[Floats, Ints, Ints]]] = {}
        size, moves = 0, moves or {}
        for part in parts:
            for leaf, m in part.terms.items():
                into, first = moves.get(leaf, (leaf, 0))
                rows = np.arange(size, size + len(part)).repeat(m.indptr[1:] - m.indptr[:-1])
                blocks.setdefault(into, []).append((m.data, rows, m.indices + first))
            size += len(part)
        terms = {}
        for leaf, found in blocks.items():
            data, rows, columns = map(np.concatenate, zip(*found, strict=True))
            terms[leaf] = sparse.csr_array((data, (rows, columns)), (size, leaf.size))
        return cls(terms, np.concatenate([part.constant for part in parts]))

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: "Affine") -> "Affine":
        terms = dict(self.terms)
        for leaf, matrix in other.terms.items():
            terms[leaf] = terms[leaf] + matrix if leaf in terms else matrix
        return Affine({k: m for k, m in terms.items() if m.nnz}, self.constant + other.constant)

    def __mul__(self, factors: Floats | float) -> "Affine":
        """Multiply each row by its factor."""
        terms = {}
        for leaf, m in self.terms.items():
            scale = np.repeat(factors, np.diff(m.indptr)) if np.ndim(factors) else factors
            terms[leaf] = sparse.csr_array((m.data * scale, m.indices, m.indptr), m.shape)
            if not np.all(factors):
                terms[leaf] = terms[leaf].copy()
                terms[leaf].eliminate_zeros()
        return Affine({k: m for k, m in terms.items() if m.nnz}, self.constant * factors)

    def __sub__(self, other: "Affine") -> "Affine":
        return self + other * -1.0

    @property
    def counts(self) -> Ints:
        """The number of entries in each row."""
        return sum((np.diff(m.indptr) for m in self.terms.values()), np.zeros(len(self), np.int64))

    def take(self, rows: Ints) -> "Affine":
        """Return some rows, in any order and any number of times."""
        if len(rows) == len(self) and (rows == np.arange(len(rows))).all():
            return self
        # A few rows of a large map must cost no more than those rows, for a user's loop over them.
        terms = {}
        for leaf, m in self.terms.items():
            counts = m.indptr[rows + 1] - m.indptr[rows]
            starts = np.concatenate([[0], counts.cumsum()])
            if starts[-1] > _SMALL + _GROWTH * (m.nnz + len(rows)):
                return self._product(selection(rows, len(self)), True, len(rows))
            if starts[-1]:
                kept = (m.indptr[rows] - starts[:-1]).repeat(counts) + np.arange(starts[-1])
                shape = len(rows), leaf.size
                terms[leaf] = sparse.csr_array((m.data[kept], m.indices[kept], starts), shape)
        return Affine(terms, self.constant[rows])

    def after(self, matrix: sparse.csr_array) -> "Affine":
        """Return ``matrix @ self``."""
        entries = sum(m.nnz for m in self.terms.values())
        work = sum(
            int((m.indptr[matrix.indices + 1] - m.indptr[matrix.indices]).sum())
            for m in self.terms.values()
        )
        if work > _SMALL + _GROWTH * (entries + matrix.nnz):
            return self._product(matrix, True, matrix.shape[0])
        terms = {leaf: matrix @ m for leaf, m in self.terms.items()}
        return Affine({k: m for k, m in terms.items() if m.nnz}, matrix @ self.constant)

    def times(self, matrix: Any, *, left: bool) -> "Affine":
        """Multiply by a constant matrix on one side, with the rows read as a matrix in C order."""
        inner, outer = matrix.shape[::-1] if left else matrix.shape
        others = len(self) // inner
        nonzeros = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
        if nonzeros * others > _SMALL + _GROWTH * (len(self) + outer * others):
            return self._product(matrix, left, outer * others)
        thin, identity = sparse.csr_array(matrix), sparse.eye_array(others)
        whole = sparse.kron(*((thin, identity) if left else (identity, thin.T)), format="coo")
        return self.after(sparse.csr_array(whole))

    def _product(self, matrix: Any, left: bool, size: int) -> "Affine":
        leaf = Product("product", size, Affine(self.terms, 0 * self.constant), matrix, left)
        return Affine(Affine.of(leaf).terms, leaf._times(matrix, self.constant))

    def summed(self, groups: Ints) -> "Affine":
        """Add up the rows that each row of `groups` (k, n) lists."""
        k, n = groups.shape
        ones = np.ones(k * n), groups.ravel(), np.arange(k + 1) * n
        return self.after(sparse.csr_array(ones, (k, len(self))))

    def leaves(self) -> Iterator[Leaf]:
        """Yield the leaves, with those inside a product in its place."""
        for leaf in self.terms:
            yield from leaf.argument.leaves() if isinstance(leaf, Product) else [leaf]

    def picks(self, leaf: Leaf) -> tuple[Ints, Ints, Floats] | None:
        """Return (rows, entries, factors) if each row is at most one entry of this one leaf."""
        if list(self.terms) != [leaf] or (counts := np.diff(self.terms[leaf].indptr)).max() > 1:
            return None
        return np.flatnonzero(counts), self.terms[leaf].indices, self.terms[leaf].data

    def mapped(self, change: Callable[[Floats], Floats]) -> "Affine":
        """Return the linear part, with a function applied to every coefficient of every factor."""

        def changed(m: Any) -> Any:
            if not sparse.issparse(m):
                return change(m)
            m = sparse.csr_array(m)
            return sparse.csr_array((change(m.data), m.indices, m.indptr), m.shape)

        terms = {}
        for leaf, matrix in self.terms.items():
            if isinstance(leaf, Product):
                inner = leaf.argument.mapped(change)
                leaf = Product(leaf.name, leaf.size, inner, changed(leaf.matrix), leaf.left)
            terms[leaf] = changed(matrix)
        return Affine(terms, np.zeros(len(self)))

    @cached_property
    def _operators(self) -> list[tuple[Leaf, Operator, Operator]]:
        return [(leaf, *_forward_and_adjoint(matrix)) for leaf, matrix in self.terms.items()]

    @cached_property
    def _shifts(self) -> bool:
        return bool(self.constant.any()) or not self.terms

    def value(self, values: Values) -> Floats:
        """Return the rows, given the leaves. This may be a leaf's own array."""
        parts = [
            forward(values[leaf] if leaf in values else leaf.value(values))
            for leaf, forward, _ in self._operators
        ]
        return reduce(np.add, [*parts, self.constant] if self._shifts else parts)

    def adjoint(self, y: Floats, into: dict[Leaf, Floats]) -> None:
        """Add to each leaf's entry of `into` the gradient of ``y · self`` in that leaf."""
        for leaf, _, backward in self._operators:
            gradient = backward(y)
            if isinstance(leaf, Product):
                leaf.adjoint(gradient, into)
            else:
                into[leaf] = into[leaf] + gradient if leaf in into else gradient


def _forward_and_adjoint(matrix: sparse.csr_array) -> tuple[Operator, Operator]:
    """Return the products with a matrix and with its transpose. A diagonal one needs no indices."""
    places = np.arange(matrix.shape[1] + 1)
    if np.array_equal(matrix.indptr, places) and np.array_equal(matrix.indices, places[:-1]):
        scale: Operator = np.asarray if (matrix.data == 1).all() else matrix.data.__mul__
        return scale, scale
    return matrix.__matmul__, matrix.T.__matmul__
