"""The coefficients of some variables in a CVXPY tree that is linear in them.

The tree is walked from its root down, so the work follows the entries that the root depends on. A
loop of N constraints on single columns then costs as much as one constraint on all of them.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxdag.core.arrays import Floats, Ints
from cvxdag.model.compiler.trees import Evaluator, dense

# Applied to an array of positions, these show where each entry of an atom comes from.
_SELECTIONS: dict[str, Callable[[Any, Ints], Ints]] = {
    "index": lambda node, x: node.numeric([x]),
    "special_index": lambda node, x: x[node.key],
    "transpose": lambda node, x: x.transpose(node.axes),
    "reshape": lambda node, x: x.reshape(node.shape, order=node.order),
}


class Slopes(NamedTuple):
    """How fast each of the root's `rows` rises with one of a node's `entries`, both in C order.

    A pair may come several times, and its `values` then add up.
    """

    rows: Ints
    entries: Ints
    values: Floats


class Jacobian:
    """The slopes of trees along the nodes whose `id`s are `wanted`."""

    def __init__(self, wanted: Collection[int]) -> None:
        self.wanted, self._constant = wanted, Evaluator({})
        self._counted = np.arange(0)

    def __call__(self, root: cp.Expression) -> Iterator[tuple[cp.Variable, Slopes]]:
        """Yield the slopes in each variable, once for each way in which the root reaches it."""
        rows = np.arange(root.size)
        waiting = [(root, Slopes(rows, rows, np.ones(root.size)))] * (id(root) in self.wanted)
        while waiting:
            node, slopes = waiting.pop()
            if isinstance(node, cp.Variable):
                yield node, slopes
                continue
            places = [k for k, x in enumerate(node.args) if id(x) in self.wanted]
            waiting += [(node.args[k], self._in_argument(node, k, slopes)) for k in places]

    def _positions(self, node: cp.Expression) -> Ints:
        if len(self._counted) < node.size:
            self._counted = np.arange(node.size)
        return self._counted[: node.size].reshape(node.shape)

    def _in_argument(self, node: Any, k: int, slopes: Slopes) -> Slopes:
        """Turn the slopes in the entries of a node into those in the entries of its argument k."""
        (rows, entries, values), kind = slopes, type(node).__name__
        positions = self._positions(node.args[k])
        if kind in _SELECTIONS:
            return Slopes(
                rows, _picked(_SELECTIONS[kind](node, positions), node.shape, entries), values
            )
        if kind == "Sum":
            axes = np.atleast_1d(range(positions.ndim) if node.axis is None else node.axis).tolist()
            moved = np.moveaxis(positions, axes, range(-len(axes), 0))[None]
            groups = moved[np.unravel_index(entries, moved.shape[: moved.ndim - len(axes)])]
            count = positions.size // node.size
            return Slopes(np.repeat(rows, count), groups.ravel(), np.repeat(values, count))
        if kind == "MulExpression" and all(x.ndim in (1, 2) for x in node.args):
            return self._through_product(node, k, slopes)
        if kind in ("multiply", "DivExpression"):
            factors = _picked(dense(self._constant(node.args[1 - k])), node.shape, entries)
            values = values * factors if kind == "multiply" else values / factors
        elif kind == "NegExpression":
            values = -values
        elif kind not in ("AddExpression", "Promote", "broadcast_to"):
            return self._through_any(node, k, slopes)
        same = positions.shape == node.shape
        return Slopes(rows, entries if same else _picked(positions, node.shape, entries), values)

    def _through_product(self, node: Any, k: int, slopes: Slopes) -> Slopes:
        """Pass through ``C @ X`` if k is 1, and through ``X @ C`` if it is 0."""
        inner, C = node.args[0].shape[-1], self._constant(node.args[1 - k])
        width = node.args[1].size // inner
        i, j = np.divmod(slopes.entries, width)
        mixed, kept = (i, j) if k else (j, i)
        C = sparse.csr_array(C.reshape((-1, inner)) if k else C.reshape((inner, -1)).T)
        pairs, place = np.unique(slopes.rows * node.size + kept, return_inverse=True)
        before = sparse.csr_array((slopes.values, (place, mixed)), (len(pairs), C.shape[0]))
        after = (before @ C).tocoo()
        (rows, kept), column = np.divmod(pairs[after.row], node.size), after.col.astype(np.int64)
        return Slopes(rows, column * width + kept if k else kept * inner + column, after.data)

    def _through_any(self, node: Any, k: int, slopes: Slopes) -> Slopes:
        """Pass through any affine atom, by CVXPY's own gradient, which is in Fortran order."""
        x = cp.Variable(node.args[k].shape, value=np.zeros(node.args[k].shape))
        args = [a if a.is_constant() else cp.Constant(np.zeros(a.shape)) for a in node.args]
        gradient = node.copy([*args[:k], x, *args[k + 1 :]]).grad[x]
        gradient = sparse.csr_array(gradient if np.ndim(gradient) else [[gradient]])
        columns = np.arange(node.size).reshape(node.shape, order="F").ravel()[slopes.entries]
        shape = (slopes.rows.max(initial=0) + 1, node.size)
        found = (
            sparse.csr_array((slopes.values, (slopes.rows, columns)), shape) @ gradient.T
        ).tocoo()
        entries = self._positions(x).ravel(order="F")[found.col]
        return Slopes(found.row.astype(np.int64), entries, found.data)


def _picked(values: Any, shape: tuple[int, ...], entries: Ints) -> Any:
    """Return some entries, in C order, of an array broadcast to a shape, without copying it all."""
    return np.broadcast_to(values, shape or (1,)).flat[entries]
