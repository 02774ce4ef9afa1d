"""A formulation that separates by target, as the search, `subsets` and the margins see it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.caching import cached_property
from cvxdag.data import Design
from cvxdag.kernels.compiler import over_rows
from cvxdag.kernels.kinds import Kind, solve_targets


def excludes_zero(lower: Floats, upper: Floats, N: int) -> Mask:
    """Return the (N, D) mask of the coefficients that their bounds keep away from zero."""
    return np.broadcast_to((lower > 0) | (upper < 0), (N, lower.shape[1]))


@dataclass(frozen=True, eq=False)
class TargetSolutions:
    """Solutions of targets' problems, with one in each row.

    Attributes
    ----------
    coefficients, memos : (n, D) and (n, `memo_size`) arrays
    costs, noise : (n,) arrays
        Each cost, and the noise level where the score fits one.
    work : int
        A count of the arithmetic done, which stands in for time where runs must be repeatable.
    """

    coefficients: Floats
    memos: Floats
    costs: Floats
    noise: Floats
    work: int

    @property
    def objective(self) -> float:
        """The sum of the costs."""
        return float(self.costs.sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class SeparableProblem(ABC):
    """One problem for each target, tied together by acyclicity alone. A subclass is a kind.

    `lower` and `upper` bound the coefficients. They are (N, D), or (1, D) if all rows agree.
    """

    design: Design
    lower: Floats
    upper: Floats

    @property
    @abstractmethod
    def arrays(self) -> Kind:
        """The same problem as a tuple that is registered with `cvxdag.kernels.kinds`."""

    @abstractmethod
    def objective(self, B: Floats) -> float:
        """Return the sum of the targets' costs under the coefficients B (N, D)."""

    @abstractmethod
    def lower_bounds(self, targets: Ints, allowed: Mask, points: Floats, noise: Floats) -> Floats:
        """Bound n `targets` from below, each on its `allowed` (n, N) causes, without the kernels.

        `points` (n, D) and `noise` (n,) are the solutions that a solver proposes. A bound must
        hold however wrong they are.
        """

    @property
    def proof_arrays(self) -> Kind:
        """`arrays`, with whatever the kernels' `lower_bound` needs beyond them."""
        return self.arrays

    @property
    def memo_size(self) -> int:
        """The length of the kernels' memo for one target."""
        return self.D

    @property
    def guide(self) -> "SeparableProblem":
        """A problem in the same units, whose good orderings are good for this one.

        If it is a lasso, the multipliers find the first ordering on it.
        """
        return self

    @property
    def gap_floor(self) -> float:
        """The least that a gap is divided by, which gives the tolerance its absolute part."""
        return 0.0

    @property
    def proof_sizes(self) -> dict[float, int]:
        """For some time limits in seconds, the most series for which a proof is worth trying.

        The entry for 0 is the size that is proved in about a second.
        """
        return {0: 15, 2: 20, 10: 30, 60: 40, 300: 50}

    def offset(self, B: Floats) -> Floats | None:
        """Return the constants (N,) that go with B (N, D), if the score has any."""
        return None

    @property
    def N(self) -> int:
        """The number of series."""
        return self.design.N

    @property
    def D(self) -> int:
        """The number of regressors, N·(P + 1)."""
        return self.design.D

    @property
    def T(self) -> int:
        """The number of windows."""
        return self.design.T

    @cached_property
    def spread(self) -> Floats:
        """The root mean square (D,) of each regressor, kept above zero."""
        return np.sqrt(np.maximum(np.diag(self.design.gram), 1e-300))

    @cached_property
    def required(self) -> Mask:
        """The (N, D) mask of the coefficients that the bounds keep away from zero."""
        return excludes_zero(self.lower, self.upper, self.N)

    def restricted(self, support: Mask) -> Self:
        """Return the problem with every coefficient outside `support` (N, D) held at zero."""
        lower, upper = (np.where(support, bound, 0.0) for bound in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def fit(self, allowed: Mask | None = None, start: Floats | None = None) -> TargetSolutions:
        """Solve every target, when W may use only the `allowed` edges.

        Parameters
        ----------
        allowed : (N, N) mask, optional
            As [cause, effect]. By default every edge but the loops.
        start : (N, D) array, optional
            Coefficients to start from. They are not changed.
        """
        N, arrays = self.N, self.arrays
        mask = np.ones((N, N), dtype=bool) if allowed is None else np.array(allowed.T, order="C")
        np.fill_diagonal(mask, False)
        B = np.zeros((N, self.D)) if start is None else np.array(start, np.float64, order="C")
        memos, out = np.empty((N, self.memo_size)), np.empty((N, 2))
        work = over_rows(
            lambda a, b: solve_targets(arrays, a, 1, mask[a:b], B[a:b], memos[a:b], out[a:b]), N
        )
        return TargetSolutions(B, memos, out[:, 0].copy(), out[:, 1].copy(), sum(work))
