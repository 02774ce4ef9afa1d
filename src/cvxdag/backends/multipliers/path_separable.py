"""The path for formulations that are a lasso for each target: all of it runs on the Gram matrix."""

from dataclasses import replace

import numpy as np

from cvxdag.backends.base import Solution
from cvxdag.backends.multipliers.acyclicity import LogDet
from cvxdag.backends.multipliers.inner_dense import DenseInner
from cvxdag.backends.multipliers.inner_tuned import TunedInner
from cvxdag.backends.multipliers.outer import Outcome, Path, drive
from cvxdag.backends.multipliers.settings import Settings
from cvxdag.backends.orderings.single_moves import improve
from cvxdag.backends.refit import Refit
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import lag_zero, topological_order, unstack
from cvxdag.core.sparse import Sparse, dense
from cvxdag.kernels.arrange import read_order
from cvxdag.kernels.precompile import prepare
from cvxdag.model.formulation import Formulation
from cvxdag.model.lasso.problem import LassoProblem
from cvxdag.model.point import Point
from cvxdag.model.separable import SeparableProblem
from cvxdag.model.stored import StoredFormulation

# Beyond this many series, the first c falls as 1/N.
_FULL_C = 300


def first_ordering(
    lasso: LassoProblem, s: float, settings: Settings, run: Run
) -> tuple[Ints, Sparse, Outcome]:
    """Run the multipliers. Return the ordering that they point to, their iterate and their log."""
    N, function = lasso.N, settings.acyclicity or LogDet(s)
    prepare(search=settings.effort > 0)
    inner: TunedInner | DenseInner
    if isinstance(function, LogDet) and settings.inner != "dense":
        inner = TunedInner(lasso, function, settings.max_inner, run)
    else:
        inner = DenseInner(lasso, function, settings.max_inner, run)
    # h grows with N. If c·h outweighs α in the first sweeps, they fix directions too soon.
    settings = replace(settings, c=settings.c * min(1.0, _FULL_C / N))
    outcome, iterate = drive(inner, settings, run), inner.iterate
    del inner
    W = dense(Sparse(iterate[:, :N].T))
    return read_order(W, lasso.spread[:N], lag_zero(lasso.required)), iterate, outcome


def solve_separable(problem: SeparableProblem, s: float, settings: Settings, run: Run) -> Solution:
    """Find a first ordering, by the multipliers if the `guide` is a lasso, and improve it."""
    start: Sparse | None
    if isinstance(guide := problem.guide, LassoProblem):
        order, start, outcome = first_ordering(guide, s, settings, run)
    else:
        order, start = topological_order(lag_zero(problem.required)), None
        outcome = Outcome((), None)
    best = improve(problem, order, start, settings.effort, run)
    return Solution(
        *unstack(best.coefficients),
        history=outcome.history,
        stopped=outcome.stopped or run.stopped,
        offset=problem.offset(best.coefficients),
        order=best.order,
    )


def lasso_refit(columns: LassoProblem, support: Sparse) -> Refit:
    """Solve each target's lasso on the entries that a table (N, D) holds."""
    fit = columns.sparse_fit(support)
    return Refit(fit.coefficients, fit.squares, columns.offset(fit.coefficients))


class SeparablePath(Path):
    """The solver for formulations whose terms all have a column form."""

    @property
    def columns(self) -> LassoProblem:
        """The formulation as arrays."""
        assert self.formulation.columns is not None
        return self.formulation.columns

    def refusal(self, settings: Settings) -> str | None:
        return self.formulation.why_inseparable() or self._unsuited(settings)

    def _unsuited(self, settings: Settings) -> str | None:
        log_det = isinstance(settings.acyclicity, LogDet | None)
        if settings.inner == "tuned" and not log_det:
            return f"the tuned inner solver needs LogDet(), not {settings.acyclicity!r}"
        if self.formulation.fits_scale and (settings.inner == "dense" or not log_det):
            return "the dense inner solver has no form for a likelihood"
        return None

    def solve(self, settings: Settings, run: Run) -> Solution:
        columns, start, N = self.columns, self.formulation.start, self.formulation.N
        if start is not None:
            order = read_order(
                lag_zero(start.coefficients), columns.spread[:N], lag_zero(columns.required)
            )
            best = improve(columns, order, start.coefficients, settings.effort, run)
            # The warm start is kept only if W now has at most 1.5 times as many edges. Otherwise
            # the new edges have arbitrary directions, so the solve starts from scratch.
            now, before = (np.count_nonzero(one.coefficients[:, :N]) for one in (best, start))
            if now <= 1.5 * before:
                offset = columns.offset(best.coefficients)
                return Solution(
                    *unstack(best.coefficients),
                    stopped=run.stopped,
                    offset=offset,
                    order=best.order,
                )
        return solve_separable(columns, self.formulation.acyclic.s, settings, run)

    def unpenalised(self) -> Formulation:
        # A user's term that holds both a score and a penalty cannot be split, so it stays whole.
        whole = [
            f.column_form
            for f in self.formulation.forms
            if f.origin == "compiled" and "residual" in f.touched
        ]
        if any(
            form and (np.any(form.l1) or np.any(form.ridge) or np.any(form.pull)) for form in whole
        ):
            return super().unpenalised()
        return StoredFormulation(self.columns.unpenalised())

    def refit(self, support: Sparse, start: Point | Refit) -> Refit:
        return lasso_refit(self.columns, support)

    def mean_squares(self, point: Point) -> Floats:
        return self.columns.mean_squares(point.coefficients)
