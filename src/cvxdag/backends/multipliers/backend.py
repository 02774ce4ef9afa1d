"""The backend for any size: a local method, which proves nothing."""

from collections.abc import Iterator
from dataclasses import dataclass

from cvxdag.backends.base import Backend, Solution
from cvxdag.backends.multipliers.outer import Path
from cvxdag.backends.multipliers.path_best_subset import BestSubsetPath
from cvxdag.backends.multipliers.path_general import GeneralPath
from cvxdag.backends.multipliers.path_separable import SeparablePath
from cvxdag.backends.multipliers.path_smooth import SmoothPath
from cvxdag.backends.multipliers.path_smooth_subset import SmoothSubsetPath
from cvxdag.backends.multipliers.settings import Settings
from cvxdag.backends.run import Run
from cvxdag.model.formulation import Formulation
from cvxdag.model.smooth.problem import SmoothProblem


@dataclass(frozen=True, kw_only=True)
class Multipliers(Settings, Backend):
    """The method of multipliers, then an exact solve and a search over orderings.

    Parameters
    ----------
    alpha, c : float
        The first multiplier and the first weight of ``h²/2``, in units of the noise variance.
        Beyond 300 series, c is divided by N/300.
    beta, gamma : float
        c is multiplied by β whenever h has not fallen to γ times its last value.
    tolerance : float, optional
        The h at which the outer loop ends. The default depends on the inner solver. W is an exact
        DAG whatever it is.
    max_outer : int
        The most outer iterations. A run that reaches it is reported as stopped.
    max_inner : int, optional
        The most sweeps or steps of the inner solver in one outer iteration.
    inner : {"auto", "tuned", "dense", "split", "cvxpy"}
        Compiled coordinate descent; the paper's accelerated projected gradient; the primal-dual
        method for any compiled terms; or CVXPY on a working set. ``"auto"`` takes the first
        that can, but Newton's method for a smooth score.
    acyclicity : Acyclicity, optional
        By default `LogDet`, with the s of the problem's `Acyclic`.
    effort : float
        Scales the work spent on improving the ordering. 0 skips that search.
    """

    name = "multipliers"

    def refusal(self, problem: Formulation) -> str | None:
        return fastest_path(problem, self).refusal(self)

    def solve(self, problem: Formulation, run: Run) -> Solution:
        return fastest_path(problem, self).solve(self, run)


def _paths(formulation: Formulation, inner: str) -> Iterator[Path]:
    if formulation.graph_form:
        yield (BestSubsetPath if formulation.separable else SmoothSubsetPath)(formulation)
        return
    if inner == "auto" and isinstance(formulation.separable, SmoothProblem):
        yield SmoothPath(formulation)
    if inner in ("auto", "tuned", "dense"):
        yield SeparablePath(formulation)
    if inner in ("auto", "split", "cvxpy"):
        yield GeneralPath(formulation)


def fastest_path(formulation: Formulation, settings: Settings | None = None) -> Path:
    """Return the fastest path that takes the formulation, or the last one that was tried."""
    settings = settings or Settings()
    for path in _paths(formulation, settings.inner):
        if not path.refusal(settings):
            break
    return path
