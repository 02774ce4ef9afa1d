"""Evaluating, searching and rewriting CVXPY trees, without touching the values of their leaves."""

from collections.abc import Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdag.core.arrays import Floats

Atom = cp.atoms.atom.Atom
# These atoms are right on sparse constants, which can be too large to make dense.
_KEEP_SPARSE = (cp.MulExpression, cp.atoms.affine.transpose.transpose)


def dense(value: Any) -> Floats:
    """Return a number or a sparse matrix as an array."""
    return np.asarray(value.toarray() if sparse.issparse(value) else value)


def applied(node: cp.Expression, values: list[Any]) -> Any:
    """Return an atom's value, given its arguments'. Its own `numeric` can give another shape."""
    if type(node) not in _KEEP_SPARSE and not (node.is_constant() and node.is_atom_affine()):
        values = [dense(value) for value in values]
    value = node.numeric(values)
    if isinstance(node, cp.quad_over_lin):
        # CVXPY's solvers allow 0 / 0 here, as 0, which is how a penalty switches a group off.
        value = np.where(np.isnan(value) & ~np.isnan(values[0]).any() & (values[1] == 0), 0, value)
    return value if sparse.issparse(value) else np.asarray(value).reshape(node.shape)


def entry_bounds(variable: cp.Variable) -> tuple[Floats, Floats]:
    """Return the limits that a variable's sign, bounds and pattern together put on each entry."""
    has, shape = variable.attributes, variable.shape
    lower = np.full(shape, 0.0 if variable.is_nonneg() else -np.inf)
    upper = np.full(shape, 0.0 if variable.is_nonpos() else np.inf)
    if has["bounds"] is not None:
        low, high = (dense(getattr(bound, "value", bound)) for bound in has["bounds"])
        lower, upper = np.maximum(lower, low), np.minimum(upper, high)
    free = np.ones(shape, dtype=bool)
    if has["diag"]:
        free = np.eye(shape[-1], dtype=bool)
    elif variable.sparse_idx is not None:
        free = np.zeros(shape, dtype=bool)
        free[variable.sparse_idx] = True
    return np.where(free, lower, 0.0), np.where(free, upper, 0.0)


def nodes(*roots: Any) -> Iterator[Any]:
    """Yield each node of some expressions or constraints once."""
    seen, waiting = set(), list(roots)
    while waiting:
        if id(node := waiting.pop()) not in seen:
            seen.add(id(node))
            waiting += node.args if isinstance(node, Atom | cp.Constraint) else []
            yield node


class Evaluator:
    """The values of expressions, given those of their variables by `id`."""

    def __init__(self, variables: Mapping[int, Floats]) -> None:
        self.variables = variables
        # Python reuses the id of a freed object, so each node is kept alive beside its value.
        self._known: dict[int, tuple[cp.Expression, Any]] = {}

    def __call__(self, node: cp.Expression) -> Any:
        if id(node) not in self._known:
            self._known[id(node)] = node, self._value(node)
        return self._known[id(node)][1]

    def _value(self, node: cp.Expression) -> Any:
        if isinstance(node, cp.Variable):
            return self.variables[node.id]
        if isinstance(node, Atom) and node.size:
            with np.errstate(all="ignore"):
                return applied(node, [self(argument) for argument in node.args])
        return node.value


def substituted(node: Any, swaps: dict[int, Any]) -> Any:
    """Copy an expression or a constraint, with the nodes of some `id`s replaced."""
    if id(node) not in swaps:
        swaps[id(node)] = node
        if isinstance(node, Atom | cp.Constraint):
            # Some atoms keep a Parameter beside their arguments, as huber does its threshold.
            old = [*node.args, *(node.get_data() or [])]
            new = [substituted(x, swaps) if isinstance(x, cp.Expression) else x for x in old]
            n = len(node.args)
            if any(a is not b for a, b in zip(old[n:], new[n:], strict=True)):
                swaps[id(node)] = type(node)(*new)
            elif any(a is not b for a, b in zip(old, new, strict=True)):
                swaps[id(node)] = node.copy(new[:n])
    return swaps[id(node)]
