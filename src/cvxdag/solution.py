"""What a backend hands back."""

import math
from dataclasses import dataclass

from cvxdag.arrays import Floats
from cvxdag.bounds.evidence import Evidence


@dataclass(frozen=True)
class Step:
    """One outer iteration of the multipliers: its α and c, and the h and objective it reached."""

    h: float
    alpha: float
    c: float
    objective: float


@dataclass(frozen=True, eq=False)
class Solution:
    """A backend's answer. `Problem.solve` checks it and computes its objective.

    Attributes
    ----------
    W : (N, N) array
        Exactly acyclic.
    A : (P, N, N) array
    lower_bound : float
        A value that no feasible DAG can beat.
    evidence : Evidence, optional
        What `Certificate.verify` needs to recheck that bound.
    stopped : str, optional
        Why the work was cut short, usually `Run.stopped`.
    history : tuple of Step
    offset : (N,) array, optional
        The value of `Model.offset`, where the formulation has one.
    """

    W: Floats
    A: Floats
    lower_bound: float = -math.inf
    evidence: Evidence | None = None
    stopped: str | None = None
    history: tuple[Step, ...] = ()
    offset: Floats | None = None
