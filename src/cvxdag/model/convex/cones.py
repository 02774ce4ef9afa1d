"""A cone program, its solution by Clarabel, and a lower bound that does not rest on that solver.

    minimise  Σ curve·x²/2 + slope·x + constant   subject to  Ax + b in a product of cones

For z in the dual cones, every feasible x costs at least ``Σ curve·x²/2 + g·x − b·z + constant``,
with ``g = slope − Aᵀz``. Where x has curvature, that has a least value. Elsewhere g must be zero,
so a solver's z is first corrected until g is no more than rounding. What is left of g is charged
as if x were far larger than both its ordinary size, which is 1, and the solver's answer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.caching import cached_property
from cvxdag.model.lasso.problem import gram_rounding

# The cones are v = 0, v ≥ 0, v₀ ≥ ‖v₁…‖ and v₁·exp(v₀/v₁) ≤ v₂. Rows are in this order.
ZERO, NON_NEGATIVE, SECOND_ORDER, EXPONENTIAL = range(4)
# The multiples of x at which the rounding of g is charged, and any part of g beyond its rounding.
_FAR, _VERY_FAR = 1e2, 1e9
_EPS = float(np.finfo(np.float64).eps)
_CORRECTIONS = 4
# A solver leaves small multipliers on cones that play no part in a proof of infeasibility.
_DROPPED_SHARES = (1e-7, 1e-4, 1e-10, 0.0)
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.9, "static_regularization_constant": 1e-11},
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
)

# A function that returns the seconds that are left.
Clock = Callable[[], float]


def no_limit() -> float:
    """Return the seconds that are left without a time limit."""
    return math.inf


@dataclass(frozen=True, eq=False)
class ConeSolution:
    """A solver's point `x`, its `cost`, which is inf if it found none, and a checked `bound`."""

    x: Floats
    cost: float
    bound: float


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """The arrays of the formula above. Each row has one of the `kinds`, and a rising `cones`."""

    A: sparse.csr_array
    b: Floats
    kinds: Ints
    cones: Ints
    curve: Floats
    slope: Floats
    constant: float

    def part(self, rows: Mask, columns: Mask) -> "ConeProgram":
        """Return the program on some whole cones, with the other variables held at zero."""
        by_row = self.A[rows][:, columns], self.b[rows], self.kinds[rows], self.cones[rows]
        return ConeProgram(*by_row, self.curve[columns], self.slope[columns], self.constant)

    def solve(
        self, free: Mask, unit: float, seconds: Clock = no_limit, close: float = 3e-8
    ) -> ConeSolution:
        """Minimise over the `free` variables, with the rest at zero.

        Clarabel's settings are tried in turn, until the bound is within `close` times the `unit`,
        which is a typical cost.
        """
        # A linear condition on no variable has no interior, which would slow the solver.
        idle = (self.kinds <= NON_NEGATIVE) & (abs(self.A) @ free == 0)
        miss = np.where(self.kinds == ZERO, np.abs(self.b), -self.b)
        x, cost, bound = np.zeros(len(free)), math.inf, -math.inf
        if (miss[idle] > 1e-12).any():
            return ConeSolution(x, cost, math.inf)
        program = self.part(~idle, free)
        for options in _ATTEMPTS:
            if (left := seconds()) <= 0:
                break
            status, point, z = program._by_clarabel(unit, options | {"time_limit": left})
            if "PrimalInfeasible" in status and program.is_refuted_by(z):
                return ConeSolution(x, math.inf, math.inf)
            found = program.lower_bound(point, z)
            if "Solved" in status and (found > bound or cost == math.inf):
                x[free], cost = point, program.cost(point)
            bound = max(bound, found)
            if cost < math.inf and cost - bound <= close * unit:
                break
        return ConeSolution(x, cost, bound)

    def cost(self, x: Floats) -> float:
        """Return the objective at x."""
        return float((self.curve * x / 2 + self.slope) @ x + self.constant)

    def _by_clarabel(self, unit: float, options: dict[str, Any]) -> tuple[str, Floats, Floats]:
        """Return Clarabel's status, and its primal and dual points."""
        import clarabel

        if not len(self.slope):
            return "Solved", np.zeros(0), np.zeros(len(self.b))
        settings, counts = clarabel.DefaultSettings(), np.bincount(self.kinds, minlength=4).tolist()
        tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
        fixed = {"verbose": False, "presolve_enable": False, "direct_solve_method": "qdldl"}
        for name, value in (tolerances | fixed | options).items():
            setattr(settings, name, value)
        widths = np.unique(self.cones[self.kinds == SECOND_ORDER], return_counts=True)[1]
        cones = [clarabel.ZeroConeT(counts[ZERO]), clarabel.NonnegativeConeT(counts[NON_NEGATIVE])]
        cones += map(clarabel.SecondOrderConeT, widths.tolist())
        cones += [clarabel.ExponentialConeT()] * (counts[EXPONENTIAL] // 3)
        places = np.arange(len(self.curve) + 1)
        P = sparse.csc_matrix((self.curve / unit, places[:-1], places))
        A = sparse.csc_matrix(-self.A)
        found = clarabel.DefaultSolver(P, self.slope / unit, A, self.b, cones, settings).solve()
        return str(found.status), np.array(found.x), unit * np.array(found.z)

    @cached_property
    def _heads(self) -> Ints:
        """For each row, the entry of its cone that any dual point can be made feasible by."""
        first = np.searchsorted(self.cones, self.cones)
        return first + 2 * (self.kinds == EXPONENTIAL)

    def _inside(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Move z into the dual cones, by raising each head to the least that its cone allows.

        Also return that least value at each head, and its derivative in each other entry.
        """
        z, heads, rows = z.copy(), self._heads, np.arange(len(z))
        tail = (self.kinds == SECOND_ORDER) & (heads != rows)
        least = np.sqrt(np.bincount(heads, tail * z * z, len(z)))
        least *= 1 + _EPS * (2 + np.sqrt(np.bincount(heads, minlength=len(z))))
        derivative = np.where(tail & (least[heads] > 0), z / least[heads], 0.0)
        # The dual of the exponential cone is u ≤ 0 and w ≥ −u·exp(v/u − 1), with v ≥ 0 at u = 0.
        at = rows[self.kinds == EXPONENTIAL][::3]
        z[at] = u = np.minimum(z[at], 0.0)
        z[at + 1] = v = np.where(u < 0, z[at + 1], np.maximum(z[at + 1], 0.0))
        ratio = np.where(u < 0, np.maximum(v / u, -600.0), -600.0)
        growth = np.exp(ratio - 1)
        least[at + 2] = -u * growth * (1 + _EPS * (4 + np.abs(ratio)))
        derivative[at], derivative[at + 1] = growth * (ratio - 1), -growth
        raised = (heads == rows) & (self.kinds != ZERO)
        return np.where(raised, np.maximum(z, least), z), least, derivative

    def _moves(self, z: Floats) -> sparse.csr_array:
        """Return directions, as rows, in which z can go some way and stay in the dual cones.

        A head moves as far as it has room. Any other entry takes its head along the boundary.
        """
        (z, least, derivative), heads, rows = self._inside(z), self._heads, np.arange(len(z))
        room = np.where(
            heads == rows, z - least, np.abs(z[np.searchsorted(self.cones, self.cones)])
        )
        room = np.sqrt(np.where(self.kinds == ZERO, (z != 0) * np.abs(z).max(initial=0.0), room))
        entries = np.column_stack([room, room * derivative]).ravel()
        places = np.column_stack([rows, heads]).ravel()
        return sparse.csr_array((entries, places, 2 * np.arange(len(z) + 1)), (len(z), len(z)))

    @np.errstate(all="ignore")
    def lower_bound(self, x: Floats, z: Floats) -> float:
        """Return a value that no feasible point beats, however wrong the points x and z are."""
        if not (np.isfinite(x).all() and np.isfinite(z).all()):
            return -math.inf
        flat, size, sizes, At = self.curve == 0, np.maximum(np.abs(x), 1.0), abs(self.A).T, self.A.T
        rounding, best, correct = gram_rounding(*self.A.shape), -math.inf, None
        for _ in range(1 + _CORRECTIONS):
            z = self._inside(z)[0]
            g, error = self.slope - At @ z, rounding * (np.abs(self.slope) + sizes @ np.abs(z))
            curved = ((np.abs(g) + error)[~flat] ** 2 / self.curve[~flat]).sum() / 2
            beyond = _VERY_FAR * np.maximum(np.abs(g) - error, 0.0)[flat] @ size[flat]
            doubt = rounding * (abs(self.constant) + np.abs(self.b) @ np.abs(z) + curved)
            doubt += 2 * _FAR * error[flat] @ size[flat]
            value = self.constant - self.b @ z - curved - doubt - beyond
            best = max(best, value) if np.isfinite(value) else best
            # Where the curvature is slight, a miss of the solver's own slope costs as much.
            miss = g + self.curve * x
            if correct is None:
                stiff = flat | (miss**2 > doubt * self.curve)
            if not beyond + (miss**2 / self.curve)[stiff & ~flat].sum() > doubt:
                break
            if not (correct := correct or self._corrector(z, stiff)):
                break
            z = z + correct(miss[stiff])
        return float(best)

    def _corrector(self, z: Floats, chosen: Mask) -> Callable[[Floats], Floats] | None:
        """Return the map from g on the `chosen` variables to the least move that cancels it."""
        moves = self._moves(z)
        effects = (moves @ self.A)[:, chosen]
        # Variables that meet few others go first. SuperLU's own orderings are slow on dense rows.
        order = np.argsort(np.bincount(effects.indices, minlength=effects.shape[1]), kind="stable")
        effects = effects[:, order]
        normal = sparse.csc_array(effects.T @ effects)
        ridge = sparse.diags_array(1e-15 * normal.diagonal() + 1e-100, format="csc")
        try:
            factor = splu(normal + ridge, "NATURAL", diag_pivot_thresh=0.0)
        except RuntimeError:
            return None
        return lambda g: moves.T @ (effects @ factor.solve(g[order]))

    def is_refuted_by(self, z: Floats) -> bool:
        """Tell whether z shows that nothing is feasible, by bounding a cost of zero above zero."""
        zero = np.zeros(len(self.slope))
        costless = replace(self, curve=zero, slope=zero, constant=0.0)
        parts = np.bincount(self.cones, np.abs(z))[self.cones]
        return any(
            costless.lower_bound(zero, np.where(parts > share * parts.max(), z, 0.0)) > 0
            for share in _DROPPED_SHARES
        )
