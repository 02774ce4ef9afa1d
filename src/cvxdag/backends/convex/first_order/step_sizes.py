"""The step sizes of the primal-dual method.

Each entry has a natural variance u², the inverse of the objective's curvature along it. A row r of
a piece's map K gets the step ``s_r = Σ_i K_ri² u_i² / ρ``, summed over the entries that are in use.
By the Cauchy–Schwarz inequality, ``Kᵀ S⁻¹ K`` is then below the diagonal matrix with
``τ_i = ρ · (rows that hold i) / u_i²``, which is what the method needs to converge.
"""

import numpy as np

from cvxdag.backends.convex.splitting import Splitting
from cvxdag.core.arrays import Floats, Ints, grouped_sums
from cvxdag.model.compiler.affine import Leaf, Product
from cvxdag.model.compiler.pieces import Epigraph, Piece

Vectors = dict[Leaf, Floats]
# Rows of at most this many entries count all of them as in use.
_SHORT_ROW = 4


class StepSizes:
    """The steps of one piece.

    Attributes
    ----------
    rho : (N,) or (1,) array
        For each target if the piece acts on cells of the residual, and otherwise for all rows.
    dual : array
        The step s of each row.
    primal : dict
        The piece's share of τ, for each leaf.
    """

    def __init__(self, piece: Piece, row_targets: Ints | None, N: int) -> None:
        self.piece, self.row_targets, self.N = piece, row_targets, N
        self.squares = piece.argument.mapped(np.square)
        self.pattern = piece.argument.mapped(lambda x: (x != 0).astype(np.float64))
        self.products = any(isinstance(leaf, Product) for leaf in piece.argument.terms)
        self.long = not self.products and piece.argument.counts.max() > _SHORT_ROW
        self.rho = np.ones(1 if row_targets is None else N)
        self._slack = 1.0
        self._even = row_targets is not None and np.array_equal(
            row_targets, np.repeat(np.arange(N), len(row_targets) // N)
        )
        # How far each condition of a constraint moves at weights of ordinary size.
        self.reach: Floats | None = None

    def prepare(self, units: Vectors, possible: Vectors, v: Floats) -> None:
        """Store the variances `units` of all entries, and `possible`, those on the support."""
        self._units, self._possible = units, possible
        whole = self.squares.value(units)
        self._floor = whole / np.maximum(self.piece.argument.counts, 1)
        if isinstance(piece := self.piece, Epigraph):
            # A constant limit needs no step, but a small one keeps the projection defined.
            k = piece.count
            self._floor[-k:] = np.where(
                whole[-k:] > 0, self._floor[-k:], 1e-12 * _condition_variances(piece, whole, v)
            )
        self._floor = np.where(self._floor > 0, self._floor, self._floor.max() or 1.0)
        self._mass = np.zeros(0)

    def outgrown(self, in_use: Vectors) -> bool:
        """Tell whether the rows now hold more entries in use than the steps allow for."""
        return self.long and bool(
            (self.squares.value(in_use) > 1.1 * np.maximum(self._mass, self._floor)).any()
        )

    def measure(self, in_use: Vectors) -> None:
        """Work out the steps at ρ = 1."""
        fresh = not len(self._mass)
        if not (fresh or self.long):
            return
        self._mass = self.squares.value(in_use if self.long else self._possible)
        self._dual = self.piece.pooled(np.maximum(self._mass, self._floor))
        holders: Vectors = {}
        self.pattern.adjoint(np.maximum(self._mass, self._floor) / self._dual, holders)
        self._primal = {leaf: count / self._units[leaf] for leaf, count in holders.items()}
        crowded = len(holders) == 1 and max(h.max() for h in holders.values()) > 2 * _SHORT_ROW
        if fresh and (self.products or (crowded and not self.long)):
            self._slack = min(1.0, 1.2 * self._largest_gain())

    def _largest_gain(self) -> float:
        """Measure by power iteration how much of the bound a dense or crowded map really uses."""
        linear = self.piece.argument.mapped(np.asarray)
        roots = {
            k: (self._possible[k] > 0) / np.sqrt(np.where(t > 0, t, np.inf))
            for k, t in self._primal.items()
        }
        generator, gain = np.random.default_rng(0), 1.0
        x = {leaf: generator.random(leaf.size) for leaf in roots}
        for _ in range(12):
            back: Vectors = {}
            linear.adjoint(linear.value({k: x[k] * roots[k] for k in x}) / self._dual, back)
            back = {leaf: back[leaf] * roots[leaf] for leaf in x}
            before, after = (np.sqrt(sum(one @ one for one in part.values())) for part in (x, back))
            if not after:
                break
            gain, x = float(after / before), {leaf: one / after for leaf, one in back.items()}
        return gain

    def totals(self, values: Floats) -> Floats:
        """Add up a value for each row, or for each group of rows, in the shape of `rho`."""
        if self.row_targets is None:
            return values.sum(keepdims=True)
        if self._even:
            return values.reshape(self.N, -1).sum(axis=1)
        width = len(self.row_targets) // len(values)
        return grouped_sums(self.row_targets[::width], values, self.N)

    def scale(self) -> None:
        """Set `dual` and `primal` from `rho`."""
        rho = self.rho[0] if self.row_targets is None else self.rho[self.row_targets]
        self.dual = self._dual / rho
        self.primal = {
            leaf: (tau.reshape(len(self.rho), -1) * (self._slack * self.rho[:, None])).ravel()
            for leaf, tau in self._primal.items()
        }


def _condition_variances(piece: Epigraph, mass: Floats, v: Floats) -> Floats:
    """Return the variance of each condition's left side, from the `mass` of the piece's rows."""
    groups, k = len(piece.rows), piece.count
    X = v[:-k].reshape(groups, -1)
    each = mass[:-k].reshape(groups, -1).mean(axis=1)
    rise = piece.function.value(1.01 * X) - piece.function.value(X)
    slope = np.linalg.norm(rise) / (0.01 * np.linalg.norm(X)) if X.any() else 0.0
    variances = grouped_sums(piece.rows, piece.weights**2 * each, k)
    return variances * slope**2 if 0 < slope < np.inf else variances


def natural_variances(
    problem: Splitting, weight: Floats, steps: list[StepSizes], arguments: list[Floats]
) -> Vectors:
    """Return u² for every leaf, given the curvature `weight` (N,) of each target's score.

    Another variable takes the variance of the rest of the rows that it appears in.
    """
    leaves, T, P = problem.leaves, problem.design.T, problem.design.P
    coefficients = 1 / np.outer(weight, np.tile(problem.innovations, P + 1)).ravel()
    units = {
        leaves.coefficients: coefficients,
        leaves.magnitudes: coefficients,
        leaves.norms: T / weight,
        leaves.precision: 1 / (2 * weight * problem.innovations),
    }
    if problem.rows is not None:
        units[leaves.residual] = np.repeat(T / weight, T)
    units |= {leaf: np.zeros(leaf.size) for leaf in problem.variables}
    for _ in range(4 if problem.variables else 0):
        totals: Vectors = {}
        counts: Vectors = {}
        for one, v in zip(steps, arguments, strict=True):
            mass = one.squares.value(units)
            if one.long:
                mass /= np.sqrt(np.maximum(one.piece.argument.counts, 1))
            if isinstance(piece := one.piece, Epigraph):
                mass[-piece.count :] += _condition_variances(piece, mass, v)
            one.pattern.adjoint(mass, totals)
            one.squares.adjoint((mass > 0).astype(np.float64), counts)
        for leaf in set(problem.variables) & set(totals):
            found = totals[leaf] / np.maximum(counts[leaf], 1e-300)
            units[leaf] = np.where(units[leaf] > 0, units[leaf], found)
    usual = np.exp(np.log(coefficients).mean()) if problem.variables else 0.0
    return units | {
        leaf: np.where(units[leaf] > 0, units[leaf], usual) for leaf in problem.variables
    }
