"""Compiling what a term says about ``m.edges`` and ``m.links``, apart from its convex rest."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.sparse import Sparse
from cvxdag.errors import FormulationError
from cvxdag.model.best_subset.form import GraphForm, describe_feature
from cvxdag.model.compiler.jacobian import Jacobian
from cvxdag.model.compiler.trees import Atom, Evaluator, dense, substituted
from cvxdag.model.terms.variables import Model

# A constraint of each kind keeps its `expr`, times each of these signs, at zero or less.
_SIGNS = {"Inequality": [1], "NonPos": [1], "NonNeg": [-1], "Equality": [1, -1], "Zero": [1, -1]}


class GraphParts:
    """The expression or the constraints of one term, split in two.

    Attributes
    ----------
    about_graph : list
        The trees that read ``m.edges`` or ``m.links``.
    rest : list
        The trees without the prices and the limits. It is empty if nothing else is left.
    """

    def __init__(self, trees: Sequence[Any], m: Model) -> None:
        self.m = m
        # By `id`: the nodes that read the graph, and those that read any other variable.
        self._on_graph: set[int] = set()
        self._on_weights: set[int] = set()
        self._nodes: dict[int, Any] = {}
        for tree in trees if "graph" in m.touched else []:
            self._visit(tree)
        self.about_graph = [tree for tree in trees if id(tree) in self._on_graph]
        self.rest = [tree for tree in trees if id(tree) not in self._on_graph]
        for tree in (tree for tree in self.about_graph if id(tree) in self._on_weights):
            if isinstance(tree, cp.Constraint):
                raise FormulationError(
                    "one constraint holds m.edges or m.links together with weights or variables. "
                    "State one limit on the edges, and another constraint on the weights"
                )
            self.rest.append(self._with_zeros(tree, self._on_graph - self._on_weights))

    def _visit(self, node: Any) -> None:
        if id(node) in self._nodes:
            return
        self._nodes[id(node)] = node
        if isinstance(node, cp.Variable):
            ours = node is self.m.edge_variable or node is self.m.link_variable
            (self._on_graph if ours else self._on_weights).add(id(node))
        args = node.args if isinstance(node, Atom | cp.Constraint) else []
        args = [node.expr] if type(node).__name__ in _SIGNS else args
        for argument in args:
            self._visit(argument)
        for marked in (self._on_graph, self._on_weights):
            if any(id(argument) in marked for argument in args):
                marked.add(id(node))
        if args and id(node) in self._on_graph:
            _refuse_nonlinear(node)

    def _with_zeros(self, tree: Any, keys: set[int]) -> Any:
        """Return a tree with zeros in place of the outermost nodes that have some `id`s."""
        if id(tree) not in self._on_weights:
            return tree
        mixed = (self._nodes[key] for key in self._on_graph & self._on_weights)
        parts = [x for node in mixed for x in node.args if id(x) in keys]
        return substituted(tree, {id(x): cp.Constant(np.zeros(x.shape)) for x in parts})

    def form(self) -> GraphForm | None:
        """Return the prices or the limits, at the present values of the Parameters."""
        if not self.about_graph:
            return None
        return self._limits() if isinstance(self.about_graph[0], cp.Constraint) else self._prices()

    def _prices(self) -> GraphForm:
        N, (tree,) = self.m.N, self.about_graph
        slopes, constant = self._affine([(tree, 1)])
        slopes.data[(slopes.data < 0) & self._loops(slopes.indices)] = 0.0
        prices = slopes.toarray().reshape(N, -1)
        if (prices < 0).any():
            raise FormulationError(
                f"it puts a negative price on {self._describe(prices.argmin())}, and an objective "
                "may only rise with m.edges and m.links: any weight, however small, would earn "
                "that reward. Give the other edges a higher price, or use Require"
            )
        if not np.isfinite(constant[0]):
            raise FormulationError("it adds a constant that is not finite")
        prices = prices[:1].copy() if (prices == prices[0]).all() else prices
        return GraphForm.of_prices(prices, N, 0.0 if self.rest else float(constant[0]))

    def _limits(self) -> GraphForm:
        sides = [
            (tree.expr, sign) for tree in self.about_graph for sign in _SIGNS[type(tree).__name__]
        ]
        uses, constant = self._affine(sides)
        uses.data[self._loops(uses.indices)] = 0.0
        uses.eliminate_zeros()
        # A row that no graph can break is left out, such as one half of `== 0`.
        binding = np.flatnonzero(uses.maximum(0).sum(axis=1) > -constant)
        uses, capacity = uses[binding], 0.0 - constant[binding]
        if (uses.data < 0).any():
            raise FormulationError(
                f"it limits {self._describe(uses.indices[uses.data.argmin()])} from below, and "
                "m.edges and m.links may only be limited from above: any weight, however small, "
                "would meet that limit. Keep a sum of them <= a number, and use Require for an "
                "edge that must be there"
            )
        return GraphForm.of_limits(uses, np.maximum(capacity, np.finfo(float).min / 2), self.m.N)

    def _describe(self, column: Any) -> str:
        return describe_feature(int(column), self.m.names, self.m.design.D)

    def _loops(self, columns: Ints) -> Mask:
        """Mark the features that are 0 in every DAG: the diagonals of W and of the links."""
        N, D = self.m.N, self.m.design.D
        loops = np.hstack([np.eye(N, D, dtype=bool), np.eye(N, dtype=bool)])
        return loops.ravel()[columns]

    def _affine(self, sides: Sequence[tuple[Any, int]]) -> tuple[Sparse, Floats]:
        """Stack trees, each times its sign, as ``matrix @ features + constant``."""
        N, D = self.m.N, self.m.design.D
        jacobian, found, start = Jacobian(self._on_graph), [], 0
        places = np.arange(N * (D + N)).reshape(N, -1).T.ravel()
        for tree, sign in sides:
            for variable, (rows, entries, values) in jacobian(tree):
                first = D * N if variable is self.m.link_variable else 0
                found.append((start + rows, places[first:][entries], sign * values))
            start += tree.size
        rows, columns, values = map(np.concatenate, zip(*found, strict=True))
        if not np.isfinite(values).all():
            raise FormulationError(
                "it multiplies m.edges or m.links by a number that is not finite. Use Forbid for "
                "an edge that must not be there"
            )
        matrix = _summed(rows, columns, values, (start, len(places)))
        constant = self._values(sides, np.zeros((N, D + N)))
        if np.isnan(constant).any():
            raise FormulationError("it holds a NaN beside m.edges or m.links")
        self._check(sides, matrix, constant)
        return matrix, constant

    def _values(self, sides: Sequence[tuple[Any, int]], features: Floats) -> Floats:
        """Evaluate the trees at some features (N, F), without their parts on the weights."""
        m, weights = self.m, self._on_weights - self._on_graph
        edges, links = np.split(features.T, [m.design.D])
        evaluate = Evaluator({m.edge_variable.id: edges, m.link_variable.id: links})
        trees = [(self._with_zeros(x, weights), sign) for x, sign in sides]
        return np.concatenate([sign * dense(evaluate(x)).ravel() for x, sign in trees])

    def _check(self, sides: Sequence[tuple[Any, int]], matrix: Sparse, constant: Floats) -> None:
        """Compare a compiled map with CVXPY's values at a random point."""
        x = np.random.default_rng(0).random((self.m.N, matrix.shape[1] // self.m.N))
        with np.errstate(invalid="ignore"):
            miss = np.abs(matrix @ x.ravel() + constant - self._values(sides, x))
        size = abs(matrix).sum(axis=1) + np.abs(constant)
        if (miss > 1e-7 * size + 1e-12 * np.abs(matrix.data).max(initial=1.0)).any():
            raise FormulationError(
                "its use of m.edges or m.links could not be compiled. Write it with slices, "
                "cp.sum and cp.multiply"
            )


def _summed(rows: Ints, columns: Ints, values: Floats, shape: tuple[int, int]) -> Sparse:
    """Add up repeated entries. Those that cancel but for rounding come out as zero."""
    if shape[0] == 1 and (values >= 0).all():
        # Counting needs no sort, which would take most of the time for a price on each edge.
        totals = np.bincount(columns, values, shape[1])
        used = np.flatnonzero(totals)
        return Sparse((totals[used], used, [0, len(used)]), shape)
    matrix = Sparse((values, (rows, columns)), shape)
    if matrix.nnz < len(values):
        sizes = Sparse((np.abs(values), (rows, columns)), shape)
        matrix.data[np.abs(matrix.data) <= 1e-14 * sizes.data] = 0.0
    return matrix


def _refuse_nonlinear(node: Any) -> None:
    name = type(node).__name__.removesuffix("Approx")
    if name in _SIGNS or (isinstance(node, Atom) and node.is_atom_affine()):
        return
    products = ("multiply", "MulExpression", "DivExpression")
    what = "a product or a ratio of variables" if name in products else name
    raise FormulationError(
        f"it puts m.edges or m.links inside {what}, and they may only be used linearly. They are "
        "0 or 1, so cp.sum counts them, and x <= k limits every entry of x"
    )
