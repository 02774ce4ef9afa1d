"""A candidate answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cvxdag.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Point:
    """Values for the variables of a formulation. Those that are left out count at their best.

    Attributes
    ----------
    coefficients : (N, D) array
        W and A, with one target in each row.
    offset, precision : (N,) arrays or None
        `Model.offset` and `Model.precision`.
    variables : mapping
        The values of the terms' own CVXPY variables, by their `id`.
    """

    coefficients: Floats
    offset: Floats | None = None
    precision: Floats | None = None
    variables: Mapping[int, Floats] = field(default_factory=dict)

    @property
    def B(self) -> Floats:
        """W stacked above A, (D, N), for users' backends."""
        return self.coefficients.T
