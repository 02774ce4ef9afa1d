"""The running state of one primal-dual solve: its step, its progress, and the balance of ρ."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxdag.backends.convex.first_order.anderson import Anderson
from cvxdag.backends.convex.first_order.primal_step import Iterate
from cvxdag.backends.convex.first_order.step_sizes import StepSizes, Vectors, natural_variances
from cvxdag.backends.convex.solution import ConvexSolution
from cvxdag.backends.convex.splitting import Splitting
from cvxdag.core.arrays import Floats, Mask
from cvxdag.model.compiler.functions import Spectral
from cvxdag.model.compiler.pieces import Cost, Piece, Restriction
from cvxdag.model.point import Point

# ρ is halved or doubled when the primal residual over the dual one leaves this range.
_BALANCE = 1 / 16, 4
# Extrapolation saves about two steps in five. On a larger state it costs more than that.
_MEMORY, _MOST_EXTRAPOLATED = 6, 3_000_000
# What a step costs in Python, for each piece, and what a row of a piece costs.
_CALL_WORK, _ROW_WORK = 4e5, 150
# The share of the objective's curvature that the lower bound takes for granted.
_FAINT = 1e-3


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What one solve hands to the next."""

    duals: list[Floats]
    rho: list[Floats]
    variables: Vectors
    weight: Floats


@dataclass(frozen=True)
class Progress:
    """Where a solve stands. `level`, `size` and `relative_excess` weigh targets by `importance`."""

    objective: float
    excess: float
    level: float
    size: float
    relative_excess: float
    violation: float


class Iteration:
    """The running state of one solve."""

    def __init__(
        self,
        problem: Splitting,
        all_steps: list[StepSizes],
        support: Mask,
        start: ConvexSolution | Point,
    ) -> None:
        self.problem = problem
        self.steps, self.pieces, self.leaves = all_steps, problem.pieces, problem.leaves
        state: WarmStart | None = start.state if isinstance(start, ConvexSolution) else None
        point = start.point if isinstance(start, ConvexSolution) else start
        self.x = x = Iterate(problem, support, point, state.variables if state else {})
        self.centre = x.centre()
        self.v = [piece.argument.value(x.values) for piece in self.pieces]
        self.centres = self.z = self.v
        if state:
            self.slopes = self.y = state.duals
        else:
            self.slopes = self.y = [
                piece.slopes(v) if isinstance(piece, Cost) else np.zeros(len(v))
                for piece, v in zip(self.pieces, self.v, strict=True)
            ]
        for k, steps in enumerate(self.steps):
            steps.rho = state.rho[k] if state else np.ones_like(steps.rho)
        self.before = x.values
        self.open = ((x.columns.lower < 0) | (x.columns.upper > 0)).ravel()
        self.weight = state.weight if state else self._curvature()
        self._revisions = 8 if state else 0
        self.size = sum(map(len, [*self.centre.values(), *self.v, *self.y]))
        self._prepare()
        self._row_work = sum(_work(piece) for piece in self.pieces) + _CALL_WORK

    def _by_piece(self, *lists: list[Floats]) -> Iterator[tuple[Any, ...]]:
        """Yield each piece with its steps and its entry of each list."""
        return zip(self.pieces, self.steps, *lists, strict=True)

    def _forces(self, duals: list[Floats], kind: type = object) -> Vectors:
        forces = dict(self.problem.linear) if kind is not Restriction else {}
        for piece, y in zip(self.pieces, duals, strict=True):
            if isinstance(piece, kind):
                piece.argument.adjoint(y, forces)
        return forces

    def _curvature(self) -> Floats:
        """Return the weight (N,) at which least squares is like the scores outside the columns."""
        problem, leaves, values = self.problem, self.leaves, self.x.values
        N, T, forces = problem.columns.N, problem.design.T, self._forces(self.slopes)
        weight = problem.cell_curvature(self.v) if problem.rows is not None else np.zeros(N)
        weight += self.x.norm_weights(forces)
        if leaves.residual in forces:
            # A score that mixes cells has no cellwise curvature, so its secant stands in for it.
            lengths = [
                np.linalg.norm(x[leaves.residual].reshape(N, T), axis=1) for x in (forces, values)
            ]
            secant = (
                T * lengths[0] / np.maximum(lengths[1], 1e-2 * np.sqrt(T * problem.innovations))
            )
            weight = np.where(weight > 0, weight, secant)
        total = problem.columns.weight + weight
        usual = np.median((total * problem.innovations)[total > 0]) if total.any() else 1.0
        return np.where(total > 0, weight, usual / problem.innovations)

    def _prepare(self) -> None:
        leaves = self.leaves
        weight = self.problem.columns.weight + self.weight
        self.units = natural_variances(self.problem, weight, self.steps, self.v)
        self.possible = self._on(self.open)
        # Independent targets are each measured in their own unit, so that all converge alike.
        sizes = weight * self.problem.innovations
        self.importance = 1 / sizes if self.problem.decouples else np.ones(len(sizes))
        for steps, v in zip(self.steps, self.v, strict=True):
            steps.prepare(self.units, self.possible, v)
        self.in_use = self.x.values[leaves.coefficients] != 0
        self._resize()

    def _on(self, entries: Mask) -> Vectors:
        masked = self.units[self.leaves.coefficients] * entries
        return self.units | dict.fromkeys(
            [self.leaves.coefficients, self.leaves.magnitudes], masked
        )

    def _resize(self) -> None:
        in_use = self._on(self.in_use)
        self.tau: Vectors = {}
        for steps in self.steps:
            steps.measure(in_use)
            steps.scale()
            for leaf, tau in steps.primal.items():
                self.tau[leaf] = self.tau[leaf] + tau if leaf in self.tau else tau
        metric = [self.tau.get(leaf, 0.0) for leaf in self.centre]
        metric += [1 / steps.dual for steps in self.steps] + [steps.dual for steps in self.steps]
        if self.problem.decouples and self.pieces:
            shares = [
                np.repeat(self.importance, len(x) // len(self.importance))
                for x in self.centre.values()
            ]
            shares += 2 * [self.importance[steps.row_targets] for steps in self.steps]
            metric = [
                x * share if np.ndim(x) else x for x, share in zip(metric, shares, strict=True)
            ]
        self.anderson = Anderson(metric, _MEMORY if self.size < _MOST_EXTRAPOLATED else 0)
        if self.leaves.residual not in self.tau and not self.problem.columns.weight.all():
            # Without a score of its own, the column problem needs some curvature to have a minimum.
            self.tau[self.leaves.norms] = (
                self.tau.get(self.leaves.norms, 0.0) + 1e-3 / self.units[self.leaves.norms]
            )

    def advance(self) -> None:
        """Take one step."""
        x = self.x
        self.before, self.last_centres = x.values, (self.centre, self.centres)
        x.step(self.centre, self._forces(self.y), self.tau)
        x.work += self._row_work
        if any(steps.long for steps in self.steps):
            now = x.values[self.leaves.coefficients] != 0
            if (now & ~self.in_use).any():
                self.in_use |= now
                in_use = self._on(self.in_use)
                if any(steps.outgrown(in_use) for steps in self.steps):
                    self._resize()
        self.v = [piece.argument.value(x.values) for piece in self.pieces]
        found = [
            piece.prox(2 * v - centre + steps.dual * y, steps.dual, y)
            for piece, steps, v, centre, y in self._by_piece(self.v, self.centres, self.y)
        ]
        self.z, self.slopes = [z for z, _ in found], [y for _, y in found]
        new, n, k = x.centre(), len(self.centre), len(self.pieces)
        old = [*(self.centre[leaf] for leaf in new), *self.centres, *self.y]
        moved = self.anderson.next(old, [*new.values(), *self.v, *self.slopes])
        self.centre = dict(zip(new, moved, strict=False))
        self.centres, self.y = moved[n : n + k], moved[n + k :]

    def _objective(self) -> tuple[float, Floats]:
        """Set each target's `costs`. Return the rest of the objective, and each target's size."""
        problem, x, N = self.problem, self.x, self.problem.columns.N
        self.costs, rest = x.costs(), problem.constant
        size = problem.columns.weight if x.precision is not None else np.abs(self.costs)
        for leaf, slope in problem.linear.items():
            each = slope * x.values[leaf]
            if leaf in (self.leaves.norms, self.leaves.residual):
                self.costs = self.costs + (each := each.reshape(N, -1).sum(axis=1))
                size = size + np.abs(each)
            else:
                rest, size = rest + each.sum(), size + abs(each.sum()) / N
        self.gaps = []
        for piece, steps, v, z, y in self._by_piece(self.v, self.z, self.slopes):
            gap = steps.totals(y * (v - z))
            if isinstance(piece, Cost):
                values = steps.totals(piece.values(v))
                gap = values - steps.totals(piece.values(z)) - gap
                size = size + np.abs(values) * len(values) / N
                if steps.row_targets is None:
                    rest += values[0]
                else:
                    self.costs = self.costs + values
            else:
                rest += gap[0]
            self.gaps.append(np.abs(gap))
        return float(rest), size

    def _excess(self) -> Floats:
        """Estimate how far each target (N,) is above its optimum, and set the `balance`.

        Extrapolation can bring the iterates to rest short of the optimum. So a move is measured
        from the last iterate and from the centre of the step, and the longer one counts.
        """
        N, own, values = self.problem.columns.N, self.leaves.coefficients, self.x.values
        moves = {leaf: value - self.before[leaf] for leaf, value in values.items()}
        centre, centres = self.last_centres
        moved = np.maximum(moves[own] ** 2, (values[own] - centre[own]) ** 2) / self.units[own]
        excess, self.balance = 10 * moved.reshape(N, -1).sum(axis=1), []
        for _, steps, v, z, last, gap in self._by_piece(self.v, self.z, centres, self.gaps):
            k, primal = len(steps.rho), steps.totals((v - z) ** 2 / steps.dual)
            dual = sum(
                (tau * moves[leaf] ** 2).reshape(k, -1).sum(axis=1)
                for leaf, tau in steps.primal.items()
            )
            self.balance.append((primal, dual))
            longer = np.maximum(dual, steps.totals((v - last) ** 2 / steps.dual))
            lag = primal / np.minimum(steps.rho, 1) + 10 * np.maximum(steps.rho, 1) * longer
            excess += (gap + lag) * k / N
        return excess

    def measure(self) -> Progress:
        """Work out the objective and its likely excess, and what `revise` needs."""
        (rest, size), excess = self._objective(), self._excess()
        total = float(size @ self.importance) or 1.0
        violations = [
            float((piece.excess(v) / self._scales(piece, steps)).max())
            for piece, steps, v in self._by_piece(self.v)
            if isinstance(piece, Restriction)
        ]
        return Progress(
            objective=float(self.costs.sum() + rest),
            excess=float(excess.sum()),
            level=float(self.costs @ self.importance + rest),
            size=total,
            relative_excess=float(excess @ self.importance) / total,
            violation=max([0.0, *violations]),
        )

    def _scales(self, piece: Restriction, steps: StepSizes) -> Floats:
        """Return the size that each condition's violation is measured against."""
        k, columns = piece.count, self.problem.columns
        limits = np.abs(piece.argument.constant[-k:])
        if steps.reach is None:
            natural = np.minimum(columns.spread[: columns.N, None] / columns.spread, 1.0).ravel()
            sizes = {
                leaf: np.full(leaf.size, np.mean(value**2)) for leaf, value in self.x.values.items()
            }
            if self.x.precision is None:
                sizes |= dict.fromkeys(
                    [self.leaves.coefficients, self.leaves.magnitudes], natural**2
                )
            reach = np.sqrt(steps.squares.value(sizes))
            steps.reach = np.minimum(np.where(reach[-k:] > 0, reach[-k:], reach.max() or 1.0), 1.0)
        return np.where(limits > 0, np.maximum(limits, 1e-3 * steps.reach), steps.reach)

    def revise(self) -> None:
        """Double ρ where the primal residual dominates, and halve it where the dual one does."""
        for steps, (primal, dual) in zip(self.steps, self.balance, strict=True):
            low, high = _BALANCE
            change = np.where(primal > high * dual, 2.0, np.where(primal < low * dual, 0.5, 1.0))
            steps.rho = np.clip(steps.rho * change, 1 / 64, 1e4)
        self._revisions += 1
        if self._revisions <= 3 and (self.weight.any() or self.problem.variables):
            self.weight = self._curvature()
            return self._prepare()
        self.in_use = self.x.values[self.leaves.coefficients] != 0
        self._resize()

    def bound(self, objective: float) -> float:
        """Return a lower bound on the minimum, given the `objective` of the last `measure`.

        Each piece lies above its tangent, so the separable part plus the tangents bounds the
        problem. The duals never balance exactly, so that sum is minimised with a faint pull to this
        point, set by the objective's own size and not by the steps that were taken.
        """
        problem, leaves, x = self.problem, self.leaves, self.x
        forces, size = self._forces(self.slopes), self._objective()[1]
        gaps = [gap.sum() for piece, _, gap in self._by_piece(self.gaps) if isinstance(piece, Cost)]
        weight = np.minimum(problem.columns.weight + self.weight, 2 * size / problem.innovations)
        tau = {leaves.coefficients: _FAINT**3 / self.units[leaves.coefficients]}
        if problem.rows is not None:
            tau[leaves.residual] = _FAINT * weight / problem.design.T
        for leaf, value in x.variables.items():
            tau[leaf] = _FAINT / np.maximum(self.units[leaf], value**2 / (size.sum() or 1.0))
        other, centre = copy(x), x.centre()
        other.B, other.slopes, other.variables = x.B.copy(), x.slopes.copy(), dict(x.variables)
        for _ in range(3):
            other.step(centre, forces, tau)
        change = (other.costs() - x.costs()).sum()
        change += sum(
            force @ (other.values[leaf] - x.values[leaf]) for leaf, force in forces.items()
        )
        return float(objective - sum(gaps) - abs(change))

    def fit(self, objective: float, feasible: bool, converged: bool) -> ConvexSolution:
        """Return the present iterate as a solution."""
        x, leaves, (N, D) = self.x, self.leaves, self.x.B.shape
        upper = self.problem.columns.upper
        signs = np.where(x.B == 0, np.where(upper > 0, 1.0, -1.0), np.sign(x.B))
        costs, limits = self._forces(self.slopes, Cost), self._forces(self.slopes, Restriction)

        def gradient(forces: Vectors) -> Floats:
            along = forces.get(leaves.magnitudes, 0.0) * signs.ravel()
            return (forces.get(leaves.coefficients, 0.0) + along).reshape(N, D)

        misfit: Floats | float = 0.0
        weight = self._curvature() if self.weight.any() else self.weight
        if self.problem.rows is not None:
            y = costs.get(leaves.residual, 0.0) + limits.get(leaves.residual, 0.0)
            alike = weight - x.norm_weights(self._forces(self.slopes))
            misfit = -np.reshape(y, (N, -1)) @ self.problem.rows - alike[:, None] * x.slopes
        return ConvexSolution(
            point=x.point(),
            objective=objective if np.isfinite(objective) else np.inf,
            feasible=feasible,
            converged=converged,
            costs=self.costs,
            slope=gradient(costs),
            price=gradient(limits),
            weight=weight,
            misfit_slope=misfit,
            work=self.x.work + 10 * self._row_work,
            state=WarmStart(
                self.slopes, [one.rho for one in self.steps], dict(x.variables), self.weight
            ),
        )


def _work(piece: Piece) -> float:
    function, rows = getattr(piece, "function", None), len(piece.argument)
    cubes = 3 * min(function.shape) * rows if isinstance(function, Spectral) else 0.0
    return _CALL_WORK + _ROW_WORK * rows + cubes
