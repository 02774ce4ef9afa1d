"""The constraint that W is a DAG, and its convex relaxation.

``h(W) = N log s − log det(sI − W)`` is not convex, but ``det(sI − W)² = det Θ`` with
``Θ = s²I − s(W + Wᵀ) + WWᵀ``. Letting a variable M ⪰ WWᵀ stand for the product makes
``−½ log det Θ ≤ −N log s`` a DCP constraint that every DAG satisfies.
"""

import math
import numbers
from typing import TYPE_CHECKING

import numpy as np

from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.terms.base import Constraint

if TYPE_CHECKING:
    from cvxdag.model.terms.variables import Model


class Acyclic(Constraint):
    """W has no cycle. Every problem has this constraint, whether it is listed or not.

    Parameters
    ----------
    s : float
        The shift in ``log det(sI − W)``. It shapes the relaxation and the multipliers' path,
        and has no effect on which graphs are feasible.
    """

    def __init__(self, s: float = 1.0) -> None:
        if not (isinstance(s, numbers.Real) and 0 < s < math.inf):
            raise FormulationError(f"Acyclic's s must be a positive number, not {s!r}")
        self.s: float = float(s)

    def column_form(self, design: Design) -> ColumnForm:
        """Add nothing: acyclicity is what ties the columns together, and each backend's job.

        Parameters
        ----------
        design : Design
            The data.
        """
        return ColumnForm()

    def constraints(self, m: "Model") -> "list[cp.Constraint]":
        """Forbid loops, and in the lifted relaxation add the log-det constraint.

        Parameters
        ----------
        m : Model
            The variables to write it in.
        """
        # Scaling the columns of a DAG leaves a DAG, so this holds beside a likelihood too.
        W, M, N, s = m.scaled[: m.N], m.lifted, m.N, self.s
        found = [W[np.arange(N), np.arange(N)] == 0]
        if M is not None:
            theta = s * s * np.eye(N) - s * (W + W.T) + M
            found.append(cp.bmat([[M, W], [W.T, np.eye(N)]]) >> 0)
            found.append(-cp.log_det(theta) / 2 <= -N * math.log(s))
        return found
