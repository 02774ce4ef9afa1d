"""Signs that follow the data."""

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats
from cvxdag.data import Design
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.terms.box import Box

# The familywise chance that some unrelated pair is allowed a negative weight.
_LEVEL = 0.05


class DataSigns(Box):
    """Effects are not negative, except between series that are clearly opposed in the data.

    A cause may act negatively if its association with the effect, given the effect's own past, is
    significantly negative at the lag where it is strongest. A series' own past is always free.
    These are plain bounds, so a proof covers the best DAG under them, and not the choice of them.

    Examples
    --------
    >>> import cvxdag as cd
    >>> data = cd.simulate(N=4, T=500, lags=1, signed=True).data
    >>> bool((cd.learn(data, lags=1, signed="auto").graph.W < 0).any())
    True
    """

    def __init__(self) -> None:
        pass

    def column_form(self, design: Design) -> ColumnForm:
        N, P = design.N, design.P
        association = design.remembered(associations).reshape(P + 1, N, N)
        strongest = np.take_along_axis(association, np.abs(association).argmax(axis=0)[None], 0)[0]
        least = -special.ndtri(_LEVEL / association.size) / np.sqrt(max(design.T - P - 3, 1))
        free = (strongest < -np.tanh(least)) | np.eye(N, dtype=bool)
        lower = np.tile(np.where(free, -np.inf, 0.0), (P + 1, 1))
        np.fill_diagonal(lower, 0.0)
        return ColumnForm(lower=lower)


def associations(design: Design) -> Floats:
    """Return the correlation (D, N) of each regressor with each series, given that one's past."""
    N, spread = design.N, np.sqrt(np.maximum(np.diag(design.gram), 1e-300))
    found = np.zeros((design.D, N))
    for j in range(N):
        own = design.gram[j::N] / np.outer(spread[j::N], spread)
        weights = np.linalg.solve(own[1:, N + j :: N] + 1e-10 * np.eye(design.P), own[1:])
        left = np.maximum(1 - np.einsum("pd,pd->d", own[1:], weights), 1e-9)
        found[:, j] = (own[0] - own[1:, j] @ weights) / np.sqrt(left * left[j])
        found[j::N, j] = 0.0
    return found
