"""Writing a formulation's compiled terms as one cone program, for all targets at once.

Each step can only lower the least cost: a convex function becomes a variable that is held above
it, and a Gram matrix is replaced by one that no rounding could have put above the true one.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from cvxdag.core.arrays import Floats, Ints
from cvxdag.data import Design
from cvxdag.model.compiler import functions as f
from cvxdag.model.compiler.affine import Affine, Leaf, Product, selection
from cvxdag.model.compiler.forms import Lowered
from cvxdag.model.compiler.leaves import Auxiliary, Leaves, Nonlinear
from cvxdag.model.compiler.pieces import Cost, Epigraph, Linear, Piece
from cvxdag.model.convex.builder import Builder, OtherKind, magnitude, product, repeated, taken
from cvxdag.model.convex.cones import NON_NEGATIVE, ZERO
from cvxdag.model.lasso.problem import ColumnForm, by_target, gram_rounding

# A matrix with more entries than this would make each of many solves take seconds.
MOST_ENTRIES = 3_000_000


def _root(gram: Floats, design: Design) -> Floats:
    """Return R such that ``‖Ru‖²`` is no more than the mean square of the windows times u."""
    lowered = gram - np.diag(design.D * gram_rounding(design.T, design.D) * np.diag(gram))
    root, failed = lapack.dpotrf(lowered)
    if not failed and (np.diag(root) ** 2 > 1e-5 * np.diag(gram)).all():
        return root
    # The rows keep twice the digits that a nearly singular Gram matrix does.
    plain = gram is design.gram and design.has_rows and not design.has_hidden
    if plain and design.T * design.D <= MOST_ENTRIES:
        return np.asarray(np.linalg.qr(design.rows() / np.sqrt(design.T), mode="r"))
    if failed:
        raise OtherKind
    return root


class Translation:
    """A `builder` that starts with the coefficients, then any precisions, then any offsets.

    Attributes
    ----------
    scaled, precision, offset : Affine
        As in `Model`, with the coefficients target by target. They may be constants.
    own : dict
        The terms' own variables.
    """

    def __init__(
        self,
        design: Design,
        leaves: Leaves,
        bounds: tuple[Floats, Floats],
        *,
        fits_scale: bool,
        offset: bool,
    ) -> None:
        self.design, self.leaves, self.fits_scale = design, leaves, fits_scale
        self.builder = builder = Builder()
        N, D, spread = design.N, design.D, np.sqrt(np.maximum(np.diag(design.gram), 1e-300))
        self.scaled = builder.variable(
            np.outer(np.ones(N) if fits_scale else spread[:N], 1 / spread).ravel()
        )
        self.precision = builder.variable(1 / spread[:N]) if fits_scale else Affine({}, np.ones(N))
        self.offset = builder.variable(spread[:N]) if offset else Affine({}, np.zeros(N))
        self.own: dict[Auxiliary, Affine] = {}
        self._known = {leaves.coefficients: self.scaled, leaves.precision: self.precision}
        self._unit = repeated(self.precision, D)
        lower, upper = (np.broadcast_to(bound, (N, D)).ravel() for bound in bounds)
        self._signs = np.where(lower >= 0, 1.0, np.where(upper <= 0, -1.0, 0.0))
        self._bound(self.scaled, lower, upper, self._unit)

    def _bound(self, x: Affine, lower: Floats, upper: Floats, unit: Affine) -> None:
        fixed = lower == upper
        for kind, limits, sign, applies in [
            (ZERO, lower, 1.0, fixed),
            (NON_NEGATIVE, lower, 1.0, np.isfinite(lower) & ~fixed),
            (NON_NEGATIVE, upper, -1.0, np.isfinite(upper) & ~fixed),
        ]:
            if len(at := np.flatnonzero(applies)):
                self.builder.require(kind, (taken(x, at) - taken(unit, at) * limits[at]) * sign)

    def _misfit(self, matrix: Floats) -> Affine:
        """Return, target by target, some rows (n, D) times that target's column of ``I − B``."""
        N, n = self.design.N, len(matrix)
        if matrix.size * N > MOST_ENTRIES:
            raise OtherKind
        explained = product(sparse.kron(sparse.eye_array(N), matrix), self.scaled)
        return repeated(self.precision, n) * matrix[:, :N].T.ravel() - explained

    def _magnitudes(self, entries: Ints) -> Affine:
        """Return the magnitudes of all coefficients, of which only some `entries` are right."""
        signed = np.unique(entries[self._signs[entries] == 0])
        found = self.scaled * self._signs
        if not len(signed):
            return found
        x = taken(self.scaled, signed)
        sizes = self.builder.variable(magnitude(x))
        self.builder.require(NON_NEGATIVE, Affine.stack([sizes - x, sizes + x]))
        return found + product(selection(signed, len(found)).T, sizes)

    def _leaf(self, leaf: Leaf) -> Affine:
        design, builder, N = self.design, self.builder, self.design.N
        if leaf is self.leaves.residual:
            if design.T * design.D * N > MOST_ENTRIES:
                raise OtherKind
            return self._misfit(design.rows()) - repeated(self.offset, design.T)
        if leaf is self.leaves.norms:
            x = self._misfit(_root(design.gram, design))
            rows = np.column_stack([np.arange(len(x)).reshape(N, -1), len(x) + np.arange(N)])
            x = taken(Affine.stack([x, self.offset]), rows.ravel())
            return builder.above(f.Norm2(), x, N) * design.T**0.5
        if isinstance(leaf, Product):
            inner = leaf.matrix.shape[leaf.left]
            identity = sparse.eye_array(len(leaf.argument) // inner)
            if leaf.matrix.size * identity.shape[0] > MOST_ENTRIES:
                raise OtherKind
            factors = (leaf.matrix, identity) if leaf.left else (identity, leaf.matrix.T)
            return self.affine(leaf.argument, sparse.csr_array(sparse.kron(*factors)))
        if isinstance(leaf, Nonlinear):
            # An `Epigraph` among the pieces holds this variable above its function.
            sizes = magnitude(self.affine(leaf.argument)).reshape(leaf.size, -1).max(axis=1)
            squares = isinstance(leaf.function, f.Square | f.PositiveSquare)
            unitless = isinstance(leaf.function, f.Exp | f.Logistic | f.NegativeLog)
            return builder.variable(sizes ** (2 if squares else 0 if unitless else 1))
        if not isinstance(leaf, Auxiliary):
            raise OtherKind
        x = self.own[leaf] = builder.variable(np.ones(leaf.size))
        self._bound(x, leaf.lower, leaf.upper, Affine({}, np.ones(leaf.size)))
        return x

    def affine(self, x: Affine, after: sparse.csr_array | None = None) -> Affine:
        """Return a map of the compiler's leaves, or ``after @`` it, in the builder's variables."""
        total = Affine({}, x.constant)
        for leaf, matrix in x.terms.items():
            if leaf is self.leaves.magnitudes:
                source = self._magnitudes(matrix.indices)
            elif (source := self._known.get(leaf)) is None:  # type: ignore[assignment]
                source = self._known[leaf] = self._leaf(leaf)
            total += self._product(matrix, source)
        return total if after is None else self._product(after, total)

    @staticmethod
    def _product(matrix: sparse.csr_array, x: Affine) -> Affine:
        if x.counts[matrix.indices].sum() > 4 * MOST_ENTRIES:
            raise OtherKind
        return product(matrix, x)

    def add(self, lowered: Lowered) -> None:
        """Add a compiled term, apart from its bounds."""
        self._score(lowered.form)
        self._penalties(lowered.form)
        self.builder.constant += lowered.constant
        for leaf, slope in lowered.linear.items():
            total = Affine({leaf: sparse.csr_array(slope[None])}, np.zeros(1))
            self.builder.add_linear(self.affine(total), np.ones(1))
        for piece in lowered.pieces:
            self._piece(piece)

    def _score(self, form: ColumnForm) -> None:
        if form.gram is None:
            return
        N, builder = self.design.N, self.builder
        weight, root = np.broadcast_to(form.weight, N), _root(form.gram, self.design)
        builder.add_squares(self._misfit(root), np.repeat(weight / 2, len(root)))
        if self.offset.terms:
            best = self.offset * 0.0 if form.shift is None else self._misfit(form.shift[None])
            builder.add_squares(self.offset - best, weight / 2)
        if form.likelihood:
            spread = np.sqrt(np.diag(form.gram)[:N])
            builder.add_cost(f.NegativeLog(), self.precision * spread, weight)

    def _penalties(self, form: ColumnForm) -> None:
        N, D, builder = self.design.N, self.design.D, self.builder
        l1, ridge, pull = (
            np.broadcast_to(by_target(table, D), (N, D)).ravel()
            for table in (form.l1, form.ridge, form.pull)
        )
        builder.add_linear(self._magnitudes(np.flatnonzero(l1)), l1)
        # The square is completed, because under a likelihood all of it is times precision².
        centre = np.divide(pull, ridge, out=np.zeros(N * D), where=ridge > 0)
        rest = form.constant - (pull * centre).reshape(N, D).sum(axis=1) / 2
        if len(at := np.flatnonzero(ridge)):
            builder.add_squares(taken(self.scaled - self._unit * centre, at), ridge[at] / 2)
        if not self.fits_scale:
            builder.add_linear(self.scaled, np.where(ridge > 0, 0.0, -pull))
            builder.constant += float(rest.sum())
        elif pull[ridge == 0].any() or (rest < -1e-14 * np.abs(form.constant)).any():
            raise OtherKind
        else:
            builder.add_squares(self.precision, np.maximum(rest, 0.0))

    def _piece(self, piece: Piece) -> None:
        builder, v = self.builder, self.affine(piece.argument)
        if isinstance(piece, Cost):
            builder.add_cost(piece.function, v, piece.weights)
        elif isinstance(piece, Linear):
            builder.require(ZERO if piece.equality else NON_NEGATIVE, v)
        elif isinstance(piece, Epigraph):
            function, groups, count = piece.function, len(piece.rows), piece.count
            x, limits = (taken(v, at) for at in np.split(np.arange(len(v)), [len(v) - count]))
            weights, rows = piece.weights, piece.rows
            if isinstance(function, f.SumLargest) and function.k == 1 and len(set(rows)) == groups:
                # A limit on a maximum is a limit on each entry, and so it ties no targets.
                each = repeated(taken(limits, rows) * (1 / weights), len(x) // groups)
                sides = [each - x, *([each + x] if function.absolute else [])]
                idle = taken(limits, np.setdiff1d(np.arange(count), rows))
                builder.require(NON_NEGATIVE, Affine.stack([*sides, idle]))
            else:
                totals = product(
                    selection(rows, count, weights).T, builder.above(function, x, groups)
                )
                builder.require(NON_NEGATIVE, limits - totals)
        else:
            raise OtherKind
