"""Penalties besides the plain lasso. Beside a likelihood each acts on ``m.scaled``."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdag.core.arrays import Floats
from cvxdag.core.dag import stack
from cvxdag.core.lazy import cp
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.model.lasso.problem import ColumnForm
from cvxdag.model.noise import noise_variance
from cvxdag.model.terms.base import Penalty
from cvxdag.model.terms.entries import (
    by_name,
    check_non_negative,
    check_positive,
    entry_table,
    spreads,
)
from cvxdag.model.terms.l1 import L1
from cvxdag.model.terms.parameters import present_value

if TYPE_CHECKING:
    from cvxdag.model.terms.variables import Model

# The standardised weight at which `AdaptiveL1` leaves a strength about as it is.
_NEUTRAL_WEIGHT = 0.1


def _half_squares(strengths: Floats, values: "cp.Expression") -> "cp.Expression":
    roots = np.broadcast_to(np.sqrt(strengths), values.shape)
    return cp.sum_squares(cp.multiply(roots, values)) / 2


class Ridge(Penalty):
    """``Σ w·W²/2 + Σ a·A²/2``, which shrinks weights and sets none to zero.

    Parameters
    ----------
    w, a : float or array
        The strengths, in any shape that `L1` takes. A block that is left out is not penalised.
    """

    def __init__(self, w: ArrayLike = 0.0, a: ArrayLike = 0.0) -> None:
        check_non_negative(w, "Ridge's w")
        check_non_negative(a, "Ridge's a")
        self.w, self.a = w, a

    def column_form(self, design: Design) -> ColumnForm:
        return ColumnForm(ridge=entry_table(self.w, self.a, design))

    def expression(self, m: "Model") -> "cp.Expression":
        return _half_squares(entry_table(self.w, self.a, m.design), m.scaled)


class ElasticNet(Penalty):
    """``l1_ratio·L1(w, a) + (1 − l1_ratio)·Ridge(w, a)``, with the default strengths of `L1`.

    Parameters
    ----------
    w, a : float or array, optional
        The strengths, as for `L1`.
    l1_ratio : float
        The share of the lasso, from 0 to 1.
    """

    def __init__(
        self, w: ArrayLike | None = None, a: ArrayLike | None = None, *, l1_ratio: float = 0.5
    ) -> None:
        for name, value in [("w", w), ("a", a), ("l1_ratio", l1_ratio)]:
            check_non_negative(0.0 if value is None else value, f"ElasticNet's {name}")
        if np.ndim(l1_ratio) or present_value(l1_ratio) > 1:
            raise FormulationError(f"ElasticNet's l1_ratio must be from 0 to 1, not {l1_ratio!r}")
        self.w, self.a, self.l1_ratio = w, a, l1_ratio

    def column_form(self, design: Design) -> ColumnForm:
        strengths = L1(self.w, self.a).strengths(design)
        return ColumnForm(l1=self.l1_ratio * strengths, ridge=(1 - self.l1_ratio) * strengths)

    def expression(self, m: "Model") -> "cp.Expression":
        lasso = L1(self.w, self.a)
        squares = _half_squares(lasso.strengths(m.design), m.scaled)
        return self.l1_ratio * lasso.expression(m) + (1 - self.l1_ratio) * squares


class GroupLasso(Penalty):
    """``Σ_ij strength·‖(A_1[i, j], …, A_P[i, j])‖``, which drops all lags of a pair together.

    Parameters
    ----------
    strength : float or (N, N) array, optional
        By default the noise variance times ``√((log(NK) + K − 1) / T)`` for groups of K weights,
        which at K = 1 is the default of `L1` for A.
    instantaneous : bool
        Put W[i, j] in the group too.
    """

    def __init__(self, strength: ArrayLike | None = None, *, instantaneous: bool = False) -> None:
        if strength is not None:
            check_non_negative(strength, "GroupLasso's strength")
        self.strength, self.instantaneous = strength, instantaneous

    def _strengths(self, design: Design) -> Floats:
        N, T, K = design.N, design.T, max(design.P + bool(self.instantaneous), 1)
        if self.strength is None:
            usual = design.remembered(noise_variance) * np.sqrt((np.log(N * K) + K - 1) / T)
            return np.full((N, N), usual)
        strengths = by_name(self.strength, design.names)
        if strengths.shape not in [(), (N, N)]:
            raise FormulationError(f"strength must be a number or {(N, N)}, not {strengths.shape}")
        return np.broadcast_to(strengths, (N, N))

    def expression(self, m: "Model") -> "cp.Expression":
        first, strengths = 0 if self.instantaneous else 1, self._strengths(m.design)
        if first > m.P:
            return cp.Constant(0.0)
        groups = cp.reshape(m.scaled[first * m.N :], (m.P + 1 - first, m.N**2), order="C")
        return strengths.ravel() @ cp.norm(groups, 2, axis=0)


class CloseTo(Penalty):
    """``strength/2 · (‖W − prior W‖² + ‖A − prior A‖²)``, which draws the fit to a known graph.

    Parameters
    ----------
    W : (N, N) array, optional
    A : (P, N, N) or (N·P, N) array, optional
        The prior weights, as [cause, effect]. A block that is left out is not penalised.
    strength : float
        Where it equals the variance of a cause, the prior counts about as much as the data.
    """

    def __init__(
        self, W: ArrayLike | None = None, A: ArrayLike | None = None, strength: float = 1.0
    ) -> None:
        if W is None and A is None:
            raise FormulationError("CloseTo needs a prior W, a prior A or both")
        check_non_negative(strength, "CloseTo's strength")
        if np.ndim(strength):
            raise FormulationError("CloseTo's strength must be one number")
        self.W, self.A, self.strength = W, A, strength

    def _prior(self, design: Design) -> Floats:
        N, P = design.N, design.P
        W = np.zeros((N, N)) if self.W is None else by_name(self.W, design.names)
        A = np.zeros((P, N, N)) if self.A is None else by_name(self.A, design.names)
        if W.shape != (N, N) or A.shape not in [(P, N, N), (N * P, N)]:
            raise FormulationError(
                f"the prior must be W as {(N, N)} and A as {(P, N, N)}, not {W.shape} and {A.shape}"
            )
        if not np.isfinite(prior := stack(W, A).T).all():
            raise FormulationError("the prior holds weights that are not finite")
        return prior

    def _strengths(self, design: Design) -> Floats:
        w, a = (0.0 if block is None else self.strength for block in (self.W, self.A))
        return entry_table(w, a, design)

    def column_form(self, design: Design) -> ColumnForm:
        prior, ridge = self._prior(design), self._strengths(design)
        pull = ridge * prior
        return ColumnForm(ridge=ridge, pull=pull, constant=(pull * prior).sum(axis=0) / 2)

    def expression(self, m: "Model") -> "cp.Expression":
        prior = self._prior(m.design) @ cp.diag(m.precision)
        return _half_squares(self._strengths(m.design), m.scaled - prior)


@dataclass(frozen=True, eq=False, repr=False)
class _Pilot:
    """The weights of a pilot fit, without the data and the problem that a result holds on to."""

    names: tuple[str, ...] | None
    W: Floats
    A: Floats

    def __repr__(self) -> str:
        return f"<graph of {len(self.W)} series>"


class AdaptiveL1(L1):
    """`L1` that is lighter on the edges that a pilot fit found, and heavier on the others.

    Each strength is multiplied by ``(0.1 / (z + 1/√T))^power``, where z is the magnitude of the
    pilot's weight times the spread of its cause over that of its effect.

    Parameters
    ----------
    pilot : Result or Graph
        A fit of the same series, in the same units and with the same lags.
    w, a, unit_free
        As for `L1`.
    power : float
    """

    def __init__(
        self,
        pilot: Any,
        w: ArrayLike | None = None,
        a: ArrayLike | None = None,
        *,
        power: float = 1.0,
        unit_free: bool = False,
    ) -> None:
        super().__init__(w, a, unit_free=unit_free)
        check_positive(power, "AdaptiveL1's power")
        if not (hasattr(pilot, "W") and hasattr(pilot, "A")):
            kind = type(pilot).__name__
            raise FormulationError(f"AdaptiveL1's pilot must be a Result or a Graph, not a {kind}")
        self.pilot = _Pilot(getattr(pilot, "names", None), np.array(pilot.W), np.array(pilot.A))
        self.power = power

    def strengths(self, design: Design) -> Floats:
        N, pilot, spread = design.N, self.pilot, spreads(design)
        names = list(pilot.names or design.names)
        if sorted(names) != sorted(design.names) or pilot.A.shape != (design.P, N, N):
            raise FormulationError(
                f"the pilot must have the problem's {N} series and {design.P} lags; it has "
                f"{len(pilot.A)} lags and the series {', '.join(names[:8])}"
            )
        place = [names.index(name) for name in design.names]
        B = stack(pilot.W[place][:, place], pilot.A[:, place][:, :, place]).T
        size = np.abs(B) * spread[:, None] / spread[:N]
        return super().strengths(design) * (_NEUTRAL_WEIGHT / (size + design.T**-0.5)) ** self.power
