"""The path for any DCP formulation: the multipliers and the ordering search, over CVXPY problems.

The compiled engine first solves the separable part of the problem, or least squares if that part
has no score. This guide gives a first ordering and ranks the moves. How many CVXPY solves follow
depends on the size of the problem and never on the clock, so a seed fixes the answer.
"""

from dataclasses import replace

import numpy as np

from cvxdag.backends.base import Solution
from cvxdag.backends.convex.cost import compile_seconds, too_large
from cvxdag.backends.convex.masked import Answer, Distance, Masked, natural_sizes, objective_size
from cvxdag.backends.convex.points import (
    Candidate,
    candidate,
    polished,
    settle,
    without_numerical_zeros,
)
from cvxdag.backends.convex.solvers import TIGHT, fallback_solvers
from cvxdag.backends.convex.tree import Tree, raise_if_unbounded
from cvxdag.backends.multipliers.acyclicity import LogDet
from cvxdag.backends.multipliers.inner_cvxpy import LinearisedInner
from cvxdag.backends.multipliers.outer import Outcome, Path, drive
from cvxdag.backends.multipliers.path_compiled import solve_columns
from cvxdag.backends.multipliers.settings import Settings
from cvxdag.backends.orderings.general import descend
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.dag import precedes, stack, unstack
from cvxdag.kernels.arrange import read_order
from cvxdag.model.formulation import Formulation
from cvxdag.model.noise import default_strengths, objective_unit
from cvxdag.model.point import Point
from cvxdag.model.separable import ColumnForm, Columns

_ROUGH = 1e-7
_EDGE = 1e-4
# Work is counted in nonzeros of the solver's matrix. Any solve costs as much as a small one.
_SEARCH_WORK, _SMALL_WORK = 2.5e6, 5e4


def _guide(formulation: Formulation) -> tuple[Columns, bool]:
    """Return a separable stand-in, and whether its score is the formulation's own."""
    N, design = formulation.N, formulation.design
    if (columns := formulation.partial_columns) is not None:
        return columns, True
    l1 = np.repeat(default_strengths(design), [N, design.D - N])[:, None]
    lower, upper = formulation.lower.T, formulation.upper.T
    columns = Columns.add([ColumnForm(gram=design.gram, l1=l1, lower=lower, upper=upper)], design)
    assert columns is not None
    return columns, False


class _Orderings:
    """The convex problems of single orderings, and the best `order` and `answer` so far."""

    def __init__(self, problem: Masked, spread: Floats, run: Run) -> None:
        self.problem, self.formulation, self.run = problem, problem.formulation, run
        # The last digits cost an interior-point method little, and a first-order one much.
        self.rough = problem.canonical.measure()
        self.spread, self.attempts = (
            spread,
            fallback_solvers(tolerance=_ROUGH if self.rough else TIGHT),
        )
        self.order: Ints | None = None
        self.answer = Answer("failed")

    def read(self, W: Floats, needed: Mask | None = None) -> Ints:
        """Return an ordering for W (N, N) that keeps the required edges, or those `needed`."""
        required = self.formulation.required[: len(W)]
        return read_order(W, self.spread, required if needed is None else needed)

    def improves(self, order: Ints) -> bool:
        """Solve an ordering, and keep it if it is the best so far."""
        answer = self.problem.solve(precedes(order), self.run, self.attempts)
        if answer.status == "unbounded":
            raise_if_unbounded(self.formulation, precedes(order))
        margin = _ROUGH * (self.problem.size or 1.0)
        new = (answer.status != "solved", answer.value + margin)
        if answer.point is None or new >= (self.answer.status != "solved", self.answer.value):
            return False
        self.order, self.answer = order, answer
        return True

    def finish(self) -> Candidate | None:
        """Return the best ordering's solution, accurate and clean."""
        formulation, point = self.formulation, self.answer.point
        if self.order is None or point is None:
            return None
        allowed, size = precedes(self.order), self.problem.size or 1.0
        if self.rough and (exact := self.problem.solve(allowed, self.run)).status == "solved":
            point = exact.point or point
        return polished(formulation, allowed, point, size)


def _nearest_dag(formulation: Formulation, point: Point, size: float) -> Candidate:
    """Return a feasible DAG close to a point. The score is left out while that is enough."""
    problem = Masked(formulation, Distance(point.B, 1 / natural_sizes(formulation)))
    found = settle(formulation, Tree(problem).dive().point, size)
    return found or Tree(Masked(formulation, size)).dive()


def _multipliers(
    problem: Masked, guide: Columns, own: bool, seed: Floats, settings: Settings, run: Run
) -> tuple[Outcome, LinearisedInner]:
    """Run the outer loop: from the empty graph if solves are cheap, else from the guide's DAG."""
    formulation = problem.formulation
    cheap = problem.canonical.nonzeros < _SMALL_WORK
    inner = LinearisedInner(
        problem,
        fallback_solvers(tolerance=1e-5),
        settings.acyclicity or LogDet(formulation.acyclic.s),
        W=0 * seed if cheap else seed,
        steps=settings.max_inner or (3 if cheap else 1),
        unit=objective_unit(guide) if own else 2 * (problem.size or 1.0) / formulation.N,
        tolerance=1e-5 if cheap else 1e-3 * formulation.N,
        run=run,
    )
    return drive(inner, settings, run), inner


def _search(
    orderings: _Orderings, inner: LinearisedInner, guide: Columns, effort: float, *, repair: bool
) -> None:
    """Solve the ordering that the multipliers ended on, and spend the budget on its neighbours."""
    N, run = guide.N, orderings.run
    least = _EDGE * natural_sizes(orderings.formulation)[:N]
    if orderings.order is None or (np.abs(inner.W) > least)[~precedes(orderings.order)].any():
        orderings.improves(orderings.read(inner.W))
    if orderings.order is None and repair and not run.stopped:
        _repair(orderings, inner.W)
    if orderings.order is not None and orderings.answer.point is not None:
        wanted = np.abs(inner.relaxed) + np.abs(orderings.answer.point.B[:N]) > least
        work = max(orderings.problem.canonical.nonzeros, _SMALL_WORK)
        budget = int(effort * _SEARCH_WORK / work)
        descend(orderings.order, wanted, guide, orderings.improves, budget, run)


def _repair(orderings: _Orderings, W: Floats) -> None:
    """Find the edges that the constraints need, and an ordering for W (N, N) that allows them."""
    formulation, N = orderings.formulation, len(W)
    weight = 1 / natural_sizes(formulation)
    weight[:N] *= np.where(precedes(orderings.read(W)), 1.0, 100.0)
    sparsest = Tree(Masked(formulation, Distance(0 * weight, weight))).dive().point
    for point in (without_numerical_zeros(formulation, sparsest, 1e-7), sparsest):
        if orderings.improves(orderings.read(W, point.B[:N] != 0)) or orderings.run.stopped:
            return
    # The objective itself is infinite on some orderings, so it must take part in the branching.
    found = Tree(orderings.problem).dive().point.B[:N]
    orderings.improves(orderings.read(W, found != 0))


def _needed(formulation: Formulation, support: Mask, start: Point) -> Mask:
    """Return `support` (D, N) and the few other entries of `start` that the constraints need."""
    natural, whole = natural_sizes(formulation), support | (start.B != 0)
    # Favouring the large entries breaks ties, which would spread the need over all of them.
    weight = np.where(support, 0.0, 1 / (np.abs(start.B) + 1e-2 * natural))
    problem = Masked(formulation, Distance(0 * weight, weight), support=whole)
    if (point := problem.solve(None, None).point) is None:
        return whole
    return support | (without_numerical_zeros(formulation, point, 1e-7).B != 0)


class CvxpyPath(Path):
    """Any DCP terms."""

    def refusal(self, settings: Settings) -> str | None:
        formulation = self.formulation
        if (reason := too_large(formulation)) and formulation.inseparable:
            return f"{', '.join(map(repr, formulation.inseparable))} needs CVXPY: {reason}"
        return reason

    def solve(self, settings: Settings, run: Run) -> Solution:
        formulation = self.formulation
        guide, own = _guide(formulation)
        quick = Settings(effort=settings.effort)
        first = solve_columns(guide, formulation.acyclic.s, quick, run.part(run.remaining / 4))
        seed = Point(stack(first.W, first.A), first.offset if formulation.needs_offset else None)
        size, fallback = objective_size(formulation, seed), candidate(formulation, seed)
        best, outcome = None, Outcome((), "time limit")
        if not run.stopped and compile_seconds(formulation) < run.remaining:
            problem = Masked(formulation, size, linearised=True)
            orderings = _Orderings(problem, guide.spread[: formulation.N], run)
            # This ordering comes first, so that a run cut short has an exact solve to show.
            orderings.improves(orderings.read(first.W))
            stage = run.part(run.remaining / 2)
            outcome, inner = _multipliers(problem, guide, own, first.W, settings, stage)
            _search(orderings, inner, guide, settings.effort, repair=fallback is None)
            best = orderings.finish()
            if best is None:
                outcome = replace(outcome, stopped="solver failure")
            elif orderings.answer.status == "solved":
                fallback = None
        found = [option for option in (best, fallback) if option is not None]
        best = min(found, key=lambda c: c.value) if found else _nearest_dag(formulation, seed, size)
        return Solution(
            *unstack(best.point.B),
            history=outcome.history,
            stopped=run.stopped or outcome.stopped,
            offset=best.point.offset,
        )

    def fit(self, support: Mask, start: Point) -> Point:
        formulation = self.formulation
        size, support = objective_size(formulation, start), support | formulation.required

        def fit(kept: Mask) -> Candidate | None:
            point = Masked(formulation, size, support=kept).solve(None, None).point
            return None if point is None else settle(formulation, point, size)

        found = fit(support)
        found = found or fit(_needed(formulation, support, start)) or fit(support | (start.B != 0))
        return start if found is None else found.point
