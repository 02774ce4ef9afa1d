"""The answer to one convex problem, with what a search over orderings can learn from it."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.dag import precedes
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.point import Point


@dataclass(frozen=True, eq=False, kw_only=True)
class ConvexSolution:
    """A solution on some support. Matrices are (N, D), with one target in each row.

    Attributes
    ----------
    point : Point
    objective : float
        With the price of any small violation, so that inexact fits can be compared.
    bound : float
        What the solver's dual values show that the minimum on the support is not below.
    feasible : bool
        Whether the constraints are nearly met.
    converged : bool
    costs : (N,) array
        The part of the objective that is known target by target.
    slope, price : arrays
        The gradient of the other penalties, and that of the constraints times their multipliers.
    weight : (N,) array
        The factor at which least squares has the curvature of the scores outside the column form.
    misfit_slope : array or float
        The gradient of those scores, less that of least squares with this weight.
    work : float
        A count of the arithmetic, which stands in for time so that a seed fixes the answer.
    state : optional
        What the solver needs to start from here.
    """

    point: Point
    objective: float
    bound: float = -np.inf
    feasible: bool
    converged: bool
    costs: Floats
    slope: Floats
    price: Floats
    weight: Floats
    misfit_slope: Floats | float
    work: float
    state: Any = None

    @property
    def scaled(self) -> Floats:
        """The coefficients (N, D) that `slope` and `price` belong to."""
        B, precision = self.point.coefficients, self.point.precision
        return B if precision is None else B * precision[:, None]

    def changes(self, other: "ConvexSolution") -> Floats:
        """Estimate, for each target (N,), how much more another fit costs than this one."""
        slopes = self.slope + self.price + other.slope + other.price
        return (
            other.costs - self.costs + np.einsum("jd,jd->j", slopes, other.scaled - self.scaled) / 2
        )

    def surrogate(self, columns: LassoProblem, *, plain: bool = False) -> LassoProblem:
        """Return a lasso that approximates the true problem near this point, given its lasso part.

        A penalty becomes a weighted L1, and a score least squares with the same gradient. A `plain`
        one keeps only their typical sizes, and so favours no graph.
        """
        B, N = self.point.coefficients, columns.N
        signs = np.where(B == 0, np.where(columns.upper > 0, 1.0, -1.0), np.sign(B))
        along, typical = self.slope * signs, np.zeros(columns.D)
        for block in (slice(N), slice(N, None)):
            # The subgradient at a zero entry understates its penalty, so nonzero ones are averaged.
            sizes = np.abs(B[:, block]) * columns.spread[block] / columns.spread[:N, None]
            rates = np.abs(along[:, block]) / columns.spread[block]
            typical[block] = columns.spread[block] * np.sum(sizes * rates) / (sizes.sum() or 1.0)
        if plain:
            alike = np.exp(np.log(self.weight).mean()) if self.weight.all() else self.weight
            return replace(columns, weight=columns.weight + alike, l1=columns.l1 + typical)
        along = np.where(B == 0, np.maximum(np.abs(along), typical), along) + self.price * signs
        l1 = columns.l1 + along
        # A negative L1 becomes a pull. A likelihood scales pulls differently, so there it is 0.
        reward = 0.0 if columns.likelihood else np.maximum(-l1, 0.0) * signs
        near = replace(
            columns,
            weight=columns.weight + self.weight,
            l1=np.maximum(l1, 0.0),
            pull=columns.pull + reward - self.misfit_slope,
        )
        if not self.weight.any():
            return near
        level = near.weight * near.mean_squares(B) / 2
        return replace(near, constant=near.constant + level - near.costs(B))


class ConvexSolver(Protocol):
    """A method for the convex problem on a support. `columns` is its separable part."""

    columns: LassoProblem

    def minimise(
        self,
        support: Mask,
        start: ConvexSolution | Point,
        tolerance: float,
        run: Run | None,
        cutoff: float = np.inf,
    ) -> ConvexSolution:
        """Minimise with the coefficients outside `support` (N, D) at zero.

        It may give up once the minimum looks to be above `cutoff`.
        """


def support_of(order: Ints, D: int) -> Mask:
    """Return the coefficients (N, D) that an ordering allows."""
    return np.hstack([precedes(order).T, np.ones((len(order), D - len(order)), dtype=bool)])


def off_diagonal(support: Mask) -> Mask:
    """Return a support (N, D) without each series' effect on itself at lag 0."""
    return support & ~np.eye(len(support), support.shape[1], dtype=bool)
