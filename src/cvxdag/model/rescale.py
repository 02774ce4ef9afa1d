"""Rewriting CVXPY expressions so that every variable, the hidden ones too, is near 1 in size.

Solvers stop at tolerances that are partly absolute. Dividing the objective is not enough, because
CVXPY gives each nonlinear atom a variable in the unit of its argument. So an atom f that is
homogeneous of degree k becomes ``s^k·f(x/s)``, with s the usual size of x. No value changes.
"""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap

from cvxdag.core.arrays import Floats
from cvxdag.model.compiler.nonfinite import with_finite_limits
from cvxdag.model.compiler.trees import Evaluator, dense
from cvxdag.model.terms.variables import Model

_PROBES = 3
_ORDINARY = 30.0
_NORMS = (cp.atoms.Pnorm, cp.norm1, cp.norm_inf, cp.normNuc, cp.sigma_max, cp.max, cp.min)
# cp.huber is a class in some releases and a function in others.
_HUBER = type(cp.huber(cp.Constant(0.0)))
_RELATIONS = (cp.constraints.Inequality, cp.constraints.Equality, cp.NonNeg, cp.Zero)


class Rescaler:
    """Copies expressions, with some nodes replaced and the rest brought to ordinary sizes.

    Parameters
    ----------
    m : Model
        Its precision and offset, where they are variables, are replaced by scaled ones.
    replacements : mapping, optional
        From the `id` of another node to the expression that takes its place.
    z : (D, N) variable, optional
        The scaled coefficients that those expressions are written in.
    non_negative : expression, optional
        A node that the constraints keep at 0 or more, so that its `abs` needs no variable.
    errors : variable, optional
        The scaled residual that those expressions are written in.

    Attributes
    ----------
    precision, offset : (N,) variable or None
        The model's, times and over each series' spread.
    """

    def __init__(
        self,
        m: Model,
        replacements: Mapping[int, cp.Expression] | None = None,
        z: cp.Variable | None = None,
        non_negative: cp.Expression | None = None,
        errors: cp.Variable | None = None,
    ) -> None:
        self._copies, self._non_negative = dict(replacements or {}), non_negative
        # Python reuses the id of a freed object, so the copied nodes are kept alive.
        self._originals: list[cp.Expression] = []
        spread = np.sqrt(np.diag(m.design.gram)[: m.N])
        usual = [] if z is None else [(z, 0.0, z.shape[0] ** -0.5)]
        usual += [] if errors is None else [(errors, 0.0, 1.0)]
        self.precision = cp.Variable(m.N) if m.fits_scale else None
        self.offset = cp.Variable(m.N) if isinstance(m.offset, cp.Variable) else None
        if self.precision is not None:
            self._copies[id(m.precision)] = cp.multiply(1 / spread, self.precision)
            usual.append((self.precision, 1.0, 0.1))
        if self.offset is not None:
            self._copies[id(m.offset)] = cp.multiply(spread, self.offset)
            usual.append((self.offset, 0.0, 0.1))
        generator = np.random.default_rng(0)
        self._probes = [
            Evaluator(
                {v.id: generator.normal(centre, width, v.shape) for v, centre, width in usual}
            )
            for _ in range(_PROBES)
        ]
        self._rest = Evaluator({v.id: np.full(v.shape, centre) for v, centre, _ in usual})
        self._known = {v.id for v, _, _ in usual}

    def _size(self, expression: cp.Expression, probes: Any = None) -> Floats:
        """Return the usual magnitude of each entry, or zeros where that cannot be told."""
        size = np.zeros(expression.shape)
        if any(variable.id not in self._known for variable in expression.variables()):
            return size
        for probe in probes or self._probes:
            size = np.maximum(size, np.nan_to_num(np.abs(dense(probe(expression))), posinf=0.0))
        return size

    def expression(self, node: cp.Expression) -> cp.Expression:
        """Return the copy of an expression. Parameters become their present values."""
        if id(node) not in self._copies:
            self._originals.append(node)
            self._copies[id(node)] = self._rewrite(node)
        return self._copies[id(node)]

    def _rewrite(self, node: cp.Expression) -> cp.Expression:
        if isinstance(node, cp.Parameter):
            return node if node.value is None else cp.Constant(node.value)
        if not isinstance(node, cp.atoms.atom.Atom):
            return node
        args = [self.expression(argument) for argument in node.args]
        if (mended := _mended(node, args)) is not None:
            return mended
        if all(argument.is_constant() for argument in args):
            # CVXPY turns a constant quadratic form into a symbol that has no value.
            return (
                cp.Constant(node.copy(args).value)
                if isinstance(node, cp.QuadForm)
                else node.copy(args)
            )
        x = args[0]
        if isinstance(node, cp.abs):
            if node.args[0] is self._non_negative:
                return nonneg_wrap(x)
            if (s := _divisors(self._size(x))) is not None:
                return cp.multiply(s, cp.abs(cp.multiply(1 / s, x)))
        elif isinstance(node, cp.maximum | cp.minimum):
            if (s := _divisors(self._size(sum(cp.abs(a) for a in args)))) is not None:
                return cp.multiply(s, node.copy([cp.multiply(1 / s, a) for a in args]))
        elif isinstance(node, cp.atoms.Power) and node.p.value is not None:
            if (s := _divisors(self._size(x))) is not None:
                power = float(node.p.value)
                return cp.multiply(s**power, node.copy([cp.multiply(1 / s, x)]))
        elif isinstance(node, _HUBER):
            if (s := _divisors(self._size(x).max())) is not None:
                return s**2 * cp.huber(x / s, float(node.M.value) / float(s))
        elif isinstance(node, (*_NORMS, cp.quad_over_lin)):
            degree = 1 if isinstance(node, _NORMS) else 2
            if (s := _divisors(self._size(x).max())) is not None:
                return s**degree * node.copy([x / s, *args[1:]])
        return node.copy(args)

    def constraint(self, constraint: cp.Constraint, *, strict: bool) -> cp.Constraint:
        """Return the copy of a constraint. If `strict`, divide by at most max(1, its constant)."""
        args = [self.expression(side) for side in constraint.args]
        if isinstance(constraint, cp.constraints.Inequality):
            args = with_finite_limits(*args)
        if isinstance(constraint, _RELATIONS):
            room = args[0] - args[1] if len(args) == 2 else args[0]
            size = self._size(room)
            if strict:
                size = np.minimum(size, np.maximum(self._size(room, [self._rest]), 1.0))
            if (s := _divisors(size)) is not None:
                args = [cp.multiply(1 / s, side) for side in args]
        return constraint.copy(args)


def _mended(node: cp.Expression, args: list[cp.Expression]) -> cp.Expression | None:
    """Return another spelling of an atom on which CVXPY itself fails, or None for any other."""
    if isinstance(node, cp.upper_tri):
        # Its value lacks the second axis of its shape, and is then broadcast wrongly.
        return cp.reshape(node.copy(args), node.shape, order="C")
    if isinstance(node, cp.real) and args[0].is_real():
        # CVXPY can solve with it only where something else is complex.
        return args[0]
    if isinstance(node, cp.sum_largest) and getattr(node, "axis", 0) is None:
        # Without an axis, CVXPY makes a starting point from the variables' values, and can raise.
        column = cp.reshape(args[0], (args[0].size, 1), order="C")
        largest = cp.sum_largest(column, min(node.k, column.size), axis=0)
        return cp.reshape(largest, node.shape, order="C")
    if isinstance(node, cp.lambda_sum_largest) and not node.shape and not args[0].is_constant():
        # CVXPY writes it so too, but leaves the argument unreduced, and then fails on a cumsum.
        Z = cp.Variable(args[0].shape, PSD=True)
        return node.k * cp.lambda_max(args[0] - Z) + cp.trace(Z)
    return None


def _divisors(size: Floats) -> Floats | None:
    """Return the factors to divide by, or None if all the sizes are ordinary."""
    odd = (size > _ORDINARY) | ((size < 1 / _ORDINARY**2) & (size > 0))
    return np.where(odd, size, 1.0) if odd.any() else None
