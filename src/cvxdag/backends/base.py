"""What a backend is."""

from abc import ABC, abstractmethod
from typing import ClassVar

from cvxdag.formulation import Formulation
from cvxdag.run import Run
from cvxdag.solution import Solution


class Backend(ABC):
    """A way to solve problems. Pass an instance to `Problem.solve`, or register it by name."""

    name: ClassVar[str] = "custom"

    def refusal(self, problem: Formulation) -> str | None:
        """Name the term or the size that this backend cannot take, or return None."""
        return None

    @abstractmethod
    def solve(self, problem: Formulation, run: Run) -> Solution:
        """Return a feasible DAG, the best one so far as soon as `run.stopped` is set."""
