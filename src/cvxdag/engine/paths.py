"""Choosing how the multipliers solve their subproblems, from what the terms offer."""

from collections.abc import Iterator
from importlib import import_module
from typing import Protocol, cast

from cvxdag.arrays import Mask
from cvxdag.engine.settings import Settings
from cvxdag.formulation import Formulation, Point
from cvxdag.run import Run
from cvxdag.solution import Solution

_MODULES = {
    "auto": ("compiled", "split", "general"),
    "tuned": ("compiled",),
    "dense": ("compiled",),
    "split": ("split",),
    "cvxpy": ("general",),
}


class Path(Protocol):
    """What each of the modules `compiled`, `split` and `general` offers."""

    def refusal(self, formulation: Formulation, settings: Settings) -> str | None:
        """Say why this path cannot take the formulation, if it cannot."""

    def solve(self, formulation: Formulation, settings: Settings, run: Run) -> Solution:
        """Find a good DAG, and a feasible one even when the run stops."""

    def restricted(self, formulation: Formulation, support: Mask, start: Point) -> Point:
        """Minimise with the coefficients outside an acyclic `support` (D, N) held at zero.

        `start` is feasible and its own support holds `support`. If the constraints need some of
        its other entries, those stay.
        """


def candidates(settings: Settings) -> Iterator[Path]:
    """Yield the paths that the settings allow, fastest first. The last one imports CVXPY."""
    for name in _MODULES[settings.inner]:
        yield cast(Path, import_module(f"cvxdag.engine.{name}"))


def choose_path(formulation: Formulation, settings: Settings) -> Path:
    """Return the fastest path that takes the formulation."""
    return next(path for path in candidates(settings) if not path.refusal(formulation, settings))
