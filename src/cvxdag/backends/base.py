"""What a backend is, and what it hands back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.model.formulation import Formulation
from cvxdag.model.separable import SeparableProblem

OPTIMAL_GAP = 1e-6
# The `Solution.stopped` of a search that ran to its end, if rounding still leaves a gap.
ROUNDING = "rounding"


def gap_floor(problem: SeparableProblem | None) -> float:
    """Return the least that a gap is divided by. It is 0 for a problem that is not separable."""
    return 0.0 if problem is None else problem.gap_floor


class Evidence(ABC):
    """A frozen dataclass of arrays, numbers and text, so that it can be stored without pickle."""

    kind: ClassVar[str]

    @abstractmethod
    def recheck(self, columns: SeparableProblem | None, formulation: Formulation) -> float:
        """Return the bound that this evidence proves, or −inf if it proves none.

        `columns` is the formulation as arrays, if it is separable.
        """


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
    order : (N,) array, optional
        The ordering whose convex problem W and A solve.
    precision, variables
        `Model.precision`, and the values of the terms' own variables by their `id`, if known.
    """

    W: Floats
    A: Floats
    lower_bound: float = -math.inf
    evidence: Evidence | None = None
    stopped: str | None = None
    history: tuple[Step, ...] = ()
    offset: Floats | None = None
    order: Ints | None = None
    precision: Floats | None = None
    variables: Mapping[int, Floats] = field(default_factory=dict)


class Backend(ABC):
    """A way to solve problems. Pass an instance to `Problem.solve`, or register it by name."""

    name: ClassVar[str] = "custom"

    def refusal(self, problem: Formulation) -> str | None:
        """Name the term or the size that this backend cannot take, or return None.

        Parameters
        ----------
        problem : Problem
            The data and the terms.
        """
        return None

    @abstractmethod
    def solve(self, problem: Formulation, run: Run) -> Solution:
        """Return a feasible DAG, the best one so far as soon as `run.stopped` is set.

        Parameters
        ----------
        problem : Problem
            The data and the terms.
        run : Run
            The clock, the seed and the progress bar.
        """
