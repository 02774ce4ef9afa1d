"""Writing convex functions of affine maps as a cone program, in variables of size about 1."""

import numpy as np
from scipy import sparse

from cvxdag.core.arrays import Floats, Ints
from cvxdag.model.compiler import functions as f
from cvxdag.model.compiler.affine import Affine, Leaf
from cvxdag.model.convex.cones import EXPONENTIAL, NON_NEGATIVE, SECOND_ORDER, ZERO, ConeProgram


class OtherKind(Exception):
    """The formulation holds something that is not written as cones here."""


def product(matrix: sparse.sparray, x: Affine) -> Affine:
    """Return ``matrix @ x``, multiplied out whatever its size."""
    matrix = sparse.csr_array(matrix)
    return Affine({leaf: matrix @ m for leaf, m in x.terms.items()}, matrix @ x.constant)


def taken(x: Affine, rows: Ints) -> Affine:
    """Return some rows of x, multiplied out whatever their size."""
    return Affine({leaf: m[rows] for leaf, m in x.terms.items()}, x.constant[rows])


def repeated(x: Affine, times: int) -> Affine:
    """Return each row of x several times over."""
    return taken(x, np.repeat(np.arange(len(x)), times))


def _sums(x: Affine, groups: int) -> Affine:
    return product(sparse.kron(sparse.eye_array(groups), np.ones((1, len(x) // groups))), x)


def _ones(n: int) -> Affine:
    return Affine({}, np.ones(n))


def magnitude(x: Affine) -> Floats:
    """Return the ordinary size of each row."""
    squares = x.constant**2 + sum(m.power(2) @ np.ones(m.shape[1]) for m in x.terms.values())
    return np.sqrt(np.where(squares > 0, squares, 1.0))


class Builder:
    """Collects variables, cones and costs. Each of the `variables` is a leaf of size about 1."""

    def __init__(self) -> None:
        self.variables: list[Leaf] = []
        self.constant = 0.0
        self._blocks: list[tuple[int, int, Affine]] = []
        self._slope: dict[Leaf, Floats] = {}
        self._curve: dict[Leaf, Floats] = {}

    def variable(self, sizes: Floats) -> Affine:
        """Return new unknowns, whose ordinary `sizes` are given."""
        self.variables.append(Leaf("a variable", len(sizes)))
        return Affine.of(self.variables[-1]) * sizes

    def require(self, kind: int, *parts: Affine) -> None:
        """Add a cone for each row of the first part. The others add equal shares of their rows."""
        if count := len(parts[0]):
            ends = np.cumsum([len(part) for part in parts])
            rows = np.hstack(
                [r.reshape(count, -1) for r in np.split(np.arange(ends[-1]), ends[:-1])]
            )
            x = taken(Affine.stack(parts), rows.ravel())
            sizes = magnitude(x).reshape(rows.shape)
            scale = sizes[:, 1] if kind == EXPONENTIAL else sizes[:, 0]
            self._blocks.append((kind, rows.shape[1], x * np.repeat(1 / scale, rows.shape[1])))

    def add_linear(self, x: Affine, weights: Floats) -> None:
        """Add ``weights · x`` to the cost."""
        x.adjoint(weights, self._slope)
        self.constant += float(weights @ x.constant)

    def add_squares(self, x: Affine, weights: Floats) -> None:
        """Add ``weights · x²`` to the cost."""
        leaf = next(iter(x.terms), None)
        if leaf is None or x.constant.any() or not x.picks(leaf):
            named = self.variable(magnitude(x))
            self.require(ZERO, named - x)
            x = named
        x.mapped(np.square).adjoint(2 * weights, self._curve)

    def add_cost(self, function: f.Function, x: Affine, weights: Floats) -> None:
        """Add a function of each of some equal groups of rows, times its weight, to the cost."""
        linear, squared = self._split(function, x, len(weights))
        self.add_linear(linear, weights)
        if squared is not None:
            self.add_squares(squared, weights)

    def above(self, function: f.Function, x: Affine, groups: int) -> Affine:
        """Return values that can go down to a function of each group of rows, and no further."""
        linear, squared = self._split(function, x, groups)
        if squared is None:
            return linear
        size = magnitude(squared)
        t, one = self.variable(np.ones(groups)), _ones(groups)
        self.require(SECOND_ORDER, t + one, t - one, squared * (2 / size))
        return linear + t * size**2

    def _split(self, function: f.Function, x: Affine, groups: int) -> tuple[Affine, Affine | None]:
        """Return `above` as an affine part, and another that is to be squared."""
        width, size, one = len(x) // groups, magnitude(x), _ones(groups)
        match function:
            case f.PiecewiseLinear(low, high):
                excess = self.variable(size)
                self.require(NON_NEGATIVE, Affine.stack([excess, excess - x]))
                return _sums(x * low + excess * (high - low), groups), None
            case f.Square():
                return one * 0.0, x
            case f.PositiveSquare():
                self.require(NON_NEGATIVE, (larger := self.variable(size)) - x)
                return one * 0.0, larger
            case f.Huber(M):
                inner = self.variable(np.minimum(size, M or size))
                return self.above(f.PiecewiseLinear(), x - inner, groups) * (2 * M), inner
            case f.Norm2():
                t = self.variable(size.reshape(groups, width).max(axis=1))
                self.require(SECOND_ORDER, t, x)
            case f.Quotient():
                rows = np.arange(len(x)).reshape(groups, width)
                top, bottom = np.linalg.norm(size[rows[:, :-1]], axis=1), size[rows[:, -1]]
                u, below = self.variable(np.ones(groups)), taken(x, rows[:, -1]) * (1 / bottom)
                scaled = taken(x, rows[:, :-1].ravel()) * np.repeat(2 / top, width - 1)
                self.require(SECOND_ORDER, u + below, u - below, scaled)
                t = u * (top**2 / bottom)
            case f.SumLargest(k, absolute):
                x = self.above(f.PiecewiseLinear(), x, len(x)) if absolute else x
                level = self.variable(size.reshape(groups, width).max(axis=1))
                over = self.above(f.PiecewiseLinear(0.0, 1.0), x - repeated(level, width), groups)
                t = level * float(min(k, width)) + over
            case f.Exp():
                self.require(EXPONENTIAL, x, one, t := self.variable(np.ones(groups)))
            case f.Logistic():
                t = self.variable(np.ones(groups))
                shares = [self.above(f.Exp(), power, groups) for power in (x - t, t * -1.0)]
                self.require(NON_NEGATIVE, one - shares[0] - shares[1])
            case f.NegativeLog():
                self.require(
                    EXPONENTIAL, log := self.variable(np.ones(groups)), one, x * (1 / size)
                )
                t = (log + one * np.log(size)) * -1.0
            case _:
                raise OtherKind
        return t, None

    def program(self) -> ConeProgram:
        """Return all that was collected, with the `variables` in their order."""
        blocks = sorted(self._blocks, key=lambda block: block[0]) or [(ZERO, 1, _ones(1) * 0.0)]
        x = Affine.stack([block for _, _, block in blocks])
        columns = [x.terms.get(v, sparse.csr_array((len(x), v.size))) for v in self.variables]
        A = sparse.csr_array(sparse.hstack(columns))
        A.eliminate_zeros()
        kinds = np.concatenate([np.full(len(block), kind) for kind, _, block in blocks])
        firsts = np.concatenate([np.arange(len(block)) % width == 0 for _, width, block in blocks])
        curve, slope = (
            np.concatenate([table.get(v, np.zeros(v.size)) for v in self.variables])
            for table in (self._curve, self._slope)
        )
        return ConeProgram(A, x.constant, kinds, np.cumsum(firsts) - 1, curve, slope, self.constant)
