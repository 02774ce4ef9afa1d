"""Choosing a backend: a proof where that is quick, and the multipliers elsewhere."""

import math
from dataclasses import dataclass

from cvxdag.backends.base import Backend
from cvxdag.backends.registry import named
from cvxdag.formulation import Formulation
from cvxdag.run import Run

# The sizes proved in about a second, even on data for which the bounds prune nothing.
_QUICK_SUBSETS, _QUICK_CONIC = 15, 5
_CONIC_CELLS = 2000
# From these time limits on, in seconds, a proof of these sizes is worth trying.
_TIMED_SUBSETS = {2: 20, 10: 30, 60: 40, 300: 50}
_TIMED_CONIC = {10: 6, 30: 7, 120: 8, 600: 10}


@dataclass(frozen=True)
class Choice:
    """A backend, and why it was chosen."""

    backend: Backend
    reason: str


def exact_choice(problem: Formulation, seconds: float) -> Choice | None:
    """Return an exact backend that is quick here, or likely to end within a finite time limit."""
    if problem.columns is not None:
        name, quick, timed = "subsets", _QUICK_SUBSETS, _TIMED_SUBSETS
    else:
        name, quick, timed = "conic", _QUICK_CONIC, _TIMED_CONIC
        # A term on the residual puts every cell of the table into every conic solve.
        if problem.reads_residual and problem.T * problem.N > _CONIC_CELLS:
            return None
    if quick >= problem.N:
        return Choice(named(name), f"{problem.N} series are few enough for a quick proof")
    if any(limit <= seconds < math.inf and size >= problem.N for limit, size in timed.items()):
        return Choice(named(name), f"the time limit may allow a proof for {problem.N} series")
    return None


def choose(problem: Formulation, run: Run) -> Choice:
    """Pick a backend from the size, the terms' capabilities and the time limit."""
    if choice := exact_choice(problem, run.time_limit):
        return choice
    reason = f"a proof for {problem.N} series would not be quick"
    if why := problem.why_inseparable():
        reason += f", since {why}"
    return Choice(named("multipliers"), reason)
