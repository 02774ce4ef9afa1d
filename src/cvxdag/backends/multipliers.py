"""The backend for any size: a local method, which proves nothing."""

from dataclasses import dataclass

from cvxdag.backends.base import Backend
from cvxdag.engine.paths import candidates, choose_path
from cvxdag.engine.settings import Settings
from cvxdag.formulation import Formulation
from cvxdag.run import Run
from cvxdag.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Multipliers(Settings, Backend):
    """The method of multipliers, then an exact solve and a search over orderings.

    Parameters
    ----------
    alpha, c : float
        The first multiplier and the first weight of ``h²/2``, in units of the noise variance.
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
        Compiled coordinate descent; the paper's accelerated projected gradient; a splitting method
        for terms with a proximal operator; or CVXPY. ``"auto"`` takes the first that can.
    acyclicity : Acyclicity, optional
        By default `LogDet`, with the s of the problem's `Acyclic`.
    effort : float
        Scales the work spent on improving the ordering. 0 skips that search.
    """

    name = "multipliers"

    def refusal(self, problem: Formulation) -> str | None:
        reason = None
        for path in candidates(self):
            if (reason := path.refusal(problem, self)) is None:
                break
        return reason

    def solve(self, problem: Formulation, run: Run) -> Solution:
        return choose_path(problem, self).solve(problem, self, run)
