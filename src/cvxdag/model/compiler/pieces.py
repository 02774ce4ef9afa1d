"""What is left of a term beside its column form: convex functions and sets of affine maps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cvxdag.core.arrays import Floats, Ints, grouped_sums
from cvxdag.model.compiler.affine import Affine
from cvxdag.model.compiler.functions import Function, decreasing_root


@dataclass(frozen=True, eq=False)
class Piece(ABC):
    """A convex function f of the rows v of an affine `argument`."""

    argument: Affine

    @abstractmethod
    def prox(self, u: Floats, steps: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the z that minimises ``f(z) + Σ (z − u)²/2·steps``, and the slope of f there.

        `y` is an earlier slope, from which a projection starts its search.
        """

    def pooled(self, steps: Floats) -> Floats:
        """Return steps that are equal wherever `prox` needs that."""
        return steps


def _pooled(steps: Floats, groups: int) -> Floats:
    width = len(steps) // groups
    if width == 1:
        return steps
    return np.repeat(np.exp(np.log(steps).reshape(groups, width).mean(axis=1)), width)


@dataclass(frozen=True, eq=False)
class Cost(Piece):
    """``Σ_g weights[g]·function(v_g)``, over equal groups of consecutive rows."""

    function: Function
    weights: Floats

    def values(self, v: Floats) -> Floats:
        """Return the cost of each group."""
        return self.weights * self.function.value(v.reshape(len(self.weights), -1))

    def prox(self, u: Floats, steps: Floats, y: Floats) -> tuple[Floats, Floats]:
        X = u.reshape(len(self.weights), -1)
        z = self.function.prox(X, (self.weights * steps[:: X.shape[1]])[:, None]).ravel()
        return z, (u - z) / steps

    def slopes(self, v: Floats) -> Floats:
        """Return a subgradient very near v, or at an ordinary point if v is outside the domain."""
        v = self.function.within_domain(v.reshape(len(self.weights), -1)).ravel()
        size = np.abs(v).reshape(len(self.weights), -1).mean(axis=1)
        size, rate = np.where(size > 0, size, 1e-3 * size.mean() or 1.0), np.ones(len(size))
        # The first step only measures the slope, so that the second can be small against it.
        for _ in range(2):
            steps = np.repeat(1e-7 * size / (self.weights * rate), len(v) // len(size))
            y = self.prox(v, steps, v)[1]
            found = np.abs(y).reshape(len(size), -1).mean(axis=1) / self.weights
            rate = np.where(found > 0, found, rate)
        return y

    def pooled(self, steps: Floats) -> Floats:
        return _pooled(steps, len(self.weights))

    def __str__(self) -> str:
        return f"{self.function.name} ({len(self.weights):,})"


@dataclass(frozen=True, eq=False)
class Restriction(Piece):
    """Some conditions ``excess(v) ≤ 0``, whose limits are the last `count` rows of v."""

    count: int

    @abstractmethod
    def excess(self, v: Floats) -> Floats:
        """Return by how much each condition fails, or less than 0 where it has room."""


@dataclass(frozen=True, eq=False)
class Linear(Restriction):
    """``v ≥ 0``, or ``v = 0``."""

    equality: bool

    def excess(self, v: Floats) -> Floats:
        return np.abs(v) if self.equality else -v

    def prox(self, u: Floats, steps: Floats, y: Floats) -> tuple[Floats, Floats]:
        z = np.zeros_like(u) if self.equality else np.maximum(u, 0.0)
        return z, (u - z) / steps

    def __str__(self) -> str:
        return f"linear {'equality' if self.equality else 'inequality'} ({self.count:,})"


@dataclass(frozen=True, eq=False)
class Epigraph(Restriction):
    """For v = (x, t): ``Σ weights[g]·function(x_g) ≤ t[r]``, over the g with ``rows[g] = r``."""

    function: Function
    weights: Floats
    rows: Ints

    def _totals(self, function: Function, X: Floats) -> Floats:
        return grouped_sums(self.rows, self.weights * function.value(X), self.count)

    def excess(self, v: Floats) -> Floats:
        X = v[: -self.count].reshape(len(self.rows), -1)
        return self._totals(self.function, X) - v[-self.count :]

    def prox(self, u: Floats, steps: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Project. With the right multiplier for each condition, that is the function's prox."""
        k, groups = self.count, len(self.rows)
        function, X, restore = self.function.reduced(u[:-k].reshape(groups, -1))
        reach = self.weights * steps[: -k : (len(u) - k) // groups]

        def moved(multipliers: Floats) -> Floats:
            return function.prox(X, (multipliers[self.rows] * reach)[:, None])

        def over(multipliers: Floats) -> Floats:
            return self._totals(function, moved(multipliers)) - u[-k:] - multipliers * steps[-k:]

        multipliers = low = np.zeros(k)
        if (fails := (first := over(low)) > 0).any():
            # This guess of the multipliers is exact if the function has a slope of 1.
            guess = first / (np.bincount(self.rows, self.weights * reach, k) + steps[-k:])
            high = np.where(fails, np.where(y[-k:] < 0, -1.05 * y[-k:], guess), 0.0)
            for growth in np.minimum(2.0 ** np.arange(1, 40), 64):
                if not (short := over(high) > 0).any():
                    break
                low, high = np.where(short, high, low), np.where(short, growth * high, high)
            multipliers = decreasing_root(over, low, high)
        x = restore(moved(multipliers)).ravel()
        z = np.concatenate([x, u[-k:] + multipliers * steps[-k:]])
        return z, np.concatenate([(u[:-k] - x) / steps[:-k], -multipliers])

    def pooled(self, steps: Floats) -> Floats:
        return np.concatenate([_pooled(steps[: -self.count], len(self.rows)), steps[-self.count :]])

    def __str__(self) -> str:
        return f"limit on the {self.function.name} ({self.count:,})"
