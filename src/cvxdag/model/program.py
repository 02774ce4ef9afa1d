"""A formulation written out in CVXPY."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.data import Design
from cvxdag.model.compiler.cvxpy_form import checked_parts
from cvxdag.model.compiler.forms import Form
from cvxdag.model.compiler.trees import substituted
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.noise import gram_root
from cvxdag.model.terms.base import Constraint
from cvxdag.model.terms.squares import gram_squares
from cvxdag.model.terms.variables import Model


class Program:
    """The variables `model`, the expression `objective` and the list `constraints`.

    Given the `symbolic` model that the forms were compiled on, a root of the Gram matrix stands in
    for the rows of the data wherever that is exact. Without it, each term is as it was written.
    """

    def __init__(
        self, m: Model, forms: Sequence[Form], positive: bool, symbolic: Model | None = None
    ) -> None:
        self.model, self.objective = m, cp.Constant(0.0)
        self.constraints: list[cp.Constraint] = []
        self.parts = [cvxpy_trees(form, m, symbolic) for form in forms]
        for form, trees in zip(forms, self.parts, strict=True):
            if isinstance(form.term, Constraint):
                self.constraints += trees
            else:
                self.objective += form.factor * trees[0]
        if m.lifted is not None and positive:
            self.constraints.append(m.lifted >= 0)

    def problem(self, allowed: Mask | None = None) -> cp.Problem:
        """Return the problem, with W held at zero outside the mask `allowed` (N, N)."""
        constraints = list(self.constraints)
        if allowed is not None:
            causes, targets = np.nonzero(~allowed & ~np.eye(len(allowed), dtype=bool))
            constraints += [self.model.scaled[causes, targets] == 0] if len(causes) else []
        return cp.Problem(cp.Minimize(self.objective), constraints)


def cvxpy_trees(form: Form, m: Model, symbolic: Model | None) -> list[Any]:
    """Return a term's expression, or its constraints, in the variables of a model.

    What the term says about the graph is left out.
    """
    exact = form.on_norms and not form.needs_rows and not form.tentative
    # Proofs allow for the Gram matrix's rounding only in column forms. Others need it precise.
    if symbolic is not None and exact and (form.column_form or m.design.remembered(_is_precise)):
        swaps = {id(old): new for old, new in zip(symbolic.blocks, m.blocks, strict=True)}
        swaps |= {key: _via_gram_root(m, *entry) for key, entry in form.on_norms.items()}
        trees = [substituted(tree, swaps) for tree in form.trees]
        if all(v is not symbolic.residual_variable for tree in trees for v in tree.variables()):
            return trees
    return checked_parts(form.term, m).rest


def _via_gram_root(m: Model, node: cp.Expression, Q: Any, power: float) -> cp.Expression:
    """Return ``(Q @ n²)^power`` in the shape of a node, for the residual's column norms n."""
    gram, sign = m.design.gram, -1.0 if node.is_concave() else 1.0
    if power == 1 and node.size == 1 and Q.nnz == m.N:
        total = gram_squares(ColumnForm(gram=gram, weight=2 * m.T * sign * Q.toarray()[0]), m)
        return cp.reshape(sign * total, node.shape, order="C")
    root = m.design.remembered(_root)
    misfit = root[:, : m.N] - root @ m.scaled
    if m.offset is not None:
        misfit = cp.vstack([misfit, cp.reshape(m.offset, (1, m.N), order="C")])
    if power == 1:
        found = (m.T * Q) @ cp.sum(cp.square(misfit), axis=0)
    else:
        columns = cp.multiply(np.sqrt(m.T * Q.data)[None], misfit[:, Q.indices])
        found = cp.norm(cp.reshape(columns, (-1, node.size), order="F"), 2, axis=0)
    return cp.reshape(found, node.shape, order="C")


def _root(design: Design) -> Floats:
    return gram_root(design.gram)


def _is_precise(design: Design) -> bool:
    """Tell whether the Gram matrix gives every residual's norm to ten digits."""
    spread = np.sqrt(np.maximum(np.diag(design.gram), 1e-300))
    return bool(np.linalg.eigvalsh(design.gram / np.outer(spread, spread))[0] > 1e-6 * design.D)
