"""What is known of the graph beforehand. Each term is a set of bounds, so it costs no time."""

from collections.abc import Iterable

import numpy as np

from cvxdag.core.arrays import Mask
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.terms.box import Box
from cvxdag.model.terms.entries import (
    Lags,
    Series,
    Several,
    as_list,
    at_lags,
    check_positive,
    chosen_entries,
    series_mask,
    spreads,
)

# The default least weight of `Require`, in spreads of the effect for one spread of the cause.
_LEAST = 0.01


def _held_at_zero(entries: Mask) -> ColumnForm:
    return ColumnForm(lower=np.where(entries, 0.0, -np.inf), upper=np.where(entries, 0.0, np.inf))


class Forbid(Box):
    """No edge from `cause` to `effect`.

    Parameters
    ----------
    cause, effect : name, position, a list of them, or None for every series
    lag : int, list of int or "lags", optional
        By default every lag, 0 included. ``"lags"`` is every lag from 1.
    """

    def __init__(self, cause: Several, effect: Several, lag: Lags = None) -> None:
        self.cause, self.effect, self.lag = as_list(cause), as_list(effect), as_list(lag)

    def column_form(self, design: Design) -> ColumnForm:
        return _held_at_zero(chosen_entries(self.cause, self.effect, self.lag, design))


class Require(Box):
    """An edge from `cause` to `effect`, which pruning keeps too.

    Parameters
    ----------
    cause, effect : name, position or a list of them
    lag : int, list of int or "lags"
        The edge is required at each of these lags.
    least : float, optional
        Its least magnitude, since "not zero" is no convex constraint. By default, the weight at
        which the cause's spread moves the effect by 1% of its own.
    negative : bool
        Require a negative weight instead of a positive one.
    """

    def __init__(
        self,
        cause: Several,
        effect: Several,
        lag: Lags = 0,
        *,
        least: float | None = None,
        negative: bool = False,
    ) -> None:
        if least is not None:
            check_positive(least, "Require's least, a magnitude whose sign negative= sets,")
        self.cause, self.effect, self.lag = as_list(cause), as_list(effect), as_list(lag)
        self.least, self.negative = least, negative

    def column_form(self, design: Design) -> ColumnForm:
        chosen, spread = chosen_entries(self.cause, self.effect, self.lag, design), spreads(design)
        if not chosen.any():
            raise FormulationError("the problem has no lags")
        least = self.least or _LEAST * spread[: design.N] / spread[:, None]
        if self.negative:
            return ColumnForm(upper=np.where(chosen, -least, np.inf))
        return ColumnForm(lower=np.where(chosen, least, -np.inf))


class Tiers(Box):
    """No edge from a later tier to an earlier one: ``Tiers(["a", "b"], ["c"])``.

    Edges within a tier are free, and so are those of a series that is in no tier.

    Parameters
    ----------
    *tiers : name, position or a list of them
        Earliest first.
    lag : int, list of int or "lags", optional
        By default every lag. With ``lag=0``, the past of any series may affect any other.
    """

    def __init__(self, *tiers: Series | Iterable[Series], lag: Lags = None) -> None:
        if len(tiers) < 2:
            raise FormulationError('Tiers needs two tiers or more, as in Tiers(["a", "b"], ["c"])')
        self.tiers, self.lag = tuple(map(as_list, tiers)), as_list(lag)

    def column_form(self, design: Design) -> ColumnForm:
        members = np.array([series_mask(tier, design.names) for tier in self.tiers])
        if twice := [design.names[j] for j in np.flatnonzero(members.sum(axis=0) > 1)]:
            raise FormulationError(f"a series can be in one tier only: {', '.join(twice)}")
        rank, listed = members.argmax(axis=0), members.any(axis=0)
        backward = (rank[:, None] > rank) & np.outer(listed, listed)
        return _held_at_zero(at_lags(backward, self.lag, design.P))


class _Role(Box):
    def __init__(self, *names: Series | Iterable[Series], lag: Lags = None) -> None:
        if not names:
            raise FormulationError(f"{type(self).__name__} needs the name of a series")
        self.names, self.lag = tuple(map(as_list, names)), as_list(lag)

    def _incoming(self, design: Design) -> Mask:
        """Mark the pairs (N, N) that lead from another series into a named one."""
        named = np.any([series_mask(name, design.names) for name in self.names], axis=0)
        return named & ~np.eye(design.N, dtype=bool)


class OnlyCause(_Role):
    """No other series affects these, at any lag or at `lag`. Their own past still may.

    Parameters
    ----------
    *names : name, position or a list of them
    lag : int, list of int or "lags", optional
        By default every lag, 0 included.
    """

    def column_form(self, design: Design) -> ColumnForm:
        return _held_at_zero(at_lags(self._incoming(design), self.lag, design.P))


class OnlyEffect(_Role):
    """These affect no other series, at any lag or at `lag`. They may affect their own future.

    Parameters
    ----------
    *names : name, position or a list of them
    lag : int, list of int or "lags", optional
        By default every lag, 0 included.
    """

    def column_form(self, design: Design) -> ColumnForm:
        return _held_at_zero(at_lags(self._incoming(design).T, self.lag, design.P))
