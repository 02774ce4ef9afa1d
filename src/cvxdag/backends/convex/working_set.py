"""The convex problem on a support, by CVXPY, for terms that the compiler does not know.

The score is dense, so it is written only on a working set of coefficients. The other terms see all
of them, tied to that set by an equality. Its multiplier is their gradient, and with the score's own
gradient it shows which entries outside would gain. Those join, until there are none.
"""

import math
from dataclasses import replace

import numpy as np

from cvxdag.backends.convex.branch_and_bound import raise_if_unbounded
from cvxdag.backends.convex.checked import ACCEPTED
from cvxdag.backends.convex.cost import compile_seconds, solver_nonzeros, too_large
from cvxdag.backends.convex.finishing import natural_sizes, zero_below
from cvxdag.backends.convex.masked import L1Distance, MaskedProblem
from cvxdag.backends.convex.restricted import RestrictedProblem
from cvxdag.backends.convex.solution import ConvexSolution, off_diagonal
from cvxdag.backends.convex.splitting import separable_part
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.dag import lag_zero
from cvxdag.errors import BackendError
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

# Up to this many regressors, all of them are in the set from the start.
_ALL_AT_ONCE = 30
_ROUNDS = 12
# The work of one call to CVXPY, and of each nonzero of the solver's matrix.
_CALL_WORK, _NONZERO_WORK = 4e7, 1e4


class WorkingSetSolver:
    """A `ConvexSolver` for any DCP terms. `size` is that of the objective."""

    def __init__(self, formulation: Formulation, size: float) -> None:
        self.formulation, self.size = formulation, size
        forms = formulation.forms
        self.general = [form for form in forms if not form.column_form]
        self.columns = separable_part(formulation, [f.column_form for f in forms if f.column_form])
        self.reads = any("residual" in form.touched for form in self.general)
        self.natural = natural_sizes(formulation)

    def nonzeros(self, entries: Mask) -> float:
        """Estimate the size of the solver's matrix for a working set (N, D)."""
        return solver_nonzeros(entries.sum(axis=1), self.columns.D, self.reads * self.formulation.T)

    def minimise(
        self,
        support: Mask,
        start: ConvexSolution | Point,
        tolerance: float,
        run: Run | None,
        cutoff: float = math.inf,
    ) -> ConvexSolution:
        """See `ConvexSolver`."""
        columns, point = self.columns, start.point if isinstance(start, ConvexSolution) else start
        free = off_diagonal(support) & ((columns.lower < 0) | (columns.upper > 0))
        used = np.abs(point.coefficients) > 1e-7 * self.natural
        entries = free & (used | columns.required | (columns.D <= _ALL_AT_ONCE))
        best, work = self._failure(point), 0.0
        for _ in range(0 if (columns.required & ~support).any() else _ROUNDS):
            if reason := too_large(nonzeros := self.nonzeros(entries)):
                terms = ", ".join(repr(form.term) for form in self.general)
                raise BackendError(
                    f"{reason} for {terms}. problem.explain() says what kept them from compiling: "
                    "write that in another way, or use fewer rows or series"
                )
            if run is not None and compile_seconds(nonzeros) > run.remaining:
                break
            work += _CALL_WORK + _NONZERO_WORK * nonzeros
            restricted = RestrictedProblem(self.formulation, columns, entries, self.size)
            status = restricted.solve(min(tolerance / 10, 1e-7), run)
            if status == "unbounded":
                raise_if_unbounded(self.formulation, lag_zero(free))
            if status not in ("solved", "inaccurate"):
                if status == "unbounded" or (entries == free).all() or (run and run.stopped):
                    break
                needed = needed_entries(self.formulation, entries, free, point.coefficients)
                entries = free if (needed == entries).all() else needed
                continue
            fit, gains = restricted.answer(work)
            gains[entries | ~free] = 0.0
            gained, best = (
                best.objective - fit.objective,
                replace(fit, bound=fit.bound - gains.sum()),
            )
            hopeless = fit.objective - 10 * gains.sum() > cutoff
            # Duals at a kink are not unique, so they can promise gains that never come.
            trusted = tolerance > 1e-7 or gains.sum() <= ACCEPTED / 10 * self.size
            if hopeless or (trusted and min(gains.sum(), gained) <= tolerance * self.size):
                break
            room = np.minimum(np.maximum(entries.sum(axis=1), 10), columns.D - 1)
            least = -np.take_along_axis(np.sort(-gains, axis=1), room[:, None], axis=1)
            entries = entries | (
                gains > np.maximum(least, 1e-3 * tolerance * self.size / gains.size)
            )
        return best

    def _failure(self, point: Point) -> ConvexSolution:
        zeros = np.zeros(self.natural.shape)
        return ConvexSolution(
            point=point,
            objective=math.inf,
            feasible=False,
            converged=False,
            costs=zeros[:, 0],
            slope=zeros,
            price=zeros,
            weight=zeros[:, 0],
            misfit_slope=0.0,
            work=_CALL_WORK,
        )


def needed_entries(formulation: Formulation, kept: Mask, possible: Mask, start: Floats) -> Mask:
    """Return `kept` (N, D) and the few other `possible` entries that the constraints need."""
    # Favouring the large entries of `start` breaks ties, which would spread the need over all.
    weight = np.where(kept, 0.0, 1 / (np.abs(start) + 1e-2 * natural_sizes(formulation)))
    problem = MaskedProblem(formulation, L1Distance(0 * weight, weight), support=possible)
    if (point := problem.solve(None, None).point) is None:
        return possible
    return kept | (zero_below(formulation, point, 1e-7).coefficients != 0)
