"""Caps on the total weight that flows into a series."""

from typing import TYPE_CHECKING

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.dag import series_and_lag
from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.terms.base import Constraint
from cvxdag.model.terms.entries import (
    Lags,
    Several,
    as_list,
    check_positive,
    chosen_entries,
    describe_entry,
    spreads,
)
from cvxdag.model.terms.parameters import present_value

if TYPE_CHECKING:
    from cvxdag.model.terms.variables import Model


class _Budget(Constraint):
    """``Σ_i shares[i, j]·|B[i, j]| ≤ 1`` for each target j."""

    def shares(self, design: Design) -> Floats:
        """Return the part (D, N) of its target's budget that a unit of each weight uses.

        Parameters
        ----------
        design : Design
            The data.
        """
        raise NotImplementedError

    def constraints(self, m: "Model") -> "list[cp.Constraint]":
        shares = self.shares(m.design)
        capped = np.flatnonzero(shares.any(axis=0))
        if not len(capped):
            return []
        if m.fixed is not None:
            # With B fixed the precision cancels. Kept in, a binding cap would have no interior.
            return [cp.Constant((shares * np.abs(m.fixed)).sum(axis=0)) <= 1]
        used = cp.sum(cp.abs(cp.multiply(shares[:, capped], m.scaled[:, capped])), axis=0)
        return [used <= m.precision[capped]]

    def conflict(self, design: Design, least: Floats) -> str | None:
        used = self.shares(design) * np.abs(least)
        total = used.sum(axis=0)
        j = int(total.argmax())
        if total[j] <= 1 + 1e-12:
            return None
        entries = [describe_entry(i, j, design.names) for i in used[:, j].nonzero()[0].tolist()]
        return (
            f"the required weights into {design.names[j]} come to {total[j]:.4g} times what it "
            f"allows: {'; '.join(entries[:5])}{' and more' if len(entries) > 5 else ''}"
        )


class MaxIncoming(_Budget):
    """The magnitudes of the weights into each series add up to `limit` at most.

    Parameters
    ----------
    limit : float
    effect : name, position or a list of them, optional
        The series to cap. By default each one.
    lag : int, list of int or "lags", optional
        The lags that count. By default all, 0 included.
    """

    def __init__(self, limit: float, *, effect: Several = None, lag: Lags = None) -> None:
        check_positive(limit, "MaxIncoming's limit")
        self.limit, self.effect, self.lag = limit, as_list(effect), as_list(lag)

    def shares(self, design: Design) -> Floats:
        return chosen_entries(None, self.effect, self.lag, design) / self.limit


class Stable(_Budget):
    """A convex condition that is sufficient, and not necessary, for a stable process.

    With s the spreads of the series, each target j must have

        Σ_i |W[i, j]| s_i + Σ_p Σ_i |A_p[i, j]| s_i / radius^p ≤ s_j.

    No root of the process then exceeds `radius` in modulus: in a mode that decayed more slowly,
    the first of the series with the largest |x_j|/s_j would be more than its causes supply.
    Many stable processes fail the test, above all those with strong instantaneous effects.
    Without lags there is nothing to restrict.

    Parameters
    ----------
    radius : float
        The bound on the spectral radius of the companion matrix, above 0 and below 1.
    """

    def __init__(self, radius: float = 0.99) -> None:
        check_positive(radius, "Stable's radius")
        if present_value(radius) >= 1:
            raise FormulationError(f"Stable's radius must be below 1, not {radius!r}")
        self.radius = radius

    def shares(self, design: Design) -> Floats:
        if not design.P:
            return np.zeros((design.D, design.N))
        spread, lags = spreads(design), series_and_lag(np.arange(design.D), design.N)[1]
        return (spread / self.radius**lags)[:, None] / spread[: design.N]
