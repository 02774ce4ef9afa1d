"""The first-order path, for formulations whose terms offer arrays or a proximal operator.

The multipliers and the search over orderings run on a separable surrogate, and `admm` solves the
true problem for each ordering that they propose. A surrogate favours the graph that it was made
at, so the last stage also tries small changes of the ordering under the true objective.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cvxdag.backends.base import Solution
from cvxdag.backends.multipliers.admm import Fit, Part, Splitting
from cvxdag.backends.multipliers.outer import Path
from cvxdag.backends.multipliers.path_compiled import solve_columns
from cvxdag.backends.multipliers.settings import Settings
from cvxdag.backends.orderings.compiled import improve
from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.dag import precedes, stack, topological_order, unstack
from cvxdag.model.formulation import Formulation, Point, offers
from cvxdag.model.separable import ColumnForm, Columns
from cvxdag.model.terms.base import Penalty, Term

_ROUGH, _EXACT = 1e-5, 1e-9
# Work is counted in multiplications and not in seconds, so that a seed fixes the answer.
_SEARCH_WORK, _FINAL_WORK, _OVERHEAD = 1.5e10, 1.5e10, 5e6


def _part(formulation: Formulation, term: Term, factor: float = 1.0) -> Part | None:
    if not (isinstance(term, Penalty) and offers(term, "proximal_form")):
        return None
    form = term.proximal_form(formulation.design)
    return None if form is None else Part(factor, form)


def _parts(formulation: Formulation) -> list[Part]:
    others = [id(term) for term in formulation.inseparable]
    summands = [summand for summand in formulation.summands if id(summand.term) in others]
    return [part for s in summands if (part := _part(formulation, s.term, s.factor))]


def _columns(formulation: Formulation, parts: list[Part]) -> Columns | None:
    forms = formulation.column_forms
    if any(part.on_residual for part in parts):
        forms = [*forms, ColumnForm(gram=formulation.design.gram, weight=0.0)]
    return Columns.add(forms, formulation.design)


def _splitting(formulation: Formulation) -> Splitting:
    parts, design = _parts(formulation), formulation.design
    columns = _columns(formulation, parts)
    assert columns is not None
    rows = design.rows() if any(part.on_residual for part in parts) else None
    return Splitting(columns, parts, rows, design.intercept)


def _step_work(problem: Splitting) -> float:
    N, D = problem.columns.N, problem.columns.D
    return _OVERHEAD + N * (D + 100) * (1000 + (0 if problem.rows is None else len(problem.rows)))


def _steps(problem: Splitting) -> int:
    """Return the most iterations of one solve. Only a score with kinks uses them all."""
    return max(int(_FINAL_WORK / _step_work(problem)), 64)


def _exact(problem: Splitting, support: Mask, start: Point, run: Run | None = None) -> Fit:
    return problem.minimise(support, start, _EXACT, _steps(problem), run)


@dataclass(frozen=True, eq=False)
class _Ranked:
    """An ordering (N,), and a fit that respects it."""

    order: Ints
    fit: Fit

    @property
    def point(self) -> Point:
        return Point(self.fit.B, self.fit.offset)


def _allowed(order: Ints, D: int) -> Mask:
    return np.vstack([precedes(order), np.ones((D - len(order), len(order)), dtype=bool)])


def _rough(problem: Splitting, order: Ints, start: Point, run: Run) -> _Ranked:
    support, steps = _allowed(order, problem.columns.D), min(max(_steps(problem) // 4, 20), 48)
    return _Ranked(order, problem.minimise(support, start, _ROUGH, steps, run))


def _follow_surrogates(problem: Splitting, best: _Ranked, effort: float, run: Run) -> _Ranked:
    """Search on the surrogate at the best point, for as long as the true objective falls."""
    for _ in range(4):
        if run.stopped:
            break
        found = improve(problem.surrogate(best.fit), best.order, best.fit.B.T, effort, run)
        other = _rough(problem, found.order, Point(found.B, best.fit.offset), run)
        gain = best.fit.objective - other.fit.objective
        best = other if gain > 0 else best
        if gain <= _ROUGH * abs(best.fit.objective):
            break
    return best


def _try_moves(problem: Splitting, best: _Ranked, effort: float, run: Run) -> _Ranked:
    """Rearrange short blocks of the ordering, and keep the changes that lower the true cost.

    A target's cost depends only on which series precede it. So where the objective separates by
    target, one solve judges the changes of all blocks.
    """
    N, generator = problem.columns.N, np.random.default_rng(run.seed)
    required = problem.columns.required[:N]
    budget, spent, idle = effort * _SEARCH_WORK, 0.0, 0
    while spent < budget and idle < min(N * (N - 1), 24) + 2 and not run.stopped:
        fit = best.fit
        order = _tight_order(fit.B[:N], generator)
        blocks = _blocks(N, problem.separable, generator)
        changed = order.copy()
        for block in blocks:
            moved = np.roll(order[block], generator.choice([-1, 1]))
            if not np.tril(required[np.ix_(moved, moved)]).any():
                changed[block] = moved
        other = _rough(problem, changed, best.point, run).fit
        spent += (other.steps + 4) * _step_work(problem)
        taken = np.zeros(N, dtype=bool)
        for block in blocks if problem.separable else [slice(N)]:
            nodes = order[block]
            if other.costs[nodes].sum() < fit.costs[nodes].sum():
                taken[nodes], order[block] = True, changed[block]
        merged = Fit(
            np.where(taken, other.B, fit.B),
            np.where(taken, other.offset, fit.offset),
            np.where(taken, other.costs, fit.costs),
        )
        idle = 0 if merged.objective < fit.objective - _ROUGH * abs(fit.objective) else idle + 1
        best = _Ranked(order, merged)
        run.report("ordering", spent / budget, objective=merged.objective)
    return best


def _blocks(N: int, many: bool, generator: np.random.Generator) -> list[slice]:
    """Cut the places of an ordering into blocks, most of them short, or choose one such block."""
    ends = np.cumsum(1 + generator.geometric(0.4, N))
    cuts = [0, *(end for end in ends - generator.integers(ends[0]) if end < N), N]
    blocks = [slice(a, b) for a, b in pairwise(cuts)]
    long = [block for block in blocks if block.stop - block.start > 1] or [slice(0, N)]
    return blocks if many else [long[generator.integers(len(long))]]


def _tight_order(W: Floats, generator: np.random.Generator) -> Ints:
    """Draw an ordering of a DAG in which targets tend to follow straight after a cause."""
    edges = W != 0
    waiting = edges.sum(axis=0)
    ready, order = generator.permutation(np.flatnonzero(waiting == 0)).tolist(), []
    while ready:
        order.append(ready.pop())
        targets = np.flatnonzero(edges[order[-1]])
        waiting[targets] -= 1
        ready += generator.permutation(targets[waiting[targets] == 0]).tolist()
    return np.array(order, dtype=np.int64)


class SplitPath(Path):
    """Terms with a column form or a proximal form."""

    def refusal(self, settings: Settings) -> str | None:
        formulation = self.formulation
        if missing := [term for term in formulation.inseparable if not _part(formulation, term)]:
            return (
                f"{', '.join(map(repr, missing))} offers neither a column_form nor a proximal_form"
            )
        if formulation.fits_scale:
            return (
                f"the first-order path has no form for the likelihood in {formulation.objective!r}"
            )
        if _columns(formulation, _parts(formulation)) is None:
            return f"{formulation.objective!r} has no score, or scores that weight rows unalike"
        return None

    def solve(self, settings: Settings, run: Run) -> Solution:
        formulation = self.formulation
        problem, N, D = _splitting(formulation), formulation.N, formulation.design.D
        # The graph without acyclicity favours no ordering, so the first surrogates are made there.
        free = problem.minimise(~np.eye(D, N, dtype=bool), Point(np.zeros((D, N))), _ROUGH, 12, run)
        inner = replace(settings, inner="auto", effort=settings.effort / 4)
        starts = []
        for plain in [False, True] if problem.rows is not None else [False]:
            found = solve_columns(
                problem.surrogate(free, plain=plain), formulation.acyclic.s, inner, run
            )
            start = Point(stack(found.W, found.A), free.offset)
            starts.append((_rough(problem, topological_order(found.W), start, run), found))
        best, first = min(starts, key=lambda start: start[0].fit.objective)
        if settings.effort > 0 and N > 1:
            best = _follow_surrogates(problem, best, inner.effort, run)
            best = _try_moves(problem, best, settings.effort, run)
        fit = _exact(problem, _allowed(best.order, D), best.point, run)
        fit = min([fit, best.fit], key=lambda one: one.objective) if run.stopped else fit
        return Solution(
            *unstack(fit.B),
            history=first.history,
            stopped=first.stopped or run.stopped,
            offset=fit.offset,
        )

    def fit(self, support: Mask, start: Point) -> Point:
        formulation = self.formulation
        support = support | formulation.required
        fit = _exact(_splitting(formulation), support, replace(start, B=start.B * support))
        return Point(fit.B, fit.offset)
