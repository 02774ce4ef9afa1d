"""The lasso penalty."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cvxdag.core.arrays import Floats
from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.noise import default_strengths, innovation_spreads
from cvxdag.model.terms.base import Penalty
from cvxdag.model.terms.entries import check_non_negative, entry_table

if TYPE_CHECKING:
    from cvxdag.model.terms.variables import Model


class L1(Penalty):
    """``Σ w·|W| + Σ a·|A|``, which sets weak effects to zero.

    Parameters
    ----------
    w : float or (N, N) array, optional
    a : float, (P,), (N, N), (N·P, N) or (P, N, N) array, optional
        The strengths, for a block, a lag or an entry. Each defaults to the value that `learn`
        uses with least squares; 0 leaves a block unpenalised.
    unit_free : bool
        Multiply each strength by the size of its cause: the standard deviation of what the lags
        do not predict of it. Beside `GaussianLikelihood` the objective then has no unit, and the
        defaults leave out the noise variance.
    """

    def __init__(
        self, w: ArrayLike | None = None, a: ArrayLike | None = None, *, unit_free: bool = False
    ) -> None:
        for name, value in [("w", w), ("a", a)]:
            if value is not None:
                check_non_negative(value, f"{type(self).__name__}'s {name}")
        self.w, self.a, self.unit_free = w, a, unit_free

    def strengths(self, design: Design) -> Floats:
        """Return the factor on each coefficient's magnitude, (D, 1) or (D, N).

        Parameters
        ----------
        design : Design
            The data.
        """
        w, a = self.w, self.a
        if w is None or a is None:
            usual_w, usual_a = default_strengths(design, 1.0 if self.unit_free else None)
            w, a = usual_w if w is None else w, usual_a if a is None else a
        assert w is not None and a is not None
        table = entry_table(w, a, design)
        if self.unit_free:
            return table * np.tile(innovation_spreads(design), design.P + 1)[:, None]
        return table

    def column_form(self, design: Design) -> ColumnForm:
        return ColumnForm(l1=self.strengths(design))

    def expression(self, m: "Model") -> "cp.Expression":
        strengths = np.broadcast_to(self.strengths(m.design), m.scaled.shape)
        return cp.sum(cp.multiply(strengths, cp.abs(m.scaled)))
