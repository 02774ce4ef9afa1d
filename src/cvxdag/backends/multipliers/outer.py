"""The outer loop of the method of multipliers, for ``min f(W, A) subject to h(W) = 0``.

1. Minimise the augmented Lagrangian ``f + α·h + (c/2)·h²``.
2. Raise the multiplier: ``α += c·h``.
3. If h has not fallen to γ times its last value, ``c *= β``.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Protocol

from cvxdag.backends.base import Solution, Step
from cvxdag.backends.multipliers.settings import Settings
from cvxdag.backends.refit import SupportSolver
from cvxdag.backends.run import Run


class Inner(Protocol):
    """A solver of step 1, which keeps its iterate from one call to the next.

    `unit` is the size of the objective against a log-likelihood: α and c are multiples of it.
    `tolerance` is the h at which the loop ends unless the user sets another.
    """

    unit: float
    tolerance: float

    def minimise(self, alpha: float, c: float) -> Step:
        """Lower the augmented Lagrangian, and return h and the objective at the new iterate."""


class Path(SupportSolver):
    """A compiled formulation that the multipliers can solve."""

    @property
    def method(self) -> str:
        """What solves each ordering, in words for `Problem.explain`."""
        return "the compiled column solver"

    @abstractmethod
    def refusal(self, settings: Settings) -> str | None:
        """Say why this path cannot take the formulation, if it cannot."""

    @abstractmethod
    def solve(self, settings: Settings, run: Run) -> Solution:
        """Find a good DAG, and a feasible one even when the run stops."""


@dataclass(frozen=True)
class Outcome:
    """The history of the loop, and why it was cut short if it was."""

    history: tuple[Step, ...]
    stopped: str | None


def drive(inner: Inner, settings: Settings, run: Run) -> Outcome:
    """Repeat the three steps until h is within the tolerance."""
    alpha, c = settings.alpha * inner.unit, settings.c * inner.unit
    tolerance = settings.tolerance or inner.tolerance
    history: list[Step] = []
    run.report("multipliers", 0.0)
    while not run.stopped and len(history) < settings.max_outer:
        step = inner.minimise(alpha, c)
        history.append(step)
        if not tolerance < step.h < math.inf:
            return Outcome(tuple(history), run.stopped)
        alpha += c * step.h
        if len(history) > 1 and step.h > settings.gamma * history[-2].h:
            c *= settings.beta
        start = history[0].h
        fraction = math.log(start / step.h) / math.log(start / tolerance)
        run.report("multipliers", fraction, objective=step.objective)
    return Outcome(tuple(history), run.stopped or "iteration limit")
