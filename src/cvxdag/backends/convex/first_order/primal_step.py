"""The primal variables of the primal-dual method, and their proximal step."""

import numpy as np
from scipy import sparse

from cvxdag.backends.convex.first_order.step_sizes import Vectors
from cvxdag.backends.convex.solution import off_diagonal
from cvxdag.backends.convex.splitting import Splitting
from cvxdag.core.arrays import Floats, Mask
from cvxdag.kernels.compiler import over_rows
from cvxdag.kernels.proximal import proximal_step
from cvxdag.model.compiler.affine import Leaf
from cvxdag.model.compiler.leaves import Auxiliary
from cvxdag.model.point import Point

# Newton's step on all columns may cost this many operations.
_EXACT_WORK = 3e8
# The centre of a step stores its gradient and offset under these keys, and not its (N, T) residual.
SLOPES, OFFSET = Leaf("slopes", 0), Leaf("offset", 0)


def _sparse_product(B: Floats, matrix: Floats) -> Floats:
    thin = B.size * matrix.shape[1] > 1e7 and np.count_nonzero(B) < 0.08 * B.size
    return (sparse.csr_array(B) if thin else B) @ matrix


class Iterate:
    """The coefficients `B` (N, D) on a support, their gradient `slopes`, and other variables."""

    def __init__(self, problem: Splitting, support: Mask, start: Point, variables: Vectors) -> None:
        self.problem, self.leaves = problem, problem.leaves
        self.columns = columns = problem.columns.restricted(off_diagonal(support))
        self.arrays = columns.arrays._replace(likelihood=False)
        self.B = np.array(np.clip(start.coefficients, columns.lower, columns.upper), order="C")
        self.slopes = _sparse_product(self.B, columns.gram) - columns.gram[: columns.N]
        known = start.offset if problem.fits_offset else None
        self.offset = problem.first_offset(self.B) if known is None else known
        self.precision = start.precision
        if columns.likelihood and self.precision is None:
            self.precision = 1 / np.sqrt(self.mean_squares())
        self.variables: Vectors = {}
        self.work = 0.0
        for leaf in problem.variables:
            if isinstance(leaf, Auxiliary):
                given = np.ravel(start.variables.get(leaf.variable.id, np.zeros(leaf.size)))
                self.variables[leaf] = np.clip(given, leaf.lower, leaf.upper)
        self._read()
        for leaf in set(problem.variables) - set(self.variables):
            self.variables[leaf] = variables[leaf] if leaf in variables else leaf.value(self.values)
        self.values |= self.variables

    def mean_squares(self) -> Floats:
        """Return each target's mean squared residual (N,), without the offset."""
        own = self.columns.gram[: self.columns.N]
        squares = np.diag(own) + np.einsum("jd,jd->j", self.B, self.slopes - own)
        return np.maximum(squares, 1e-16 * np.diag(own))

    def _read(self) -> None:
        """Set `values`, the leaves at this point."""
        problem, leaves, rho = self.problem, self.leaves, self.precision
        scaled = (self.B.copy() if rho is None else self.B * rho[:, None]).ravel()
        self.values = values = {leaves.coefficients: scaled, **self.variables}
        if rho is not None:
            values[leaves.precision] = rho
        if leaves.magnitudes in problem.used:
            values[leaves.magnitudes] = np.abs(scaled)
        if leaves.norms in problem.used:
            values[leaves.norms] = np.sqrt(
                problem.design.T * (self.mean_squares() + self.offset**2)
            )
        if problem.rows is not None:
            residual = _sparse_product(np.eye(*self.B.shape) - self.B, problem.regressors)
            residual -= self.offset[:, None]
            values[leaves.residual] = residual.ravel()
            self.work += 0.15 * self.B.size * len(problem.rows)

    def centre(self) -> Vectors:
        """Return this point as the centre of a proximal step."""
        leaves = self.leaves
        kept = [leaves.coefficients, leaves.precision, *self.variables]
        centre = {leaf: self.values[leaf] for leaf in kept if leaf in self.values}
        if leaves.residual in self.values or leaves.norms in self.values:
            centre |= {SLOPES: self.slopes.flatten(), OFFSET: self.offset}
        return centre

    def point(self) -> Point:
        """Return a copy of this point."""
        own = {
            leaf.variable.id: value.reshape(leaf.variable.shape)
            for leaf, value in self.variables.items()
            if isinstance(leaf, Auxiliary)
        }
        offset = self.offset if self.problem.fits_offset else self.columns.offset(self.B)
        return Point(self.B.copy(), offset, self.precision, own)

    def _parts(self, l1: Floats, ridge: Floats, pull: Floats) -> tuple[Floats, Floats]:
        """Return the quadratic and the absolute part (N,) of each target's column cost."""
        B, columns = self.B, self.columns
        quadratic = columns.weight * self.mean_squares() / 2 + columns.constant
        quadratic += np.einsum("jd,jd->j", ridge / 2 * B - pull, B)
        return quadratic, np.einsum("jd,jd->j", np.broadcast_to(l1, B.shape), np.abs(B))

    def costs(self) -> Floats:
        """Return each target's cost (N,) under the separable part."""
        columns, rho = self.columns, self.precision
        quadratic, linear = self._parts(columns.l1, columns.ridge, columns.pull)
        if rho is None:
            return (
                quadratic + linear + self.problem.fits_offset * columns.weight * self.offset**2 / 2
            )
        return rho * (rho * quadratic + linear) - columns.weight * np.log(
            rho * columns.spread[: columns.N]
        )

    def norm_weights(self, forces: Vectors) -> Floats | float:
        """Return the weights (N,) of the quadratics that majorise the residual's norms."""
        if (norms := self.leaves.norms) not in forces:
            return 0.0
        return self.problem.design.T * np.maximum(forces[norms], 0.0) / self.values[norms]

    def step(self, centre: Vectors, forces: Vectors, tau: Vectors) -> None:
        """Minimise ``separable part + forces · leaves + Σ τ (leaf − centre)²/2``."""
        leaves, columns, (N, D), T = self.leaves, self.columns, self.B.shape, self.problem.design.T

        def table(vectors: Vectors, leaf: Leaf) -> Floats | float:
            return vectors[leaf].reshape(N, -1) if leaf in vectors else 0.0

        near = table(tau, leaves.coefficients) + table(tau, leaves.magnitudes)
        push = near * table(centre, leaves.coefficients) - table(forces, leaves.coefficients)
        l1 = np.maximum(columns.l1 + table(forces, leaves.magnitudes), 0.0)
        weight, ridge = columns.weight, columns.ridge + near
        if SLOPES in centre:
            cells = np.atleast_2d(table(tau, leaves.residual)).max(axis=1) + np.zeros(N)
            held = T * (cells + tau.get(leaves.norms, 0.0))
            weight, lift = weight + held, held * centre[OFFSET]
            push = push + held[:, None] * table(centre, SLOPES)
            weight = weight + self.norm_weights(forces)
            if self.problem.rows is not None:
                push += table(forces, leaves.residual) @ self.problem.rows
                lift += forces[leaves.residual].reshape(N, T).sum(axis=1)
            innovations = self.problem.innovations
            weight = np.where(weight > 0, weight, 1e-9 * (weight * innovations).max() / innovations)
            self.offset = lift / weight if self.problem.fits_offset else self.offset
        # Under a likelihood, the coefficients are updated at a fixed precision, then the precision.
        noise = 1.0 if self.precision is None else 1 / self.precision[:, None]
        arrays = self.arrays._replace(
            weight=weight,
            l1=np.ascontiguousarray(l1 * noise),
            ridge=np.ascontiguousarray(ridge),
            pull=np.ascontiguousarray(columns.pull + push * noise),
        )
        most = int((4 * _EXACT_WORK / N) ** (1 / 3))
        work = over_rows(lambda a, b: proximal_step(arrays, a, b, self.B, self.slopes, most), N)
        self.work += sum(work) + 40 * N * D
        if self.precision is not None:
            quadratic, linear = self._parts(l1, ridge, columns.pull)
            held = tau.get(leaves.precision, np.zeros(N))
            linear += forces.get(leaves.precision, 0.0) - held * centre[leaves.precision]
            linear -= np.einsum("jd,jd->j", push, self.B)
            quadratic += held / 2
            self.precision = (np.sqrt(linear**2 + 8 * weight * quadratic) - linear) / (
                4 * quadratic
            )
        for leaf in self.variables:
            force, held = forces.get(leaf, 0.0), tau.get(leaf, np.zeros(leaf.size))
            # An entry that no piece reads goes to the bound that its cost prefers.
            moved = centre[leaf] - force / np.maximum(held, 1e-100)
            self.variables[leaf] = (
                np.clip(moved, leaf.lower, leaf.upper) if isinstance(leaf, Auxiliary) else moved
            )
        self._read()
