"""Collinear columns and very different scales, both found from the Gram matrix."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cvxdag.core.arrays import Floats, Mask, row_chunks
from cvxdag.core.dag import lag_zero, series_and_lag
from cvxdag.core.findings import Finding, Option
from cvxdag.core.text import listed
from cvxdag.data import Design
from cvxdag.model.formulation import Formulation

# A column is nearly or exactly collinear if others leave less than this share of it unexplained.
_NEARLY, _EXACTLY = 1e-4, 1e-11
_SCALE_RATIO = 10.0
_SHOWN = 4


@dataclass(frozen=True, eq=False)
class LinearDependence:
    """How well each series is predicted by the others at the same time step.

    Attributes
    ----------
    spread : (D,) array
        The root mean square of each regressor.
    groups : list of list of int
        Series of which the first is a combination of the rest.
    unexplained : (N,) array or None
        The share of each series' variance that the others leave unexplained. None if there are
        too few rows, or collinear groups.
    """

    spread: Floats
    groups: list[list[int]]
    unexplained: Floats | None

    @classmethod
    def of(cls, design: Design) -> "LinearDependence":
        """Measure it with one pivoted Cholesky factor of the correlations."""
        N, spread = design.N, np.sqrt(np.diag(design.gram))
        if design.T < N + 10:
            return cls(spread, [], None)
        correlation = design.gram[:N, :N] / spread[:N]
        correlation /= spread[:N, None]
        # Few rows, or large means that are not removed, make unrelated columns nearly collinear.
        tolerance = _NEARLY if design.intercept and 2 * N + 10 <= design.T else _EXACTLY
        factor, pivots, rank, _ = lapack.dpstrf(correlation.T, tol=tolerance, overwrite_a=True)
        order, inverse = pivots - 1, np.triu(lapack.dtrtri(factor[:rank, :rank])[0])
        if rank == N:
            return cls(spread, [], 1 / np.einsum("ij,ij->i", inverse, inverse)[np.argsort(order)])
        weights = np.abs(inverse @ factor[:rank, rank:]).T
        groups = [
            [int(series), *sorted(order[:rank][parts > 0.05 * parts.max()].tolist())]
            for series, parts in zip(order[rank:], weights, strict=True)
        ]
        return cls(spread, groups, None)


def collinear_columns(design: Design, dependence: LinearDependence) -> Finding | None:
    """Name the columns that are a combination of others, or a delayed copy of one."""
    N, names, spread = design.N, design.names, dependence.spread
    found = {
        first: f"{names[first]!r} is {'a multiple' if len(rest) == 1 else 'a combination'} of "
        + listed([names[j] for j in rest])
        for first, *rest in dependence.groups
    }
    grouped = {series for group in dependence.groups for series in group}
    closest, unexplained = np.empty(N, np.int64), np.empty(N)
    for part in row_chunks(N, design.D):
        similarity, own = np.abs(design.gram[part] / spread), np.arange(N)[part]
        # A series' own lags are left out: `trends` reports a series that they predict.
        similarity.reshape(len(own), -1, N)[own - part.start, :, own] = 0.0
        closest[part] = similarity.argmax(axis=1)
        unexplained[part] = 1 - (similarity.max(axis=1) / spread[part]) ** 2
    for j in np.flatnonzero(unexplained < _EXACTLY).tolist() if design.T >= 6 else []:
        other, lag = series_and_lag(int(closest[j]), N)
        if j not in grouped:
            delay = f" at lag {lag}" if lag else ""
            found[j] = f"{names[j]!r} is a multiple of {names[other]!r}{delay}"
            grouped.add(other)
    if not found:
        return None
    more = f"; and {len(found) - _SHOWN} more" if len(found) > _SHOWN else ""
    return Finding.of(
        "collinear",
        [names[j] for j in found],
        f"collinear columns, exactly or nearly: {'; '.join(list(found.values())[:_SHOWN])}{more}. "
        "Edges among them, and their weights, are arbitrary. Leave one of each group out with ",
        Option(exclude=[names[next(iter(found))]]),
    )


def reversible_edges(problem: Formulation) -> Mask:
    """Mark the instantaneous edges (N, N) that are not required, and whose reverse is allowed."""
    free = np.broadcast_to((problem.lower < 0) | (problem.upper > 0), (problem.N, problem.design.D))
    return lag_zero(free).T & ~lag_zero(problem.required_entries)


def unequal_scales(problem: Formulation, dependence: LinearDependence) -> Finding | None:
    """Name the series whose scales, more than the data, would decide the directions."""
    N, names = problem.N, problem.names
    if problem.score_equivalent or problem.design.standardize:
        return None
    weights = [form.weight for form in problem.column_forms if form.gram is not None]
    spread = dependence.spread[:N]
    size = spread * np.sqrt(sum(weights) if weights else 1.0)
    if size.max() < _SCALE_RATIO * size.min():
        return None
    apart = size[:, None] > _SCALE_RATIO * size
    # Long chains of effects give very different scales under equal noise too. So the parts that
    # the other series leave unexplained, which depend far less on such chains, must differ as well.
    if dependence.unexplained is None:
        apart &= size[:, None] > 3 * _SCALE_RATIO * size
    else:
        own = size * np.sqrt(dependence.unexplained)
        apart &= own[:, None] > _SCALE_RATIO * own
    reversible = reversible_edges(problem)
    apart &= reversible & reversible.T
    if not apart.any():
        return None
    large, small = divmod(int(np.argmax(apart * (size[:, None] / size))), N)
    others = [names[j] for j in np.flatnonzero(apart[:, small]) if j != large]
    return Finding.of(
        "scales",
        [names[large], names[small], *others],
        f"very different scales: {names[large]!r} spreads {size[large] / size[small]:,.0f} times "
        f"as wide as {names[small]!r}{f' (also wide: {listed(others, 4)})' if others else ''}. "
        "Least squares and the robust scores orient edges by noise size, from quiet series to "
        "noisy ones, so the units decide the directions. Use the unit-free formulation, ",
        *(Option(score="unit-free"), ", or bring the columns to a common unit"),
    )
