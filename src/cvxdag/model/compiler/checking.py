"""Comparing a compiled form with the term's own CVXPY form, at a few random points."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.errors import FormulationError
from cvxdag.model.compiler.affine import Leaf
from cvxdag.model.compiler.forms import Lowered, best_offset, column_cost
from cvxdag.model.compiler.leaves import Leaves, Nonlinear
from cvxdag.model.compiler.pieces import Cost, Restriction
from cvxdag.model.compiler.trees import Evaluator, dense, entry_bounds, nodes
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.point import Point
from cvxdag.model.terms.variables import Model

# Sizes of the coefficients, against their natural ones. The first point has no negative entry.
_SIZES = (0.05, 0.3, 2.0)


class Mismatch(FormulationError):
    """Two forms of one term disagree."""


class _WithinDomains(Evaluator):
    """Gives NaN for a quotient outside its domain, where CVXPY gives a number with no meaning."""

    def _value(self, node: cp.Expression) -> Any:
        outside = isinstance(node, cp.quad_over_lin) and np.any(self(node.args[1]) <= 0)
        return np.full(node.shape, np.nan) if outside else super()._value(node)


@dataclass(frozen=True, eq=False)
class _Trial:
    """A point, as CVXPY trees and as compiled forms read it."""

    point: Point
    evaluate: Evaluator
    values: dict[Leaf, Floats]


def _variables(trees: Sequence[Any]) -> list[cp.Variable]:
    return [node for node in nodes(*trees) if isinstance(node, cp.Variable)]


def _inputs(lowered: Lowered) -> Iterator[Leaf]:
    """Yield the leaves that a form reads, with those inside its nonlinear ones."""
    waiting = list(lowered.leaves())
    for leaf in waiting:
        waiting += leaf.argument.leaves() if isinstance(leaf, Nonlinear) else []
        yield leaf


class Checker:
    """The checks for the terms of one symbolic model."""

    def __init__(self, m: Model, leaves: Leaves) -> None:
        self.m, self.leaves = m, leaves
        self.spread = np.sqrt(np.maximum(np.diag(m.design.gram), 1e-300))
        self.generator = np.random.default_rng(0)
        # A rank-one trial point has N − 1 singular values of pure rounding, which a norm adds up.
        self.tolerance = 1e-7 * max(m.N, 10)
        self._natural = self.spread[: m.N] / self.spread[:, None]

    def _trial(
        self,
        variables: Collection[Any],
        B: Floats,
        offset: Floats | None = None,
        fitted: Any = None,
    ) -> _Trial:
        m, leaves, N = self.m, self.leaves, self.m.N
        precision = self.generator.uniform(0.5, 2, N) / self.spread[:N] if m.fits_scale else None
        scaled = B if precision is None else B * precision
        flat = scaled.T.ravel()
        values = {leaves.coefficients: flat, leaves.magnitudes: np.abs(flat)}
        known = {
            block.id: part for block, part in zip(m.blocks, np.split(scaled, [N]), strict=False)
        }
        if precision is not None:
            values[leaves.precision] = known[m.precision.id] = precision
        if fitted is not None:
            R = known[m.residual_variable.id] = m.rows[:, :N] - fitted
            values[leaves.norms] = np.sqrt(np.einsum("tj,tj->j", R, R))
            values[leaves.residual] = R.T.ravel()
        for variable in (v for v in variables if v.id not in known):
            drawn = self.generator.normal(size=variable.shape)
            drawn = np.abs(drawn) if B.min() >= 0 else drawn
            known[variable.id] = np.clip(drawn, *entry_bounds(variable))
            if variable.id in leaves.auxiliary:
                values[leaves.auxiliary[variable.id]] = known[variable.id].ravel()
        return _Trial(Point(B.T, offset, precision), _WithinDomains(known), values)

    def _trials(
        self, trees: Sequence[Any], lowered: Lowered, signs: Mask | None = None
    ) -> Iterator[_Trial]:
        m, (D, N), variables = self.m, self._natural.shape, _variables(trees)
        # A term on the user's own rows compiles to the residual without naming it.
        reads = any(v is m.residual_variable for v in variables) or any(
            leaf in (self.leaves.residual, self.leaves.norms) for leaf in _inputs(lowered)
        )
        for size in _SIZES:
            low = 0.0 if size == _SIZES[0] else -1.0
            if reads:
                # With one direction for all targets, the residual costs one pass over the rows.
                u = self.generator.uniform(low, 1, D) / self.spread * size / np.sqrt(D)
                v = self.generator.uniform(low, 1, N) * self.spread[:N]
                offset = best_offset(lowered.form, (B := np.outer(u, v)).T)
                yield self._trial(variables, B, offset, np.outer(m.rows @ u, v) + offset)
            else:
                B = self.generator.uniform(low, 1, (D, N)) * size * self._natural
                B = B if signs is None else np.where(signs.T, np.abs(B), B)
                yield self._trial(variables, B)

    def _agree(self, ours: Any, theirs: Any, size: Any) -> None:
        wrong = np.isfinite(theirs) & ~(np.abs(ours - theirs) <= self.tolerance * size)
        if np.any(wrong):
            found, wanted = (np.asarray(x)[wrong].flat[0] for x in (ours, theirs))
            raise Mismatch(
                f"at a random point it gives {found:.6g}, and the CVXPY form {wanted:.6g}"
            )

    @np.errstate(all="ignore")
    def objective(self, expression: cp.Expression, lowered: Lowered, non_negative: Mask) -> None:
        """Compare the values. Beside a likelihood, a form may rely on the coefficients' signs."""
        signs = non_negative if self.m.fits_scale else None
        for trial in self._trials([expression], lowered, signs):
            parts = column_cost(lowered.form, trial.point), lowered.rest(trial.values)
            theirs = float(np.sum(trial.evaluate(expression)))
            size = np.abs([*parts, lowered.constant, np.sum(lowered.form.constant)]).sum()
            self._agree(sum(parts), theirs, size)

    def prox(self, piece: Cost) -> None:
        """Check that no nearby point beats the answer of a hand-written proximal map."""
        for trial in self._trials([], Lowered(pieces=[piece])):
            x = piece.argument.value(trial.values)
            step = 0.1 * (x @ x) / (abs(piece.values(x).sum()) or 1.0)
            z = piece.prox(x, np.full(len(x), step), x)[0]
            points = [z, 0.98 * z, 1.02 * z, z + 0.1 * (x - z), z - 0.1 * (x - z)]
            costs = [step * piece.values(v).sum() + (v - x) @ (v - x) / 2 for v in points]
            if not costs[0] <= min(costs) + self.tolerance * (x @ x):
                raise Mismatch("its prox does not minimise step·value(Y) + ‖Y − X‖²/2")

    @np.errstate(all="ignore")
    def conditions(self, piece: Restriction, slacks: Sequence[cp.Expression]) -> None:
        """Compare a piece's conditions with the expressions that they keep at 0 or more."""
        for trial in self._trials(slacks, Lowered(pieces=[piece])):
            theirs = np.concatenate([dense(trial.evaluate(one)).ravel() for one in slacks])
            v = piece.argument.value(trial.values)
            ours = v if getattr(piece, "equality", False) else -piece.excess(v)
            limits = np.abs(v[-piece.count :]) + np.abs(piece.argument.constant[-piece.count :])
            self._agree(ours, theirs, np.abs(theirs) + limits + 1e-6 * limits.mean())

    def bounds(self, constraints: Sequence[cp.Constraint], form: ColumnForm) -> None:
        """Check that the constraints hold within some bounds, and fail just outside them."""
        shape, variables = self._natural.shape, _variables(constraints)
        lower, upper = (np.broadcast_to(bound, shape) for bound in (form.lower, form.upper))

        def holds(B: Floats) -> bool:
            evaluate = self._trial(variables, B).evaluate
            for constraint in constraints:
                sides = [dense(evaluate(side)) for side in constraint.args]
                miss = constraint.copy([cp.Constant(side) for side in sides]).residual
                size = sum(np.nan_to_num(np.abs(side), posinf=0.0).max() for side in sides)
                if np.any(miss > 1e-9 * size):
                    return False
            return True

        if (lower > upper).any() or any(v is self.m.residual_variable for v in variables):
            return
        far = 1e3 * self._natural * self.generator.choice([-1, 1], shape)
        if not (holds(np.clip(far, lower, upper)) and holds(np.clip(-far, lower, upper))):
            raise Mismatch("a point within its bounds breaks the CVXPY form")
        for bound, side in [(lower, -1), (upper, 1)]:
            entries = np.flatnonzero(np.isfinite(bound))
            for entry in self.generator.choice(entries, min(len(entries), 2), replace=False):
                B = np.clip(np.zeros(shape), lower, upper)
                past = 0.01 * (abs(bound.flat[entry]) or self._natural.flat[entry])
                B.flat[entry] = bound.flat[entry] + side * max(past, 1e-6 * np.abs(B).max())
                if holds(B):
                    raise Mismatch("a point outside its bounds meets the CVXPY form")
