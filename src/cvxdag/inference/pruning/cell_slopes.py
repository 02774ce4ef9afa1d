"""The derivative of a score in each cell of the residual, whatever the score has compiled to."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.lazy import cp
from cvxdag.model.compiler.forms import Form
from cvxdag.model.compiler.pieces import Cost
from cvxdag.model.formulation import Formulation
from cvxdag.model.terms.squares import WeightedRows


class CellSlopes:
    """The score `forms` of a formulation, as a function of the residual (N, T).

    Attributes
    ----------
    squares : (N, T) array
        The second derivatives of the parts that have compiled to a Gram matrix.
    others : list of Form
        The forms with some other part that reads the residual.
    alone : bool
        Whether those parts read no other variable.
    """

    def __init__(self, formulation: Formulation, forms: Sequence[Form]) -> None:
        self.formulation, N, T = formulation, formulation.N, formulation.T
        self.squares = np.zeros((N, T))
        for part in (form.lowered.form for form in forms if form.lowered):
            if part.gram is not None:
                share = part.share if isinstance(part, WeightedRows) else 1 / T
                self.squares += np.broadcast_to(part.weight, N)[:, None] * share
        self.others = [f for f in forms if "residual" in f.touched and not f.column_form]
        self.alone = all(self._compiled(f) or len(f.trees[0].variables()) == 1 for f in self.others)

    def at(self, residual: Floats, window: Floats) -> Floats:
        """Return the slopes (N, T). Kinks are rounded within a thousandth of `window` (N, 1)."""
        total = self.squares * residual
        for form in self.others:
            if self._compiled(form):
                total += self._of_pieces(form, residual, 1e-3 * window)
            else:
                total += self._by_cvxpy(form, residual)
        return total

    def _compiled(self, form: Form) -> bool:
        """Tell whether a form is a sum of known functions of the residual alone."""
        return (
            form.lowered is not None
            and form.lowered.leaves() == {self.formulation.compiler.leaves.residual}
            and all(isinstance(piece, Cost) for piece in form.lowered.pieces)
        )

    def _of_pieces(self, form: Form, residual: Floats, step: Floats) -> Floats:
        assert form.lowered is not None
        leaf = self.formulation.compiler.leaves.residual
        slopes = {leaf: form.lowered.linear.get(leaf, np.zeros(leaf.size))}
        for piece in form.lowered.pieces:
            assert isinstance(piece, Cost)
            v = piece.argument.value({leaf: residual.ravel()})
            if len(v) == len(piece.weights):
                # A central difference is several times quicker than a proximal map.
                move = piece.argument.value({leaf: (residual + step).ravel()}) - v
                rise = piece.values(v + move) - piece.values(v - move)
                slope = np.divide(rise, 2 * move, out=np.zeros(len(v)), where=move != 0)
            else:
                slope = piece.slopes(v)
            piece.argument.adjoint(slope, slopes)
        return slopes[leaf].reshape(residual.shape)

    def _by_cvxpy(self, form: Form, residual: Floats) -> Floats:
        """Return CVXPY's gradient with the other variables near zero, or NaN if it has none."""
        from cvxdag.model.compiler.trees import dense, substituted

        (tree,), cells = form.trees, cp.Variable(residual.T.shape, value=residual.T)
        swaps: dict[int, Any] = {
            id(v): cp.Constant(v.project(np.zeros(v.shape))) for v in tree.variables()
        }
        swaps[id(self.formulation.compiler.model.residual_variable)] = cells
        try:
            gradient = substituted(tree, swaps).grad.get(cells, np.zeros(residual.size))
        except (NotImplementedError, ValueError, TypeError):
            gradient = None
        if gradient is None:
            return np.full(residual.shape, np.nan)
        # CVXPY lists the entries of a gradient by column, and so one target after another.
        return form.factor * dense(gradient).reshape(residual.shape)
