"""A candidate answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cvxdag.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Point:
    """Values for the variables of a formulation. Those that are left out count at their best.

    Attributes
    ----------
    B : (D, N) array
        W stacked above A.
    offset, precision : (N,) arrays or None
        `Model.offset` and `Model.precision`.
    variables : mapping
        The values of the terms' own CVXPY variables, by their `id`.
    """

    B: Floats
    offset: Floats | None = None
    precision: Floats | None = None
    variables: Mapping[int, Floats] = field(default_factory=dict)
