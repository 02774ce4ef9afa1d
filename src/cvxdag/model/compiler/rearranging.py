"""Following entries through the atoms that only move them, such as slices and stacks."""

import cvxpy as cp
import numpy as np

from cvxdag.core.arrays import Ints
from cvxdag.model.compiler.trees import applied

_ATOMS = {
    *("index", "special_index", "transpose", "reshape", "Promote", "broadcast_to", "Wrap"),
    *("Hstack", "Vstack", "Concatenate", "diag_vec", "diag_mat", "upper_tri", "conj", "real"),
}
# An entry's number is its source's number times this, plus its position in that source.
_STRIDE = 2**32


def rearranges(node: cp.Expression) -> bool:
    """Tell whether a node only moves the entries of its arguments."""
    return any(kind.__name__ in _ATOMS for kind in type(node).__mro__)


class Origins:
    """Applies chains of such atoms to arrays that number the entries of their `sources`."""

    def __init__(self) -> None:
        # The atoms that fill in zeros give them the number 0, which is this constant's.
        self.sources = [cp.Constant(0.0)]
        self._known: dict[int, tuple[cp.Expression, Ints]] = {}

    def __call__(self, node: cp.Expression) -> tuple[Ints, Ints]:
        """Return, for each entry of a node in C order, its source and its position there."""
        return np.divmod(self._numbers(node).ravel(), _STRIDE)

    def _numbers(self, node: cp.Expression) -> Ints:
        if id(node) not in self._known:
            if rearranges(node) and not node.is_constant():
                numbers = applied(node, [self._numbers(argument) for argument in node.args])
            else:
                numbers = len(self.sources) * _STRIDE + np.arange(node.size).reshape(node.shape)
                self.sources.append(node)
            self._known[id(node)] = node, numbers.astype(np.int64, copy=False)
        return self._known[id(node)][1]
