"""Writing a CVXPY tree as an affine map of a few leaves, whatever its spelling."""

from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdag.core.arrays import Floats, Ints
from cvxdag.model.compiler import functions as f
from cvxdag.model.compiler.affine import Affine, Leaf, selection
from cvxdag.model.compiler.leaves import (
    Auxiliary,
    Leaves,
    Nonlinear,
    is_shifted,
    merge_leaves,
    stack_merged,
)
from cvxdag.model.compiler.rearranging import Origins, rearranges
from cvxdag.model.compiler.trees import Atom, Evaluator, dense, entry_bounds
from cvxdag.model.terms.variables import Model

_BOUND_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds", "diag", "sparsity"}
# A sum of more parts than this is stacked, since adding them in turn takes quadratic time.
_FEW = 16


class Unrecognised(Exception):
    """The tree holds something, named in the message, that only CVXPY can take."""


def _groups(node: cp.Expression) -> Ints:
    """Return the entries (G, n) of its argument that each entry of a reduction covers."""
    index = np.arange(node.args[0].size).reshape(node.args[0].shape)
    if (axis := getattr(node, "axis", None)) is not None:
        axes = np.atleast_1d(axis).tolist()
        index = np.moveaxis(index, axes, range(-len(axes), 0))
    return index.reshape(node.size, -1)


class Walker:
    """Maps each node to its entries in C order.

    Attributes
    ----------
    on_norms : dict
        For the `id` of each node that is ``(Q @ n²)^power`` for the residual's column norms n:
        the node, Q (its size, N) and the power.
    assumes_no_offset : bool
        Whether the user's own product with the rows was taken for the residual.
    """

    def __init__(self, m: Model, leaves: Leaves, *, offset: bool = False) -> None:
        self.m, self.leaves, self._offset = m, leaves, offset and m.design.intercept
        self._known: dict[int, tuple[cp.Expression, Affine]] = {}
        self._constant, self._origins = Evaluator({}), Origins()
        self.on_norms: dict[int, tuple[cp.Expression, sparse.csr_array, float]] = {}
        self.assumes_no_offset = False

    def __call__(self, node: cp.Expression) -> Affine:
        if id(node) not in self._known:
            self._known[id(node)] = node, self._convert(node)
        return self._known[id(node)][1]

    def _convert(self, node: cp.Expression) -> Affine:
        if node.is_complex():
            raise Unrecognised("a complex number")
        if node.is_constant() or not node.size:
            return Affine({}, self._array(node).ravel())
        if isinstance(node, cp.Variable):
            return self._variable(node)
        if rearranges(node):
            return self._rearranged(node)
        for kind in type(node).__mro__ if isinstance(node, Atom) else ():
            # A subclass can mean something else, as log1p does, or be a newer spelling of a power.
            same = type(node).__name__.removesuffix("Approx") == kind.__name__
            if same and (rule := getattr(self, f"_on_{kind.__name__.lower()}", None)):
                return self._via_norms(node, rule(node, *node.args))
        raise Unrecognised(type(node).__name__)

    def _array(self, node: cp.Expression) -> Floats:
        return dense(self._constant(node)).astype(np.float64)

    def _variable(self, variable: cp.Variable) -> Affine:
        m, leaves, N = self.m, self.leaves, self.m.N
        for block, first in zip(m.blocks, (0, N), strict=False):
            if variable is block:
                rows = first + np.arange(variable.shape[0])
                return Affine.of(leaves.coefficients, rows[:, None] + m.design.D * np.arange(N))
        if variable is m.precision:
            return Affine.of(leaves.precision)
        if variable is m.residual_variable:
            return Affine.of(leaves.residual, np.arange(m.T)[:, None] + m.T * np.arange(N))
        if variable.id not in leaves.auxiliary:
            given = {name for name, value in variable.attributes.items() if value}
            if (others := given - _BOUND_ATTRIBUTES) or variable.parameters():
                raise Unrecognised(f"a variable that is {min(others, default='bounded')}")
            lower, upper = entry_bounds(variable)
            leaves.auxiliary[variable.id] = Auxiliary(
                "variables of its own", variable.size, variable, np.ravel(lower), np.ravel(upper)
            )
        return Affine.of(leaves.auxiliary[variable.id])

    def _rearranged(self, node: cp.Expression) -> Affine:
        (owners, positions), sources = self._origins(node), self._origins.sources
        if (owners == owners[0]).all():
            return self(sources[owners[0]]).take(positions)
        order = np.argsort(owners, kind="stable")
        runs = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
        parts = [self(sources[owners[run[0]]]).take(positions[run]) for run in runs]
        return stack_merged(parts).take(np.argsort(order))

    def broadcast(self, node: cp.Expression, shape: tuple[int, ...]) -> Affine:
        """Return the entries of a node, broadcast to a shape."""
        if node.shape == shape:
            return self(node)
        index = np.broadcast_to(np.arange(node.size).reshape(node.shape), shape)
        return self(node).take(index.ravel())

    def _on_addexpression(self, node: cp.Expression, *parts: cp.Expression) -> Affine:
        terms = [self.broadcast(part, node.shape) for part in parts]
        if len(terms) > _FEW:
            groups = np.arange(len(terms) * node.size).reshape(len(terms), -1).T
            terms = [stack_merged(terms).summed(groups)]
        total = reduce(add, terms)
        own = set(total.leaves()) == {self.leaves.coefficients} and not self._offset
        return self._as_residual(total) if own and node.shape == (self.m.T, self.m.N) else total

    def _as_residual(self, total: Affine) -> Affine:
        """Recognise ``X − Z @ B``, written with the user's own copy of the windows."""
        factors = self.residual_factors(total, np.arange(len(total)).reshape(self.m.T, -1), 0.0)
        if factors is None or not np.allclose(factors, np.sign(factors[0]), rtol=1e-11, atol=0):
            return total
        self.assumes_no_offset = True
        return self(self.m.residual_variable) * float(np.sign(factors[0]))

    def residual_factors(self, x: Affine, cells: Ints, level: Floats | float) -> Floats | None:
        """Return each target's factor, if the `cells` (T, N) of x are multiples of ``X − Z @ B``.

        X and Z are the windows, centred as the design has them, plus a `level` (D,).
        """
        m, rows = self.m, self.m.design.rows() + level
        spread = np.sqrt(np.diag(m.design.gram))
        B = np.random.default_rng(0).normal(size=(m.N, m.design.D)) * spread[: m.N, None] / spread
        found = x.value({self.leaves.coefficients: B.ravel()})[cells]
        residual = rows[:, : m.N] - rows @ B.T
        squares = np.mean(residual**2, axis=0)
        factors = np.mean(found * residual, axis=0) / squares
        alike = np.abs(found - factors * residual) < 1e-11 * np.abs(factors) * np.sqrt(squares)
        return factors if alike.all() else None

    def _on_negexpression(self, node: cp.Expression, x: cp.Expression) -> Affine:
        return self(x) * -1.0

    def _factors(self, constant: cp.Expression, shape: tuple[int, ...]) -> Floats:
        return np.broadcast_to(self._array(constant), shape).ravel()

    def _on_multiply(self, node: cp.Expression, a: cp.Expression, b: cp.Expression) -> Affine:
        constant, x = (a, b) if a.is_constant() else (b, a)
        return self.broadcast(x, node.shape) * self._factors(constant, node.shape)

    def _on_divexpression(self, node: cp.Expression, x: cp.Expression, by: cp.Expression) -> Affine:
        return self.broadcast(x, node.shape) * (1 / self._factors(by, node.shape))

    def _on_mulexpression(self, node: cp.Expression, a: cp.Expression, b: cp.Expression) -> Affine:
        if max(a.ndim, b.ndim) > 2:
            raise Unrecognised("a product of stacks of matrices")
        left = a.is_constant()
        matrix = self._constant(a if left else b)
        if not sparse.issparse(matrix):
            matrix = np.asarray(matrix, dtype=np.float64)
            matrix = matrix if matrix.ndim == 2 else matrix.reshape((1, -1) if left else (-1, 1))
        return self(b if left else a).times(matrix, left=left)

    def _on_sum(self, node: cp.Expression, x: cp.Expression) -> Affine:
        return self(x).summed(_groups(node))

    def _on_trace(self, node: cp.Expression, x: cp.Expression) -> Affine:
        return self(x).summed(np.arange(0, x.size, x.shape[0] + 1)[None])

    def _on_cumsum(self, node: cp.Expression, x: cp.Expression) -> Affine:
        if x.ndim > 2 or node.axis not in (0, 1) or x.shape[node.axis] > 4000:
            raise Unrecognised("this cumsum")
        ones = np.tri(x.shape[node.axis])
        return self(x).times(ones.T if node.axis else ones, left=not node.axis)

    def _leaf(self, function: f.Function, argument: Affine, groups: Ints | None = None) -> Affine:
        count = len(argument) if groups is None else len(groups)
        argument = merge_leaves(argument if groups is None else argument.take(groups.ravel()))
        return Affine.of(Nonlinear("intermediate values", count, function, argument))

    def _piecewise_linear(self, x: Affine, low: float, high: float) -> Affine:
        if x.constant.any() or x.picks(self.leaves.coefficients) is None:
            return self._leaf(f.PiecewiseLinear(low, high), x)
        sizes = Affine({self.leaves.magnitudes: abs(x.terms[self.leaves.coefficients])}, x.constant)
        return sizes * ((high - low) / 2) + x * ((high + low) / 2)

    def _unsigned(self, x: cp.Expression) -> Affine:
        """Return the argument of an even function, without an `abs` around it."""
        return self(x.args[0] if isinstance(x, cp.abs) else x)

    def _magnitudes(self, x: cp.Expression) -> Affine:
        if x.is_nonneg() or x.is_nonpos():
            return self(x) * (1.0 if x.is_nonneg() else -1.0)
        return self._piecewise_linear(self(x), -1.0, 1.0)

    def _on_abs(self, node: cp.Expression, x: cp.Expression) -> Affine:
        return self._magnitudes(x)

    def _on_norm1(self, node: cp.Expression, x: cp.Expression) -> Affine:
        return self._magnitudes(x).summed(_groups(node))

    def _on_maximum(self, node: cp.Expression, *args: cp.Expression, sign: float = 1.0) -> Affine:
        parts = [self.broadcast(argument, node.shape) * sign for argument in args]
        for base in (1, 0) if len(args) == 2 else ():
            if args[base].is_affine() and not (args[0].is_constant() and base):
                excess = self._piecewise_linear(parts[1 - base] - parts[base], 0.0, 1.0)
                return (parts[base] + excess) * sign
        groups = np.arange(len(args) * node.size).reshape(len(args), -1).T
        return self._leaf(f.SumLargest(), Affine.stack(parts), groups) * sign

    def _on_minimum(self, node: cp.Expression, *args: cp.Expression) -> Affine:
        return self._on_maximum(node, *args, sign=-1.0)

    def _on_max(self, node: cp.Expression, x: cp.Expression) -> Affine:
        largest = f.SumLargest(float(getattr(node, "k", 1)), isinstance(x, cp.abs))
        return self._leaf(largest, self._unsigned(x), _groups(node))

    _on_sum_largest = _on_max

    def _on_min(self, node: cp.Expression, x: cp.Expression) -> Affine:
        return self._leaf(f.SumLargest(), self(x) * -1.0, _groups(node)) * -1.0

    def _on_norm_inf(self, node: cp.Expression, x: cp.Expression) -> Affine:
        return self._leaf(f.SumLargest(absolute=True), self._unsigned(x), _groups(node))

    def _squared(self, x: Affine) -> Affine:
        """Return the square of each entry, which undoes a norm and absorbs a positive part."""
        leaf = next(iter((x := merge_leaves(x)).terms), None)
        if isinstance(leaf, Nonlinear) and x.picks(leaf) and not x.constant.any():
            factors = x.mapped(np.square).terms[leaf]
            if leaf.function == f.PiecewiseLinear(0.0, 1.0):
                return self._leaf(f.PositiveSquare(), leaf.argument).after(factors)
            if leaf.function == f.Norm2():
                groups = np.arange(len(leaf.argument)).reshape(leaf.size, -1)
                return self._squared(leaf.argument).summed(groups).after(factors)
        return self._leaf(f.Square(), x)

    def _on_power(self, node: cp.Expression, x: cp.Expression) -> Affine:
        if (power := float(self._constant(node.p))) not in (1, 2):
            raise Unrecognised(f"the power {power:g}")
        return self(x) if power == 1 else self._squared(self._unsigned(x))

    def _on_quad_over_lin(self, node: cp.Expression, x: cp.Expression, by: cp.Expression) -> Affine:
        if not by.is_constant():
            return self._quotient(x, _groups(node), self.broadcast(by, node.shape))
        squares = self._squared(self._unsigned(x))
        return squares.summed(_groups(node)) * (1 / self._array(by).item())

    def _quotient(self, x: cp.Expression, groups: Ints, by: Affine) -> Affine:
        """Return the sum of squares of each group of x, over its row of `by`."""
        above, (G, n) = self._unsigned(x), groups.shape
        if (Q := self._norm_weights(above, groups)) is not None:
            above, groups = self._residual_norms(Q)
        # Over √n, a norm of the residual is of the size of a noise level, the usual divisor.
        scale = 1 if Q is None else n
        groups = np.column_stack([groups, len(above) + np.arange(G)])
        return self._leaf(f.Quotient(), Affine.stack([above * scale**-0.5, by]), groups) * scale

    def _on_quadform(self, node: cp.Expression, x: cp.Expression, P: cp.Expression) -> Affine:
        if not P.is_constant() or x.size > 4000:
            raise Unrecognised("this quad_form")
        values, vectors = np.linalg.eigh(self._array(P))
        squares = self._leaf(f.Square(), self(x).times(vectors, left=False))
        kept = np.maximum(values, 0.0) if node.is_convex() else np.minimum(values, 0.0)
        return (squares * kept).summed(np.arange(x.size)[None])

    def _on_huber(self, node: cp.Expression, x: cp.Expression, *more: cp.Expression) -> Affine:
        if more:
            raise Unrecognised("huber with a scale")
        return self._leaf(f.Huber(float(self._constant(node.M))), self._unsigned(x))

    _on_huberatom = _on_huber

    def _on_exp(self, node: cp.Expression, x: cp.Expression) -> Affine:
        return self._leaf(f.Exp(), self(x))

    def _on_logistic(self, node: cp.Expression, x: cp.Expression) -> Affine:
        return self._leaf(f.Logistic(), self(x))

    def _on_log(self, node: cp.Expression, x: cp.Expression) -> Affine:
        return self._leaf(f.NegativeLog(), self(x)) * -1.0

    def _on_pnorm(self, node: cp.Expression, x: cp.Expression) -> Affine:
        if node.p != 2:
            raise Unrecognised(f"the {float(node.p):g}-norm")
        argument, groups = self._unsigned(x), _groups(node)
        if (Q := self._norm_weights(argument, groups)) is None:
            return self._leaf(f.Norm2(), argument, groups)
        self.on_norms[id(node)] = node, Q, 0.5
        norms, groups = self._residual_norms(Q)
        return norms if groups.shape[1] == 1 else self._leaf(f.Norm2(), norms, groups)

    def _norm_weights(self, x: Affine, groups: Ints) -> sparse.csr_array | None:
        """Return `_column_weights` for some groups, if each covers as many columns as the next."""
        if self.leaves.residual not in x.terms:
            return None
        Q = self._column_weights(x, Affine.of(Leaf("", len(x))).summed(groups))
        return None if Q is None or np.ptp(np.diff(Q.indptr)) or not Q.nnz else Q

    def _residual_norms(self, Q: sparse.csr_array) -> tuple[Affine, Ints]:
        """Return multiples of the residual's norms n, in groups whose squares sum to ``Q @ n²``."""
        norms = Affine({self.leaves.norms: selection(Q.indices, self.m.N, Q.data**0.5)}, 0 * Q.data)
        return norms, np.arange(Q.nnz).reshape(Q.shape[0], -1)

    def _on_normnuc(self, node: cp.Expression, x: cp.Expression) -> Affine:
        return self._leaf(f.Spectral(f.PiecewiseLinear(), x.shape), self(x), _groups(node))

    def _on_sigma_max(self, node: cp.Expression, x: cp.Expression) -> Affine:
        return self._leaf(f.Spectral(f.SumLargest(absolute=True), x.shape), self(x), _groups(node))

    def _column_weights(self, x: Affine, sums: Affine) -> sparse.csr_array | None:
        """Return Q if `sums` of the squares of x are ``Q @ n²``, for the residual's norms n."""
        (m, (S,)), residual = (self.m, sums.terms.values()), self.leaves.residual
        if S.nnz < m.T or x.picks(residual) is None or is_shifted(x, self.leaves, m.design):
            return None
        cells: Any = S @ x.mapped(np.square).terms[residual]
        if cells.nnz % m.T or (np.diff(cells.indptr) % m.T).any():
            return None
        cells = cells.tocsc().tocsr() if cells.shape[0] == 1 else cells.sorted_indices()
        first, weights = cells.indices[:: m.T], cells.data.reshape(-1, m.T)
        whole = not (first % m.T).any() and (cells.indices[m.T - 1 :: m.T] == first + m.T - 1).all()
        if not whole or (np.ptp(weights, axis=1) > 1e-14 * np.abs(weights[:, 0])).any():
            return None
        return sparse.csr_array(
            (weights[:, 0], first // m.T, cells.indptr // m.T), (len(sums), m.N)
        )

    def _via_norms(self, node: cp.Expression, found: Affine) -> Affine:
        """Put the norms of the residual's columns in place of sums of their squared cells."""
        for leaf, S in list(found.terms.items()):
            if not (isinstance(leaf, Nonlinear) and leaf.function == f.Square()):
                continue
            if len(found) >= leaf.size:
                continue
            alone = Affine({leaf: S}, 0 * found.constant)
            if (Q := self._column_weights(leaf.argument, alone)) is not None:
                if len(found.terms) == 1 and not found.constant.any():
                    self.on_norms[id(node)] = node, Q, 1.0
                others = {k: m for k, m in found.terms.items() if k is not leaf}
                squares = self._leaf(f.Square(), Affine.of(self.leaves.norms))
                found = Affine(others, found.constant) + squares.after(Q)
        return found
