"""A cone program for each target. This kind is solved in Python, and has no compiled kernels."""

import math
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.caching import cached_property
from cvxdag.model.convex.cones import EXPONENTIAL, Clock, ConeProgram, ConeSolution, no_limit
from cvxdag.model.point import Point
from cvxdag.model.separable import SeparableProblem

# An interior-point solver leaves no exact zeros. A weight under this share of its size is one.
_NEGLIGIBLE = 1e-7
_TIME_LIMITS = (0, 5, 10, 30, 60, 120, 300, 600)
_SECONDS_PER_SET, _FEW_CELLS = 2e-5, 2000


def usual_solves(N: int) -> float:
    """Return about how many solves a proof takes, as measured on graphs with 2N edges."""
    return 3.0 * N**2


@dataclass(frozen=True, eq=False, kw_only=True)
class ConvexProblem(SeparableProblem):
    """Any compiled convex terms that split by target.

    Attributes
    ----------
    programs : list of ConeProgram
        One for each target. Its first D variables are the coefficients over their sizes.
    owners : array
        The target of each variable of all programs, in the order of `Translation`.
    sizes : array
        The ordinary sizes of the first of those: coefficients, precisions and offsets.
    likelihood : float
        The sum of the targets' factors on a likelihood, or 0 without one.
    reads_rows, has_offset : bool
    own : dict
        Where each of the terms' own variables is among all, by its `id`.
    """

    programs: list[ConeProgram]
    owners: Ints
    sizes: Floats
    likelihood: float
    reads_rows: bool
    has_offset: bool
    own: dict[int, Ints]
    _known_units: list[float] = field(default_factory=list)

    @property
    def arrays(self) -> NoReturn:
        raise TypeError("the kernels cannot solve a cone program: use solve()")

    def objective(self, B: Floats) -> NoReturn:
        raise TypeError("coefficients alone do not fix this cost: use Formulation.value()")

    @property
    def gap_floor(self) -> float:
        return 1e-3 * self.likelihood

    @cached_property
    def solve_seconds(self) -> float:
        """About how long one solve takes, from the size of the programs alone."""
        return max(
            2e-3 + 1e-6 * p.A.nnz + 1e-5 * len(p.b) + 2e-5 * (p.kinds == EXPONENTIAL).sum()
            for p in self.programs
        )

    @property
    def proof_sizes(self) -> dict[float, int]:
        sizes = np.arange(1, self.N + 1)
        solves = np.array([usual_solves(size) for size in sizes.tolist()])
        seconds = solves * self.solve_seconds + _SECONDS_PER_SET * 2.0**sizes
        # Branch and bound would take these, and is slower.
        if not self.reads_rows or self.T * self.N <= _FEW_CELLS:
            seconds = np.minimum(seconds, np.where(sizes <= 10, solves / usual_solves(5), np.inf))
        return {limit: int((seconds <= max(limit / 2, 1)).sum()) for limit in _TIME_LIMITS}

    def _unit(self, j: int, seconds: Clock) -> float:
        """Return a typical cost of target j, since the solver's tolerances are partly absolute."""
        if self._known_units:
            return self._known_units[j]
        rough = np.array([p.curve.sum() + np.abs(p.slope).sum() or 1.0 for p in self.programs])
        costs, everything = rough.copy(), np.ones(self.N, dtype=bool)
        for k, program in enumerate(self.programs):
            found = program.solve(self._free(k, everything), rough[k], seconds, close=math.inf)
            costs[k] = min(found.cost, rough[k] + program.constant)
        own = np.minimum(np.abs(costs - self.programs[0].constant), abs(costs.mean()))
        units = np.clip(own + self.likelihood / self.N, 1e-12 * rough, rough).tolist()
        if seconds() > 0:
            self._known_units[:] = units
        return float(units[j])

    def _free(self, j: int, allowed: Mask) -> Mask:
        """Return the mask of the variables of target j that are not held at zero."""
        free = np.ones(len(self.programs[j].slope), dtype=bool)
        free[: self.D] = np.broadcast_to((self.lower != 0) | (self.upper != 0), (self.N, self.D))[j]
        free[: len(allowed)] &= allowed
        free[j] = False
        return free

    def solve(self, j: int, allowed: Mask, seconds: Clock = no_limit) -> ConeSolution:
        """Solve target j, where `allowed` marks which of the first regressors it may use."""
        free = self._free(j, allowed)
        if (self.required[j] & ~free[: self.D]).any():
            return ConeSolution(np.zeros(len(free)), math.inf, math.inf)
        return self.programs[j].solve(free, self._unit(j, seconds), seconds)

    def support(self, j: int, solution: ConeSolution) -> Mask:
        """Return the mask (D,) of the regressors that a solution of target j uses."""
        return (np.abs(solution.x[: self.D]) > _NEGLIGIBLE) | self.required[j]

    def lower_bounds(self, targets: Ints, allowed: Mask, points: Floats, noise: Floats) -> Floats:
        return np.array([self.solve(*one).bound for one in zip(targets, allowed, strict=True)])

    def point(self, allowed: Mask, seconds: Clock = no_limit) -> Point | None:
        """Return the minimiser with the `allowed` edges [cause, effect], or None if none is found.

        Each target is solved again on its support, which makes the other weights exactly zero.
        """
        N, D, x = self.N, self.D, np.zeros(len(self.owners))
        for j in range(N):
            found = self.solve(j, allowed[:, j], seconds)
            if found.cost == math.inf:
                return None
            thin = self.solve(j, self.support(j, found), seconds)
            keeps = thin.cost <= found.cost + 2e-8 * self._unit(j, seconds)
            x[self.owners == j] = (thin if keeps else found).x
        values = x[: len(self.sizes)] * self.sizes
        B, precision = (
            values[: N * D].reshape(N, D),
            values[N * D :][:N] if self.likelihood else None,
        )
        return Point(
            np.clip(B if precision is None else B / precision[:, None], self.lower, self.upper),
            values[-N:] if self.has_offset else None,
            precision,
            {key: x[places] for key, places in self.own.items()},
        )
