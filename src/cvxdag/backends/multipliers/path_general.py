"""The path for any DCP formulation.

The multipliers run on lasso surrogates, which give the first orderings. Each ordering's true
problem goes to the primal-dual method, or to CVXPY on a working set if a term has not compiled.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cvxdag.backends.base import Solution
from cvxdag.backends.convex.checked import ACCEPTED, CheckedSolve
from cvxdag.backends.convex.cost import solver_nonzeros
from cvxdag.backends.convex.finishing import (
    feasible_value,
    least_size,
    natural_sizes,
    shrink_to_feasible,
    zero_below,
)
from cvxdag.backends.convex.first_order.primal_dual import PrimalDual
from cvxdag.backends.convex.kinks import KinkSolver, has_only_kinks
from cvxdag.backends.convex.no_minimum import raise_if_no_minimum
from cvxdag.backends.convex.solution import ConvexSolution, ConvexSolver, support_of
from cvxdag.backends.convex.splitting import Splitting, separable_part
from cvxdag.backends.multipliers.acyclicity import LogDet
from cvxdag.backends.multipliers.outer import Path
from cvxdag.backends.multipliers.path_separable import lasso_refit, solve_separable
from cvxdag.backends.multipliers.settings import Settings
from cvxdag.backends.orderings.block_moves import ROUGH, BlockOrderSearch, OrderTrial
from cvxdag.backends.refit import Refit
from cvxdag.backends.run import NOT_CONVERGED, Run, refit_run, report_refit
from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.caching import cached_property
from cvxdag.core.dag import lag_zero, stack, topological_order, unstack
from cvxdag.core.sparse import Sparse, dense, table_of
from cvxdag.errors import UnboundedError
from cvxdag.kernels.arrange import read_order
from cvxdag.model.lasso.problem import LassoProblem, by_target
from cvxdag.model.noise import default_strengths, innovation_spreads, noise_variance
from cvxdag.model.point import Point
from cvxdag.model.terms.base import Constraint

if TYPE_CHECKING:
    from cvxdag.backends.convex.masked import L1Distance
    from cvxdag.backends.convex.working_set import WorkingSetSolver

# The relative tolerances of the last solve and of a refit.
_FINAL, _REFIT = 1e-9, 1e-8
# How often the first-order method starts again on a large problem that fails the check.
_MORE_ATTEMPTS = 2
# Of a time limit, the search takes this share, and the last solve ends by this one.
_SEARCH_SHARE, _SOLVE_SHARE = 0.55, 0.8
# Sizes of CVXPY's matrix up to which it polishes an answer that passes the check, takes over from
# one that fails, and branches on the objective.
_MOST_POLISHED, _MOST_TAKEN_OVER, _MOST_BRANCHED = 3e5, 5e6, 1e6


class GeneralPath(Path):
    """The solver for formulations in which some term is more than a column form."""

    @cached_property
    def columns(self) -> LassoProblem:
        """All that the terms have in column form, with a score of weight zero if they have none."""
        forms = self.formulation.forms
        return separable_part(self.formulation, [f.lowered.form for f in forms if f.lowered])

    @cached_property
    def _why_cvxpy(self) -> str | None:
        """What keeps the first-order method from this formulation, if anything does."""
        formulation, read = self.formulation, set()
        for form in formulation.forms:
            if form.lowered is None:
                return f"{form.term!r} needs CVXPY, because of {form.origin}"
            read |= form.lowered.leaves()
        leaves = formulation.compiler.leaves
        if not (self.columns.weight.all() or read & {leaves.residual, leaves.norms}):
            return f"{formulation.objective!r} has no score of every series' residual"
        return None

    @property
    def method(self) -> str:
        if reason := self.refusal(Settings(inner="split")):
            return f"CVXPY on a working set: {reason}"
        if isinstance(self._compiled, KinkSolver):
            return "an interior-point method for each target, on a working set"
        return "the primal-dual method, around the compiled column solver"

    def refusal(self, settings: Settings) -> str | None:
        reason = self._why_cvxpy
        if settings.inner == "split" or not (reason or settings.inner == "cvxpy"):
            return reason
        bare = [f.term for f in self.formulation.forms if not (f.trees or f.column_form)]
        bare = [term for term in bare if not isinstance(term, Constraint)]
        return f"{bare[0]!r} has no expression for CVXPY" if bare else None

    @cached_property
    def _splitting(self) -> Splitting:
        forms = self.formulation.forms
        return Splitting(self.formulation, [form.lowered for form in forms if form.lowered])

    @cached_property
    def _compiled(self) -> ConvexSolver:
        return (KinkSolver if has_only_kinks(self._splitting) else PrimalDual)(self._splitting)

    def _working_set(self, size: float) -> "WorkingSetSolver":
        from cvxdag.backends.convex.working_set import WorkingSetSolver

        return WorkingSetSolver(self.formulation, size)

    def _solver(self, size: float, *, cvxpy: bool = False) -> ConvexSolver:
        return self._working_set(size) if cvxpy or self._why_cvxpy else self._compiled

    def _suits_cvxpy(self, support: Mask, point: Point, most: float) -> bool:
        """Tell whether CVXPY can take the terms, in a matrix with at most so many nonzeros."""
        counts = np.count_nonzero(support & (point.coefficients != 0), axis=1)
        rows = self.formulation.reads_residual * self.formulation.T
        small = solver_nonzeros(counts, self.columns.D, rows) <= most
        return small and not self.refusal(Settings(inner="cvxpy"))

    @cached_property
    def _lasso_with_constraints(self) -> bool:
        """Whether the problem is a lasso but for some constraints, which may well be slack."""
        forms = self.formulation.forms
        separable = all(f.column_form or isinstance(f.term, Constraint) for f in forms)
        return separable and not self.formulation.needs_offset

    def _completed(self, B: Floats) -> Point:
        """Return a point with coefficients B, and a cheap guess of every other variable."""
        formulation, columns = self.formulation, self.columns
        offset = (
            self._splitting.first_offset(B) if formulation.reads_residual else columns.offset(B)
        )
        squares = np.maximum(columns.mean_squares(B), 1e-12 * columns.spread[: columns.N] ** 2)
        own = {v.id: np.zeros(v.shape) for v in formulation.variables}
        return Point(B, offset, squares**-0.5 if formulation.fits_scale else None, own)

    @cached_property
    def _empty(self) -> Point:
        """The graph with no edges but the required ones."""
        c, design = self.columns, self.formulation.design
        empty = self._completed(np.clip(np.zeros((c.N, c.D)), c.lower, c.upper))
        if not (self._why_cvxpy and self.formulation.needs_offset):
            return empty
        # A score that has not compiled may have a link function, which suits a prediction of zero.
        return min(
            empty, replace(empty, offset=-design.mean[: c.N] / design.scale), key=self._value
        )

    def _value(self, point: Point) -> float:
        """Return the objective at a point that need not be feasible."""
        with np.errstate(all="ignore"):
            return self.formulation.value(point)

    @cached_property
    def _empty_value(self) -> float:
        return self._value(self._empty)

    def _size(self, value: float) -> float:
        """Return the size of the objective near a value, which tolerances are relative to."""
        formulation, columns = self.formulation, self.columns
        if formulation.fits_scale:
            return float(columns.weight.sum())
        if not math.isfinite(value):
            return formulation.N * formulation.design.remembered(noise_variance) / 2
        return max(abs(value), least_size(formulation, self._empty_value)) or self._size(math.inf)

    def _first_surrogate(self) -> tuple[LassoProblem, bool]:
        """Return a lasso surrogate, and whether it is the formulation's own lasso part."""
        columns, design, N = self.columns, self.formulation.design, self.formulation.N
        scored = bool(columns.weight.all())
        sparse = (columns.l1 > 0) | (columns.pull < 0) | (columns.lower == columns.upper)
        if scored and (columns.D <= 30 or (sparse | np.eye(N, columns.D, dtype=bool)).all()):
            return columns, True
        usual = default_strengths(design, 1.0 if columns.likelihood else None)
        l1 = by_target(np.repeat(usual, [N, design.D - N])[:, None], design.D)
        l1 = l1 * (np.tile(innovation_spreads(design), design.P + 1) if columns.likelihood else 1.0)
        if scored:
            l1 = np.where(sparse, columns.l1, l1 * columns.weight[:, None])
            return replace(columns, l1=l1), False
        return replace(columns.unpenalised(), weight=np.ones(N), l1=l1), False

    def _multipliers(
        self, columns: LassoProblem, settings: Settings, effort: float, run: Run
    ) -> Solution:
        if columns.likelihood and not isinstance(settings.acyclicity, LogDet | None):
            # Only the tuned solver takes a likelihood, so its variances are fixed at a guess.
            noise = innovation_spreads(self.formulation.design)
            columns = replace(
                columns,
                likelihood=False,
                weight=columns.weight / noise**2,
                l1=columns.l1 / noise[:, None],
            )
        inner = replace(settings, inner="auto", effort=effort)
        return solve_separable(columns, self.formulation.acyclic.s, inner, run)

    def solve(self, settings: Settings, run: Run) -> Solution:
        formulation, N, D = self.formulation, self.formulation.N, self.formulation.design.D
        stage, last = (run.part(share * run.remaining) for share in (_SEARCH_SHARE, _SOLVE_SHARE))
        (surrogate, own), first = self._first_surrogate(), None
        order: Ints | None
        if (seed := formulation.start) is not None:
            order = topological_order(lag_zero(seed.coefficients))
        else:
            effort = settings.effort / (1 if own else 4)
            first = self._multipliers(surrogate, settings, effort, stage)
            seed, order = Point(stack(first.W, first.A)), first.order
            easy = own and self._lasso_with_constraints and settings.inner == "auto"
            if easy and not formulation.violations(seed):
                return first
        assert order is not None
        solver, best, size = self._first_trial(order, seed, settings, stage)
        for columns in self._more_surrogates(solver, best.fit, own, stage) if first else []:
            found = self._multipliers(columns, settings, settings.effort / 4, stage)
            assert found.order is not None
            moved = replace(best.fit.point, coefficients=stack(found.W, found.A))
            start = replace(best.fit, point=moved)
            fit = solver.minimise(support_of(found.order, D), start, ROUGH, stage)
            best = min(best, OrderTrial(found.order, fit), key=lambda one: one.rank)
        if not (best.fit.feasible or stage.stopped or feasible_value(formulation, seed) < math.inf):
            best = self._repair(solver, best, stage)
        if best.fit.feasible:
            size = self._size(best.fit.objective)
            if settings.effort > 0 and N > 1:
                best = BlockOrderSearch(solver, size, stage).improve(best, settings.effort)
        stopped = stage.stopped or (first.stopped if first else None)
        final = self._finish(solver, support_of(best.order, D), best.fit, _FINAL, last)
        final.offer([formulation.start])
        if final.point is None or not (final.passes or last.stopped):
            # A solver must supply what the seed leaves open, which is slow on a large problem.
            guess = self._completed(seed.coefficients) if final.point else seed
            final.offer([shrink_to_feasible(formulation, guess)])
        if final.point is None:
            # The answer must be feasible, so these solves ignore the time limit.
            best = self._repair(solver, best, None)
            final = self._finish(solver, support_of(best.order, D), best.fit, _FINAL, None)
        point = final.sparse_point(last) or self._closest_dag(best.fit.point.coefficients)
        raise_if_no_minimum(formulation, point)
        if not (final.passes or last.stopped):
            stopped = NOT_CONVERGED
        return Solution(
            *unstack(point.coefficients),
            history=first.history if first else (),
            stopped=run.stopped or stopped or last.stopped,
            offset=point.offset,
            order=None if point.coefficients[~support_of(best.order, D)].any() else best.order,
            precision=point.precision,
            variables=point.variables,
        )

    def _first_trial(
        self, order: Ints, seed: Point, settings: Settings, run: Run
    ) -> tuple[ConvexSolver, OrderTrial, float]:
        """Return a solver that works here, its fit for an ordering, and the objective's size."""
        support = support_of(order, self.columns.D)
        start = seed if seed is self.formulation.start else self._completed(seed.coefficients)
        # Least squares is no guide to the weights of a score with a link function.
        if self.formulation.reads_residual and self._empty_value < self._value(start):
            start = self._empty
        size = self._size(value := self._value(start))
        solver = self._solver(size, cvxpy=settings.inner == "cvxpy")
        fit = solver.minimise(support, start, ROUGH, run)
        diverged = isinstance(solver, PrimalDual) and not fit.objective < value + size
        if diverged and not run.stopped and self._suits_cvxpy(support, seed, _MOST_POLISHED):
            solver = self._working_set(size)
            fit = solver.minimise(support, start, ROUGH, run)
        if self.formulation.variables:
            # An objective that falls without limit would make the whole search slow and useless.
            raise_if_no_minimum(self.formulation, fit.point)
        return solver, OrderTrial(order, fit), size

    def _more_surrogates(
        self, solver: ConvexSolver, fit: ConvexSolution, own: bool, run: Run
    ) -> list[LassoProblem]:
        """Return surrogates made at the minimiser without acyclicity, which favours no order."""
        N, D = self.formulation.N, self.formulation.design.D
        moves_W = fit.weight.any() or fit.slope[:, :N].any() or fit.price[:, :N].any()
        if (own and not moves_W) or run.stopped or not isinstance(solver, PrimalDual | KinkSolver):
            return []
        free = solver.minimise(~np.eye(N, D, dtype=bool), fit, 1e-3, run)
        return [
            free.surrogate(solver.columns, plain=plain)
            for plain in ([False] if own else [True, False])
        ]

    def _repair(self, solver: ConvexSolver, best: OrderTrial, run: Run | None) -> OrderTrial:
        """Find the edges that the constraints need, and an ordering like `best` with them."""
        formulation, N, D = self.formulation, self.columns.N, self.columns.D
        W, cost = lag_zero(best.fit.point.coefficients), np.where(support_of(best.order, D), 1, 100)

        def around(point: Point) -> OrderTrial:
            order = read_order(W, self.columns.spread[:N], lag_zero(point.coefficients) != 0)
            return OrderTrial(order, solver.minimise(support_of(order, D), point, ROUGH, run))

        sparsest = self._closest_dag(np.zeros((N, D)), cost)
        for point in (zero_below(formulation, sparsest, 1e-7), sparsest):
            if (found := around(point)).fit.feasible or (run and run.stopped):
                return found
        # The objective itself is infinite on some orderings, so it must take part in the branching.
        size = self._size(self._value(self._completed(sparsest.coefficients)))
        return around(self._dive(size)) if N * D**2 < _MOST_BRANCHED else found

    def _closest_dag(self, B: Floats, cost: Ints | int = 1) -> Point:
        """Return a feasible DAG near B (N, D), with each entry's distance times its `cost`."""
        from cvxdag.backends.convex.masked import L1Distance

        return self._dive(L1Distance(B, cost / natural_sizes(self.formulation)))

    def _dive(self, goal: "float | L1Distance") -> Point:
        """Return the first feasible DAG of a depth-first branch and bound."""
        from cvxdag.backends.convex.branch_and_bound import BranchAndBound
        from cvxdag.backends.convex.masked import MaskedProblem

        return BranchAndBound(MaskedProblem(self.formulation, goal)).dive().point

    def _finish(
        self,
        solver: ConvexSolver,
        support: Mask,
        start: ConvexSolution | Point,
        tolerance: float,
        run: Run | None,
    ) -> CheckedSolve:
        """Minimise on a support, with further attempts for as long as the check calls for them."""
        solve = CheckedSolve(self.formulation, support, self._size)
        fit = solve.attempt(solver, start, tolerance, run)
        if solve.excess <= (ACCEPTED / 10 if fit.converged else 1e-7):
            return solve
        if not solve.passes:
            solve.offer([start.point if isinstance(start, ConvexSolution) else start, self._empty])
        if run and run.stopped:
            return solve
        raise_if_no_minimum(self.formulation, solve.point or self._empty)
        small = self._suits_cvxpy(support, fit.point, _MOST_POLISHED)
        for _ in range(0 if small else _MORE_ATTEMPTS):
            if not (solve.passes or (run and run.stopped)) and isinstance(solver, PrimalDual):
                solve.attempt(solver, solve.restart(self._empty), tolerance, run)
        wanted = not solve.passes or (small and isinstance(solver, PrimalDual | KinkSolver))
        size = math.nan
        # CVXPY's accuracy depends on the size that it is given, which its own answer may correct.
        while wanted and not (run and run.stopped) and not size / 3 < solve.size < 3 * size:
            size, again = solve.size, solve.restart(self._empty)
            if self._suits_cvxpy(support, solve.point or self._empty, _MOST_TAKEN_OVER):
                solve.attempt(self._working_set(size), again, tolerance, run)
            if wanted := not solve.passes:
                raise_if_no_minimum(self.formulation, solve.point or self._empty)
        return solve

    def refit(self, support: Sparse, start: Point | Refit) -> Refit:
        formulation, run, warm = self.formulation, refit_run(), None
        if isinstance(start, Refit):
            # With no time left, the weights stay as they are unless that breaks a constraint.
            unsolved = replace(start, table=support)
            if run and run.stopped and not formulation.violations(unsolved.point):
                return unsolved
            warm, start = start.warm_start, start.point
        point = None
        if formulation.partial_columns and self._lasso_with_constraints:
            point = lasso_refit(self.columns, support).point
        if point is None or formulation.violations(point):
            allowed = (dense(support, np.ones(support.nnz)) != 0) | formulation.required_entries
            point, warm = self._solve_on(allowed, start, warm, run)
        table, variances = table_of(point.coefficients), self.mean_squares(point)
        return Refit(table, variances, point.offset, point.precision, point.variables, warm)

    def _solve_on(
        self, support: Mask, start: Point, last: ConvexSolution | None, run: Run | None
    ) -> tuple[Point, ConvexSolution | None]:
        """Minimise on a support, widened if the constraints need that. Else return `start`."""
        solver, solve = (
            self._solver(self._size(self._value(start)) if self._why_cvxpy else 1.0),
            None,
        )
        warm = replace(last, point=start) if last and last.feasible else start
        if self.formulation.general_constraints:
            # A rough solve shows sooner that the support cannot meet the constraints.
            warm = solver.minimise(support, warm, ROUGH, run)
        # A score may have no minimum without its penalties, though the problem has one.
        with suppress(UnboundedError):
            if isinstance(warm, Point) or warm.feasible or (run and run.stopped):
                solve = self._finish(solver, support, warm, _REFIT, run)
            if not (solve and solve.point) and not (run and run.stopped):
                from cvxdag.backends.convex.working_set import needed_entries

                B = start.coefficients
                whole = support | (B != 0)
                for kept in (needed_entries(self.formulation, support, whole, B), whole):
                    if (solve := self._finish(solver, kept, start, _REFIT, run)).point:
                        break
        report_refit(bool(solve and solve.passes))
        return (solve.sparse_point(run) or start, solve.fit) if solve else (start, last)

    def mean_squares(self, point: Point) -> Floats:
        if self.formulation.reads_residual:
            return super().mean_squares(point)
        return self.columns.mean_squares(point.coefficients)
