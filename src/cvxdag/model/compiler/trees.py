"""Evaluating, searching and rewriting CVXPY trees, without touching the values of their leaves."""

from collections.abc import Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdag.core.arrays import Floats

Atom = cp.atoms.atom.Atom


def dense(value: Any) -> Floats:
    """Return a number or a sparse matrix as an array."""
    return np.asarray(value.toarray() if sparse.issparse(value) else value)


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
                return node.numeric([self(argument) for argument in node.args])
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
