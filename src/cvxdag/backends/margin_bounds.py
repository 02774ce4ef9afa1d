"""The question behind a margin: how good is the best DAG that lacks an edge, or reverses it?"""

from dataclasses import dataclass

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.dag import find_cycle, lag_zero
from cvxdag.model.formulation import Formulation
from cvxdag.model.separable import SeparableProblem, excludes_zero

WITHOUT, REVERSED = 0, 1


@dataclass(eq=False)
class MarginBounds:
    """What is known of the rivals of n edges: the best DAGs without each, or with it reversed.

    A search narrows it in place.

    Attributes
    ----------
    rows, targets : (n,) arrays
        Each edge's regressor and target.
    lower, upper : (2, n) arrays
        Bounds on the best objective `WITHOUT` each edge, and with it `REVERSED`. Both are inf if
        there is no such DAG.
    least, most : float
        Bounds on the optimum itself.
    """

    rows: Ints
    targets: Ints
    lower: Floats
    upper: Floats
    least: float
    most: float

    @classmethod
    def of(
        cls,
        problem: Formulation | SeparableProblem,
        rows: Ints,
        targets: Ints,
        least: float,
        most: float,
    ) -> "MarginBounds":
        """Start with the rivals that the bounds on the weights rule out."""
        N, lower = problem.N, np.full((2, len(rows)), -np.inf)
        required = excludes_zero(problem.lower, problem.upper, N)
        lower[WITHOUT, required[targets, rows]] = np.inf
        possible = np.broadcast_to((problem.lower < 0) | (problem.upper > 0), (N, problem.design.D))
        for edge, (i, j) in enumerate(zip(rows, targets, strict=True)):
            if i >= N or not possible[i, j] or find_cycle(with_edge(lag_zero(required), j, i)):
                lower[REVERSED, edge] = np.inf
        return cls(rows, targets, lower, np.full(lower.shape, np.inf), least, most)

    def questions(self) -> list[tuple[int, int, int, int]]:
        """Return the kind, number, row and target of each rival that may exist."""
        return [
            (kind, edge, int(self.rows[edge]), int(self.targets[edge]))
            for kind, edge in np.argwhere(self.lower < np.inf).tolist()
        ]


def with_edge(edges: Mask, cause: int, effect: int) -> Mask:
    """Return a copy of a mask with one more edge."""
    more = np.array(edges)
    more[cause, effect] = True
    return more


def all_but(problem: Formulation | SeparableProblem, row: int, target: int) -> Mask:
    """Return the support (N, D) that leaves out one coefficient."""
    support = np.ones((problem.N, problem.design.D), dtype=bool)
    support[target, row] = False
    return support
