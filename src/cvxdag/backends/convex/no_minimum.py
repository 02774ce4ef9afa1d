"""Finding out that an objective has no minimum, from where a solver has come to rest.

No method can tell a slow fall from a minimum by its steps alone. So the likely directions are
followed from its answer over many powers of ten, under the terms as they were written.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import optimize

from cvxdag.backends.convex.finishing import feasible_value, natural_sizes
from cvxdag.backends.convex.splitting import Splitting
from cvxdag.core.arrays import Floats
from cvxdag.errors import UnboundedError
from cvxdag.model.compiler.functions import Exp, Logistic
from cvxdag.model.compiler.pieces import Cost
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point

_FACTORS = (2.0, 1e2, 1e10, 1e30, 1e60)
# A weight counts as running away at this many times its natural size.
_RUNAWAY = 1e3
# So many of the largest variables are also followed singly.
_MOST_SINGLE = 8
# A cell has saturated when its cost is within this share of a slope from being flat.
_SATURATED = 1e-3


def unbounded_error(formulation: Formulation) -> UnboundedError:
    """Return the error for an objective that falls without limit."""
    return UnboundedError(
        f"{formulation.objective!r} falls without limit over the DAGs that meet the "
        "constraints: add a score, or bound the weights and the terms' own variables"
    )


def raise_if_no_minimum(formulation: Formulation, point: Point) -> None:
    """Raise `UnboundedError` if the objective keeps falling along a ray from a feasible point."""
    if formulation.columns is not None or formulation.graph_terms:
        return
    value = cache(lambda: feasible_value(formulation, point))
    for ray in _rays(formulation, point):
        if _falls(formulation, value(), (_along(point, ray, t) for t in _FACTORS)):
            raise unbounded_error(formulation)
    for j, ray in _separating_rays(formulation, point):
        far = feasible_value(formulation, _along(point, ray, 1e4))
        if far <= value() + 1e-7 * abs(value()) < np.inf:
            raise UnboundedError(
                f"{formulation.objective!r} has no minimum: some values of "
                f"{formulation.names[j]!r} are predicted perfectly, so it keeps falling as the "
                "weights into that series grow without limit. Add an L1 or Ridge penalty, or Bounds"
            )


def _falls(formulation: Formulation, value: float, points: Iterable[Point]) -> bool:
    """Tell whether each point is feasible, and lower than the last by more than rounding."""
    for point in points:
        before, value = value, feasible_value(formulation, point)
        if not value < before - 1e-13 * abs(value):
            return False
    return True


def _along(point: Point, ray: Point, t: float) -> Point:
    offset = point.offset
    moved = {key: point.variables[key] + t * x for key, x in ray.variables.items()}
    return replace(
        point,
        coefficients=point.coefficients + t * ray.coefficients,
        offset=offset if offset is None or ray.offset is None else offset + t * ray.offset,
        variables={**point.variables, **moved},
    )


def _rays(formulation: Formulation, point: Point) -> Iterator[Point]:
    """Yield the large parts of the terms' own variables, and the weights that have run away."""
    B = point.coefficients
    far = np.where(np.abs(B) > _RUNAWAY * natural_sizes(formulation), B, 0.0)
    own = {key: np.asarray(x, np.float64) for key, x in point.variables.items() if np.any(x)}
    keys = sorted(own, key=lambda key: -np.abs(own[key]).max())
    if far.any():
        yield from (Point(far), Point(far, variables=own), Point(B, point.offset, None, own))
    for group in [keys] * (len(keys) > 1) + [[key] for key in keys[:_MOST_SINGLE]]:
        largest, counts = np.abs(own[group[0]]).max(), set()
        for share in (0.0, 1e-3, 0.9):
            large = {key: own[key] * (np.abs(own[key]) >= share * largest) for key in group}
            if (count := sum(map(np.count_nonzero, large.values()))) not in counts:
                counts.add(count)
                yield Point(0 * B, variables=large)


def _separating_rays(formulation: Formulation, point: Point) -> Iterator[tuple[int, Point]]:
    """Yield targets, each with a move of its weights that lowers some cells' likelihood terms.

    Such a move exists when the data are separable. A linear programme looks for it, in the targets
    that have unpenalised weights and saturated cells.
    """
    parts = [form.lowered for form in formulation.forms if form.lowered]
    pieces = [piece for part in parts for piece in part.pieces if isinstance(piece, Cost)]
    if not any(isinstance(piece.function, Exp | Logistic) for piece in pieces):
        return
    problem, B = Splitting(formulation, parts), point.coefficients
    c, residual = problem.columns, problem.leaves.residual
    free = (B != 0) & (c.l1 == 0) & (c.ridge == 0) & (c.weight == 0)[:, None]
    if problem.rows is None or not free.any():
        return
    X, offset = problem.regressors, np.zeros(c.N) if point.offset is None else point.offset
    values = {residual: (X[: c.N] - B @ X - offset[:, None]).ravel()}
    # Each cell's slope in its residual: here, and at the two infinite ends.
    here, falling, rising, unit = np.zeros((4, residual.size))
    for piece, targets in zip(problem.pieces, problem.row_targets, strict=True):
        if targets is not None and isinstance(piece, Cost):
            rows, cells, rate = piece.argument.picks(residual)  # type: ignore[misc]
            slope = np.repeat(piece.weights, len(targets) // len(piece.weights))[rows] * rate
            np.add.at(here, cells, piece.slopes(piece.argument.value(values))[rows] * rate)
            np.add.at(unit, cells, np.abs(slope))
            ends = {Logistic(): (0, 1), Exp(): (0, np.inf)}.get(piece.function, (-np.inf, np.inf))
            low, high = np.sort(np.outer(ends, slope), axis=0)
            np.add.at(falling, cells, low)
            np.add.at(rising, cells, high)
    linear = problem.linear.get(residual, 0.0)
    ways = 1.0 * (rising + linear <= 1e-12 * unit) - (falling + linear >= -1e-12 * unit)
    saturated = (ways != 0) & (np.abs(here + linear) < _SATURATED * unit)
    read, ways = (unit > 0).reshape(c.N, -1), ways.reshape(c.N, -1)
    for j in np.flatnonzero(saturated.reshape(c.N, -1).any(axis=1) & free.any(axis=1)):
        spread, shifts = c.spread[free[j]], int(problem.fits_offset)
        Z = np.vstack([X[free[j]] / spread[:, None], np.ones((shifts, X.shape[1]))]).T
        limits = [np.broadcast_to(side, B.shape)[j, free[j]] for side in (c.lower, c.upper)]
        box = np.column_stack([-1.0 * np.isinf(limits[0]), np.isinf(limits[1])])
        x = _separation(Z[read[j]], ways[j, read[j]], np.vstack([box, *[[-1, 1]] * shifts]))
        if x is not None:
            move, shift = np.zeros(B.shape), np.zeros(c.N)
            move[j, free[j]], shift[j] = x[: len(spread)] / spread, x[-1] * shifts
            yield int(j), Point(move, shift)


def _separation(Z: Floats, ways: Floats, box: Floats) -> Floats | None:
    """Return x in a box that moves each residual ``−Zx`` only its way, and some of them really."""
    signed, still = Z[ways != 0] * ways[ways != 0, None], Z[ways == 0]
    found = optimize.linprog(
        signed.sum(axis=0), signed, np.zeros(len(signed)), still, np.zeros(len(still)), box
    )
    return found.x if found.success and found.fun < -1e-4 else None
