"""Sorting what the walk found into a column form, linear costs and pieces."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.model.compiler import functions as f
from cvxdag.model.compiler.affine import Affine, Leaf
from cvxdag.model.compiler.forms import Lowered
from cvxdag.model.compiler.leaves import Nonlinear, is_shifted, merge_leaves, stack_merged
from cvxdag.model.compiler.pieces import Cost, Epigraph, Linear, Piece
from cvxdag.model.compiler.walk import Unrecognised, Walker
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.terms.squares import weighted_rows


def _column_table(flat: Floats, N: int) -> Floats:
    """Turn a value for each coefficient into (D, N), or (D, 1) if all targets agree."""
    rows = flat.reshape(N, -1)
    return (rows[:1] if (rows == rows[0]).all() else rows).T


def _with_epigraphs(pieces: list[Piece]) -> list[Piece]:
    """Add the constraint that defines each nonlinear leaf inside an argument."""
    lifted = set()
    for piece in pieces:
        if not np.isfinite(piece.argument.constant).all():
            raise Unrecognised("an infinite constant inside an atom")
        # The search for a projection's multiplier fails on values as large as those off the domain.
        if isinstance(piece, Epigraph) and piece.function == f.Quotient():
            raise Unrecognised("a limit on quad_over_lin with a variable below the line")
        for leaf in piece.argument.leaves():
            if isinstance(leaf, Nonlinear) and leaf not in lifted:
                lifted.add(leaf)
                argument, n = Affine.stack([leaf.argument, Affine.of(leaf)]), leaf.size
                pieces.append(Epigraph(argument, n, leaf.function, np.ones(n), np.arange(n)))
    return pieces


def _groups(leaf: Nonlinear, kept: Any) -> Affine:
    return leaf.argument.take(np.arange(len(leaf.argument)).reshape(leaf.size, -1)[kept].ravel())


def _in_memory_order(leaf: Nonlinear, kept: Ints) -> Ints:
    """Sort some groups by the first entry that each reads, so that memory is read in order."""
    matrix = next(iter(leaf.argument.terms.values()), None)
    if matrix is None:
        return kept
    starts = matrix.indptr[kept * (len(leaf.argument) // leaf.size)]
    return kept[np.argsort(matrix.indices[np.minimum(starts, matrix.nnz - 1)], kind="stable")]


class ObjectiveLowering:
    """The lowering of a scalar expression.

    Parameters
    ----------
    walker : Walker
    non_negative : (N, D) mask
        The coefficients that the bounds keep at 0 or more.
    own_gram : bool
        Whether weights on the rows may give the term a Gram matrix of its own.
    """

    def __init__(self, walker: Walker, non_negative: Mask, *, own_gram: bool) -> None:
        self.walker, self.m, self.leaves = walker, walker.m, walker.leaves
        self.non_negative, self.own_gram = non_negative.ravel(), own_gram
        self.tables = {name: np.zeros(len(self.non_negative)) for name in ("l1", "ridge", "pull")}
        self.weight, self.constant = np.zeros(self.m.N), np.zeros(self.m.N)
        # The score, if it has a Gram matrix of its own.
        self.own: ColumnForm | None = None

    def lower(self, expression: cp.Expression) -> Lowered:
        """Return the expression in its cheapest form."""
        m, leaves, total = self.m, self.leaves, merge_leaves(self.walker(expression))
        slopes: dict[Leaf, Floats] = {}
        total.adjoint(np.ones(1), slopes)
        pieces: list[Piece] = []
        for leaf in [leaf for leaf in slopes if isinstance(leaf, Nonlinear)]:
            weights = slopes.pop(leaf)
            if weights.any() and not (leaf.function == f.Square() and self._squares(leaf, weights)):
                kept = _in_memory_order(leaf, np.flatnonzero(weights))
                pieces.append(Cost(_groups(leaf, kept), leaf.function, weights[kept]))
        self.tables["l1"] += slopes.pop(leaves.magnitudes, 0.0)
        if (slope := slopes.get(leaves.coefficients)) is not None:
            # A likelihood multiplies `pull` by precision², so there a linear cost must be an `l1`.
            if not m.fits_scale:
                self.tables["pull"] -= slopes.pop(leaves.coefficients)
            elif ((slope == 0) | ((slope > 0) & self.non_negative)).all():
                self.tables["l1"] += slopes.pop(leaves.coefficients)
        constant = float(total.constant[0])
        if not m.fits_scale:
            self.constant, constant = self.constant + constant / m.N, 0.0
        form = self.own or ColumnForm()
        if self.own is None and self.weight.any():
            form = ColumnForm(gram=m.design.gram, weight=self.weight)
        tables: dict[str, Any] = {
            name: _column_table(flat, m.N) for name, flat in self.tables.items()
        }
        linear = {leaf: slope for leaf, slope in slopes.items() if slope.any()}
        form = replace(form, constant=self.constant, **tables)
        return Lowered(form, constant, linear, _with_epigraphs(pieces))

    def _squares(self, leaf: Nonlinear, weights: Floats) -> bool:
        """Move a weighted sum of squares into the column form, and tell if it fits there."""
        m, leaves, x = self.m, self.leaves, leaf.argument
        if (picked := x.picks(leaves.coefficients)) and not (m.fits_scale and x.constant.any()):
            (rows, entries, a), size = picked, leaves.coefficients.size
            w, c, D = weights[rows], x.constant[rows], m.design.D
            self.tables["ridge"] += np.bincount(entries, 2 * w * a * a, size)
            self.tables["pull"] -= np.bincount(entries, 2 * w * a * c, size)
            self.constant += np.bincount(entries // D, w * c * c, m.N)
            self.constant += np.delete(weights * x.constant**2, rows).sum() / m.N
            return True
        if (picked := x.picks(leaves.norms)) and self.own is None and not x.constant.any():
            rows, targets, a = picked
            self.weight += np.bincount(targets, 2 * m.T * weights[rows] * a * a, m.N)
            return True
        if not self.own_gram or self.weight.any():
            return False
        if (picked := x.picks(leaves.residual)) and not is_shifted(x, leaves, m.design):
            rows, cells, a = picked
            table = np.bincount(cells, weights[rows] * a * a, m.N * m.T).reshape(m.N, m.T)
            series, share = table.sum(axis=1), table.sum(axis=0) / table.sum()
            product = np.allclose(table, np.outer(series, share), rtol=1e-12, atol=0)
            if product and series.all():
                self.weight = 2 * series
                self.own = weighted_rows(m.design, share, self.weight)
        elif len(x) == m.T * m.N and set(x.leaves()) == {leaves.coefficients} and not m.fits_scale:
            self._raw_rows(x, weights)
        return self.own is not None

    def _raw_rows(self, x: Affine, weights: Floats) -> None:
        """Recognise least squares on the user's own copy of the windows, which is not centred."""
        design, cells = self.m.design, np.arange(len(x))
        level = design.mean / np.tile(design.scale, design.P + 1)
        for layout in (cells.reshape(design.T, -1), cells.reshape(-1, design.T).T):
            even = not np.ptp(weights[layout], axis=0).any() and weights.all()
            if even and (factors := self.walker.residual_factors(x, layout, level)) is not None:
                self.weight = 2 * design.T * weights[layout[0]] * factors**2
                gram = design.gram + np.outer(level, level) if level.any() else design.gram
                self.own = ColumnForm(gram=gram, weight=self.weight)
                return


def slack(constraint: cp.Constraint) -> tuple[cp.Expression, bool]:
    """Return what a constraint keeps at 0 or more, and whether it keeps it at exactly 0."""
    kinds, args = cp.constraints, constraint.args
    if isinstance(constraint, kinds.Inequality | kinds.Equality):
        return args[1] - args[0], isinstance(constraint, kinds.Equality)
    if isinstance(constraint, kinds.NonNeg):
        return args[0], False
    if isinstance(constraint, kinds.NonPos | kinds.Zero):
        return -args[0], isinstance(constraint, kinds.Zero)
    if isinstance(constraint, kinds.SOC):
        axis = constraint.axis if args[1].ndim > 1 else None
        return args[0] - cp.norm(args[1], 2, axis=axis), False
    raise Unrecognised(f"the constraint {type(constraint).__name__}")


class ConstraintLowering:
    """The lowering of a term's constraints."""

    def __init__(self, walker: Walker) -> None:
        self.walker, self.m, self.leaves = walker, walker.m, walker.leaves
        self.lower_bounds = np.full(self.leaves.coefficients.size, -np.inf)
        self.upper_bounds = -self.lower_bounds
        # For each piece, the slacks of the constraints that it was made from.
        self.sources: list[list[cp.Expression]] = []
        self.absorbed: list[cp.Constraint] = []

    def lower(self, constraints: Sequence[cp.Constraint], *, apart: bool = False) -> Lowered:
        """Return bounds and pieces. If they are kept `apart`, piece k is constraint k."""
        alike: dict[Any, list[tuple[cp.Expression, Affine]]] = {}
        for number, constraint in enumerate(constraints):
            expression, equality = slack(constraint)
            x = _without_infinite_limits(merge_leaves(self.walker(expression)))
            if not apart and self._bounds(x, equality):
                self.absorbed.append(constraint)
            elif len(x):
                kinds = frozenset(
                    k.function if isinstance(k, Nonlinear) else k.name for k in x.terms
                )
                alike.setdefault((equality, number if apart else kinds), []).append((expression, x))
        pieces = []
        for (equality, _), group in alike.items():
            pieces.append(_restriction(stack_merged([x for _, x in group]), equality))
            self.sources.append([expression for expression, _ in group])
        lower, upper = (_column_table(x, self.m.N) for x in (self.lower_bounds, self.upper_bounds))
        return Lowered(ColumnForm(lower=lower, upper=upper), pieces=_with_epigraphs(pieces))

    def _bounds(self, x: Affine, equality: bool) -> bool:
        """Take ``x ≥ 0`` as bounds on single coefficients, and tell if it is that."""
        if (leaf := next(iter(x.terms), None)) is None:
            return bool((x.constant == 0 if equality else x.constant >= 0).all())
        if (picked := x.picks(leaf)) is None:
            return False
        rows, entries, a = picked
        idle, limits = np.delete(x.constant, rows), -x.constant[rows] / a
        # Beside a likelihood, only signs mean the same for the scaled and the plain coefficients.
        if (idle != 0 if equality else idle < 0).any() or (self.m.fits_scale and limits.any()):
            return False
        if isinstance(leaf, Nonlinear):
            if not (isinstance(leaf.function, f.SumLargest) and leaf.function.k == 1):
                return False
            each = _groups(leaf, entries)
            limit = Affine({}, np.repeat(limits, len(each) // len(rows)))
            sides = [limit - each, *([limit + each] if leaf.function.absolute else [])]
            return self._bounds(Affine.stack(sides), False)
        if leaf is self.leaves.magnitudes:
            np.maximum.at(self.lower_bounds, entries, -limits)
            np.minimum.at(self.upper_bounds, entries, limits)
        elif leaf is self.leaves.coefficients:
            np.maximum.at(self.lower_bounds, entries, np.where((a > 0) | equality, limits, -np.inf))
            np.minimum.at(self.upper_bounds, entries, np.where((a < 0) | equality, limits, np.inf))
        return leaf in (self.leaves.magnitudes, self.leaves.coefficients)


def _without_infinite_limits(x: Affine) -> Affine:
    """Turn each row of ``x ≥ 0`` whose limit is infinite into ``1 ≥ 0``."""
    if not (idle := x.constant == np.inf).any():
        return x
    return Affine(
        (Affine(x.terms, np.zeros(len(x))) * ~idle).terms, np.where(idle, 1.0, x.constant)
    )


def _restriction(x: Affine, equality: bool) -> Piece:
    """Return ``x ≥ 0``, as a limit on its largest nonlinear part if it has one."""
    atoms = [leaf for leaf in x.terms if isinstance(leaf, Nonlinear)]
    for leaf in sorted(atoms, key=lambda leaf: -len(leaf.argument)):
        used = x.terms[leaf].tocoo()
        if len(np.unique(used.col)) == used.nnz:
            limit = Affine({k: m for k, m in x.terms.items() if k is not leaf}, x.constant)
            argument = Affine.stack([_groups(leaf, used.col), limit])
            return Epigraph(argument, len(x), leaf.function, -used.data, used.row.astype(np.int64))
    return Linear(x, len(x), equality)
