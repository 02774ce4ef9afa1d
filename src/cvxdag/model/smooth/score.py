"""A score that is a sum of smooth functions of single cells, as plain arrays."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.caching import cached_property
from cvxdag.kernels.cells import EXP, HUBER, POSITIVE_SQUARE


@np.errstate(over="ignore")
def loss(function: int, threshold: float, x: Floats) -> tuple[Floats, Floats, Floats]:
    """Return a function's values and its first two derivatives."""
    if function <= POSITIVE_SQUARE:
        inside = np.clip(x, -threshold if function == HUBER else 0.0, threshold)
        return inside * (2 * x - inside), 2 * inside, 2.0 * (inside == x)
    if function == EXP:
        return (np.exp(x),) * 3
    return np.logaddexp(0.0, x), (slope := special.expit(x)), slope * special.expit(-x)


@dataclass(frozen=True, eq=False, kw_only=True)
class CellScore:
    """The score of `cvxdag.kernels.cells`, which has L *losses* in all.

    Attributes
    ----------
    regressors : (D + 1, T) array
        The windows, transposed, and a row of ones.
    first : (N + 1,) array
        Where the losses of each target begin.
    function, threshold : (L,) arrays
        The code of each loss, and where it turns straight. A square is a Huber that never does.
    weight, rate, shift : (L, T) arrays
    linear : (N, T) array
    origin : (N,) array
        The `Model.offset` at which the intercept is 0. Under a link function the offset holds the
        mean of the data, whose size would swamp the digits of a fitted logarithm.
    """

    regressors: Floats
    first: Ints
    function: Ints
    threshold: Floats
    weight: Floats
    rate: Floats
    shift: Floats
    linear: Floats
    origin: Floats

    def losses(self, j: int) -> range:
        """Return the numbers of the losses of target j."""
        return range(self.first[j], self.first[j + 1])

    def at(self, j: int, fitted: Floats) -> tuple[float, Floats, Floats]:
        """Return the score of target j at some fitted values (T,), and its two derivatives (T,)."""
        total, slopes, bends = self.linear[j] @ fitted, self.linear[j], np.zeros(len(fitted))
        for k in self.losses(j):
            weight, rate = self.weight[k], self.rate[k]
            f = loss(self.function[k], self.threshold[k], self.shift[k] + rate * fitted)
            total, slopes = total + weight @ f[0], slopes + weight * rate * f[1]
            bends += weight * rate**2 * f[2]
        return float(total), slopes, bends

    @cached_property
    def empty_cost(self) -> Floats:
        """The score (N,) of each target where all fitted values are 0."""
        zero = np.zeros(self.regressors.shape[1])
        with np.errstate(invalid="ignore"):
            return np.array([self.at(j, zero)[0] for j in range(len(self.origin))])
