"""The default prices of an edge, by empirical Bayes.

A pilot fit gives each possible edge a statistic z, which is standard normal if there is no such
edge. A share of the edges is real, and there the mean μ of z has a density proportional to
``μ²·N(μ; 0, τ²)``: Johnson and Rossell's moment prior, under which a real edge is seldom tiny. The
share and τ² are fitted by maximum likelihood, for W and for A apart. The price is the one with the
highest expected F1, or the extended BIC's if the statistics look like pure noise.

Within this module a price is in units of z², in which the BIC's is log T.
"""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.blas import threads_for
from cvxdag.core.dag import lag_zero, precedes
from cvxdag.data import Design
from cvxdag.model.best_subset.form import GraphForm
from cvxdag.model.best_subset.problem import BestSubsetProblem
from cvxdag.model.lasso.problem import ColumnForm, LassoProblem
from cvxdag.model.noise import objective_unit
from cvxdag.model.separable import SeparableProblem

# No price is below that of the usual 5% test.
_LOWEST = 3.84
# The likelihood-ratio statistic that rejects pure noise: χ² with two degrees of freedom, at 1%.
_CLEAR = 9.21
# The statistics are counted in bins with these centres. The outer two also hold all beyond them.
_STEP = 0.05
_Z = np.arange(-1000, 1001) * _STEP
_TAU_SQUARED = np.geomspace(1, 1000, 40)[:, None]


@runtime_checkable
class _Smooth(Protocol):
    def derivatives(self, B: Floats) -> tuple[Floats, Floats]:
        """Return the score's first and second derivatives in each cell."""


def default_prices(design: Design, rest: SeparableProblem) -> tuple[float, float]:
    """Return the prices of an edge of W and of A, in the objective's units.

    `rest` is the formulation without its terms about the graph.
    """
    N, T = design.N, design.T
    with threads_for(design.D):
        z, support, variances = _pilot(rest)
        gains = _gains(rest, support, variances)
    unit = np.exp(np.log(gains).mean())
    positive, negative = rest.upper > 0, rest.lower < 0
    tested = (positive | negative) & ~rest.required & ~np.eye(N, design.D, dtype=bool)
    z, signed = np.where(positive, z, -z), np.broadcast_to(positive & negative, z.shape)
    extended_bic = max(np.log(T) + 2 * np.log(design.D), _LOWEST)

    def price(block: slice, directions: int) -> float:
        chosen = tested[:, block]
        mixture = _Mixture.fit(z[:, block][chosen], signed[:, block][chosen], directions)
        best = mixture.best_price(gains / unit, extended_bic) if mixture else extended_bic
        return float(unit * best / (2 * T))

    return price(slice(N), directions=2), price(slice(N, None), directions=1)


def _pilot(rest: SeparableProblem) -> tuple[Floats, Mask, Floats]:
    """Let each target choose its causes stepwise among all series and lags, at the price 2 log D.

    Return Fisher's z (N, D) of each edge given the other chosen ones, the chosen edges (N, D), and
    the residual variances (N,). Cycles are allowed: a wrong ordering would distort z more.
    """
    design, N, D, T = rest.design, rest.N, rest.D, rest.T
    score = ColumnForm(gram=design.gram, likelihood=True, lower=rest.lower.T, upper=rest.upper.T)
    pilot = LassoProblem.add([score], design)
    assert pilot is not None
    prices = GraphForm.of_prices(np.repeat([[np.log(D) / T, 0.0]], [D, N], axis=1), N)
    z, variances, spread = np.empty((N, D)), np.empty(N), pilot.spread
    support = BestSubsetProblem.of(pilot, prices).fit().coefficients != 0
    for j, causes in enumerate(map(np.flatnonzero, support)):
        cross = pilot.gram[causes] / spread[causes, None] / spread
        inverse = np.linalg.inv(cross[:, causes] + 1e-10 * np.eye(len(causes)))
        slopes = inverse @ cross
        left = np.maximum(1 - (slopes * cross).sum(axis=0), 1e-9)
        r = (pilot.gram[j] / spread[j] / spread - slopes[:, j] @ cross) / np.sqrt(left[j] * left)
        r[causes] = slopes[:, j] / np.sqrt(slopes[:, j] ** 2 + left[j] * np.abs(np.diag(inverse)))
        z[j] = np.sqrt(max(T - len(causes) - 3, 1)) * np.arctanh(np.clip(r, -1 + 1e-12, 1 - 1e-12))
        variances[j] = left[j] * spread[j] ** 2
    return z, support, variances


def _gains(rest: SeparableProblem, support: Mask, variances: Floats) -> Floats:
    """Return g (N,), such that an edge into target j lowers the score by about ``g[j]·z² / 2T``."""
    gains = np.full(rest.N, objective_unit(rest))
    if isinstance(rest, LassoProblem) and not rest.likelihood:
        own = variances * rest.weight
        return gains * own / np.exp(np.log(own).mean())
    if isinstance(rest, _Smooth):
        # For a loss with the slope ψ the gain is E ψ² / E ψ′, which outliers cannot inflate.
        allowed = precedes(np.argsort(variances, kind="stable")) | lag_zero(rest.required)
        slopes, bends = rest.derivatives(rest.restricted(support).fit(allowed).coefficients)
        with np.errstate(all="ignore"):
            own = rest.T * (slopes**2).sum(axis=1) / bends.sum(axis=1)
        return np.where(np.isfinite(own) & (own > 0), own, gains)
    return gains


def _log_bayes_factors() -> Floats:
    """Return the log of the density of z for a positive edge over that for none, by τ² and bin."""
    u = _Z * np.sqrt(_TAU_SQUARED / (1 + _TAU_SQUARED))
    # This is the second moment of N(u, 1) above zero, times exp(u²/2) where u is negative.
    tail = np.where(u < 0, special.erfcx(np.abs(u) / np.sqrt(2)) / 2, special.ndtr(u))
    growth = np.maximum(u, 0) ** 2 / 2
    moment = (1 + u**2) * tail + u * np.exp(-growth) / np.sqrt(2 * np.pi)
    return np.log(2 * moment) + growth - 1.5 * np.log1p(_TAU_SQUARED)


@dataclass(frozen=True, eq=False)
class _Mixture:
    """The `share` of real edges, and the chance of each bin of z for one of them.

    An absent edge has `tails` chances to pass a threshold: one for each sign and each direction
    that the search may give it.
    """

    share: float
    real: Floats
    tails: float

    @classmethod
    def fit(cls, z: Floats, signed: Mask, directions: int) -> "_Mixture | None":
        """Fit statistics that hold each pair in so many `directions`. Return None for noise."""
        bins = np.rint(np.clip(z, _Z[0], _Z[-1]) / _STEP).astype(int) + len(_Z) // 2
        counts = np.bincount(bins + len(_Z) * signed, minlength=2 * len(_Z)) / directions
        positive = _log_bayes_factors()
        either = np.logaddexp(positive, positive[:, ::-1]) - np.log(2)
        factors = np.hstack([positive, either])[:, counts > 0]
        odds = np.geomspace(1 / (len(z) + 1), len(z) + 1, 100)[:, None, None]
        ratios = (np.logaddexp(0, np.log(odds) + factors) - np.log1p(odds)) @ counts[counts > 0]
        if 2 * ratios.max() < _CLEAR:
            return None
        k, size = np.unravel_index(ratios.argmax(), ratios.shape)
        real = np.exp(positive[size] - _Z**2 / 2) * _STEP / np.sqrt(2 * np.pi)
        return cls(odds[k].item() / (1 + odds[k].item()), real, directions * (1 + signed.mean()))

    def best_price(self, gains: Floats, highest: float) -> float:
        """Return the price of the highest expected F1, if target j gains ``gains[j]·z²``."""
        prices = np.linspace(_LOWEST, highest, 100)
        least = np.sqrt(prices[:, None] / gains)
        missed = np.interp(least, _Z + _STEP / 2, np.cumsum(self.real)).mean(axis=1)
        found = self.share * (1 - missed)
        false = (1 - self.share) * self.tails * special.ndtr(-least).mean(axis=1)
        return float(prices[np.argmax(found / (self.share + found + false))])
