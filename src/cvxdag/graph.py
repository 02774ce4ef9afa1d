"""A fitted graph: weights, their standard errors, and the table of edges."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from cvxdag.arrays import Floats, Mask
from cvxdag.dag import stack, topological_order

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, kw_only=True)
class Graph:
    """The model ``x_t = intercept + Wᵀ x_t + Σ_p A_pᵀ x_{t−p} + noise``.

    With ``standardize=True``, x is each series divided by its standard deviation.

    Attributes
    ----------
    names : tuple of str
    W, A : (N, N) and (P, N, N) arrays
        The weights, as [cause, effect]. W is exactly acyclic.
    W_error, A_error : arrays of the same shapes
        Standard errors, which take the choice of edges as given.
    intercept, noise : (N,) arrays
        Each series' constant, and the standard deviation of its residual.
    undecided : (N, N) mask or None
        Under a likelihood, the edges of W whose direction the data cannot decide.
    rule : str
        How the edges were chosen.
    """

    names: tuple[str, ...]
    W: Floats = field(repr=False)
    A: Floats = field(repr=False)
    W_error: Floats = field(repr=False)
    A_error: Floats = field(repr=False)
    intercept: Floats = field(repr=False)
    noise: Floats = field(repr=False)
    undecided: Mask | None = field(repr=False)
    rule: str

    @property
    def order(self) -> tuple[str, ...]:
        """The names, with every instantaneous cause before its effects."""
        return tuple(self.names[node] for node in topological_order(self.W))

    def edges(self) -> "pd.DataFrame":
        """Return a row for each edge, by lag and then by strength of evidence.

        The columns are cause, effect, lag, weight, std_error and t, and under a likelihood
        also undecided.
        """
        import pandas as pd

        B, names = stack(self.W, self.A), np.array(self.names, dtype=object)
        rows, effects = np.nonzero(B)
        lags, causes = np.divmod(rows, len(names))
        weights, errors = B[rows, effects], stack(self.W_error, self.A_error)[rows, effects]
        table = pd.DataFrame(
            {
                "cause": pd.array(names[causes], dtype="str"),
                "effect": pd.array(names[effects], dtype="str"),
                "lag": lags,
                "weight": weights,
                "std_error": errors,
                "t": weights / errors,
            }
        )
        if self.undecided is not None:
            table["undecided"] = (lags == 0) & self.undecided[causes, effects]
        return table.iloc[np.lexsort((-np.abs(weights / errors), lags))].reset_index(drop=True)
