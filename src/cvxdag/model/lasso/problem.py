"""Each target's lasso, as plain arrays.

Term by term it is a `ColumnForm`, and their sum is a `LassoProblem`. For target j, with
coefficients b:

    weight/2 · (G_jj − 2 G_j·b + bᵀGb) + Σ (ridge/2 · b² − pull · b + l1 · |b|) + constant,
    lower ≤ b ≤ upper

`cvxdag.kernels.lasso` gives the likelihood's version.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask, grouped_sums
from cvxdag.core.caching import cached_property
from cvxdag.core.sparse import Sparse, nonzeros, parts_of, table, table_of, targets_of
from cvxdag.data import Design
from cvxdag.errors import InputError
from cvxdag.kernels.compiler import over_rows
from cvxdag.kernels.gram import explained
from cvxdag.kernels.kinds import solve_targets
from cvxdag.kernels.lasso import GramLasso
from cvxdag.model.lasso.bounds import Conditioning, lasso_bounds
from cvxdag.model.separable import SeparableProblem


@dataclass(frozen=True, eq=False, kw_only=True)
class ColumnForm:
    """One term's share of a separable formulation. Leave out what the term does not touch.

    Attributes
    ----------
    gram : (D, D) array, optional
        The second moments of the windows, for a quadratic score. D is N·(P + 1).
    weight : float or (N,) array
        The factor on that score for each target.
    shift : (D,) array, optional
        The mean that `gram` was centred on, if the windows' own mean was not used.
    likelihood : bool
        Whether each target has a noise variance of its own to fit.
    l1, ridge, pull, lower, upper : float, (D, 1) or (D, N) array
        Penalties and bounds on W stacked above the lag matrices, as [cause, effect].
    constant : float or (N,) array
    """

    gram: Floats | None = None
    weight: Floats | float = 1.0
    shift: Floats | None = None
    likelihood: bool = False
    l1: Floats | float = 0.0
    ridge: Floats | float = 0.0
    pull: Floats | float = 0.0
    constant: Floats | float = 0.0
    lower: Floats | float = -np.inf
    upper: Floats | float = np.inf

    def times(self, factor: float) -> "ColumnForm":
        """Return the form of the term multiplied by a positive factor.

        Parameters
        ----------
        factor : float
        """
        return replace(
            self,
            weight=factor * self.weight,
            l1=factor * self.l1,
            ridge=factor * self.ridge,
            pull=factor * self.pull,
            constant=factor * self.constant,
        )


def gram_rounding(T: int, D: int) -> float:
    """Return the allowance for rounding in sums over T windows, and then over D regressors.

    The errors of a long sum grow with the root of its length, as they do not all have one sign.
    """
    return float(np.finfo(np.float64).eps * (8 + np.sqrt(T) / 4 + np.sqrt(D)))


def mean_squares(gram: Floats, B: Floats | Sparse) -> Floats:
    """Return each target's mean squared residual (N,), under B (N, D) or its table."""
    N, large = B.shape[0], len(gram) > 300
    if large and isinstance(B, np.ndarray) and np.count_nonzero(B) < 0.1 * B.size:
        B = table_of(B)
    if large and not isinstance(B, np.ndarray):
        fitted, entries = np.empty(N), parts_of(B)
        over_rows(lambda a, b: explained(gram, a, *entries, fitted[a:b]), N)
    else:
        rows = B if isinstance(B, np.ndarray) else B.toarray()
        fitted = np.einsum("jd,jd->j", 2 * gram[:N] - rows @ gram, rows)
    return np.maximum(np.diag(gram)[:N] - fitted, 0.0)


def by_target(values: Floats | float, D: int) -> Floats:
    """Turn a scalar, (D, 1) or (D, N) array into the kernels' layout, (1, D) or (N, D)."""
    table = np.atleast_2d(np.asarray(values, dtype=np.float64))
    return np.array(np.broadcast_to(table, (D, table.shape[1])).T, order="C")


def joint_bounds(forms: Sequence[ColumnForm], D: int) -> tuple[Floats, Floats]:
    """Return the tightest lower and upper bounds of the forms, in the kernels' layout."""
    lower = reduce(np.maximum, [by_target(form.lower, D) for form in [ColumnForm(), *forms]])
    upper = reduce(np.minimum, [by_target(form.upper, D) for form in [ColumnForm(), *forms]])
    return lower, upper


@dataclass(frozen=True, eq=False)
class SparseFit:
    """Solutions as a table (N, D), with each target's cost and mean squared residual."""

    coefficients: Sparse
    costs: Floats
    squares: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class LassoProblem(SeparableProblem):
    """A lasso on one Gram matrix for each target.

    The fields are those of `ColumnForm`, with the per-entry arrays transposed to (1, D) or
    (N, D), and `design`, the windows behind `gram`.
    """

    gram: Floats
    weight: Floats
    shift: Floats
    likelihood: bool
    constant: Floats
    l1: Floats
    ridge: Floats
    pull: Floats

    @classmethod
    def add(cls, forms: Sequence[ColumnForm], design: Design) -> "LassoProblem | None":
        """Sum the forms of terms. Return None unless their scores share one Gram matrix."""
        scores = [form for form in forms if form.gram is not None]
        if not scores or (gram := scores[0].gram) is None:
            return None
        first, D, N = scores[0], len(gram), design.N
        if any(s.gram is not gram or s.likelihood != first.likelihood for s in scores):
            return None
        lower, upper = joint_bounds(forms, D)
        return cls(
            design=design if gram is design.gram else Design.of_gram(gram, design.names, design.T),
            gram=gram,
            weight=reduce(np.add, [score.weight for score in scores], np.zeros(N)),
            shift=np.zeros(D) if first.shift is None else first.shift,
            likelihood=first.likelihood,
            constant=reduce(np.add, [form.constant for form in forms], np.zeros(N)),
            l1=reduce(np.add, [by_target(form.l1, D) for form in forms]),
            ridge=reduce(np.add, [by_target(form.ridge, D) for form in forms]),
            pull=reduce(np.add, [by_target(form.pull, D) for form in forms]),
            lower=lower,
            upper=upper,
        )

    @cached_property
    def spread(self) -> Floats:
        """The root mean square (D,) of each regressor, kept above zero."""
        return np.sqrt(np.maximum(np.diag(self.gram), 1e-300))

    @property
    def rounding(self) -> float:
        """How far an entry of `gram` may be off, as a share of its two spreads."""
        return gram_rounding(self.T, self.D)

    @cached_property
    def arrays(self) -> GramLasso:
        tables = [self.gram, self.spread, self.weight, self.constant]
        tables += [self.l1, self.ridge, self.pull, self.lower, self.upper]
        # One memory layout means one compiled version of each kernel.
        uniform = [np.require(table, np.float64, ["C", "W", "A"]) for table in tables]
        return GramLasso._make([*uniform, bool(self.likelihood), 0.0, self.rounding])

    @cached_property
    def proof_arrays(self) -> GramLasso:
        return self.arrays._replace(mu=self._conditioning.mu)

    @cached_property
    def _conditioning(self) -> Conditioning:
        return Conditioning.of(self.arrays)

    @property
    def gap_floor(self) -> float:
        if self.likelihood:
            return 1e-3 * float(self.weight.sum())
        return 1e-14 * float(self.weight @ self.spread[: self.N] ** 2) / 2

    def lower_bounds(self, targets: Ints, allowed: Mask, points: Floats, noise: Floats) -> Floats:
        return lasso_bounds(self.arrays, targets, allowed, points, noise, self._conditioning)

    def rows(self) -> Floats | None:
        """Return the windows behind the Gram matrix, unless they are gone or too many to hold."""
        try:
            return self.design.rows() if self.design.has_rows else None
        except (InputError, MemoryError, OSError):
            return None

    def objective(self, B: Floats) -> float:
        """Return the objective at B (N, D). If it needs the rows and has none, the most it can be.

        A mean squared residual from the Gram matrix is a difference of large numbers. Where that
        leaves under eight digits, it is worked out from the rows, which lose only half as many.
        """
        squares, doubts = self.mean_squares(B), self.doubts(B)
        if (doubts > 1e-8 * squares).any():
            if (rows := self.rows()) is None:
                squares = squares + doubts
            else:
                squares = np.mean((rows[:, : self.N] - rows @ B.T) ** 2, axis=0)
        return float(self.costs(B, squares).sum())

    def unpenalised(self) -> "LassoProblem":
        """Return the score and the bounds alone."""
        zero = np.zeros((1, self.D))
        return replace(self, l1=zero, ridge=zero, pull=zero, constant=np.zeros(self.N))

    def mean_squares(self, B: Floats | Sparse) -> Floats:
        """Return each target's mean squared residual (N,), under B (N, D) or its table."""
        return mean_squares(self.arrays.gram, B)

    def doubts(self, B: Floats) -> Floats:
        """Return how far rounding may have moved each of the `mean_squares` (N,)."""
        targets, rows = nonzeros(B)
        sizes = grouped_sums(targets, self.spread[rows] * np.abs(B[targets, rows]), self.N)
        return self.rounding * (self.spread[: self.N] + sizes) ** 2

    def costs(self, B: Floats, squares: Floats | None = None) -> Floats:
        """Return each target's cost (N,) under B (N, D), whose mean `squares` may be known."""
        squares = self.mean_squares(B) if squares is None else squares
        targets, rows = nonzeros(B)
        b, tables = B[targets, rows], (self.l1, self.ridge, self.pull)
        l1, ridge, pull = (x[targets if len(x) > 1 else 0, rows] for x in tables)
        quadratic = 0.5 * self.weight * squares + self.constant
        quadratic += grouped_sums(targets, (0.5 * ridge * b - pull) * b, self.N)
        linear = grouped_sums(targets, l1 * np.abs(b), self.N)
        if not self.likelihood:
            return quadratic + linear
        w, spread = self.weight, self.spread[: self.N]
        noise = (linear + np.sqrt(linear**2 + 8 * w * np.maximum(quadratic, 0.0))) / (2 * w)
        noise = np.maximum(noise, 1e-12 * spread)
        return w * np.log(noise / spread) + quadratic / noise**2 + linear / noise

    def offset(self, B: Floats | Sparse) -> Floats:
        """Return the constant (N,) that the score subtracts from the windows' residuals."""
        return self.shift[: self.N] - B @ self.shift

    def sparse_fit(self, start: Sparse, order: Ints | None = None) -> SparseFit:
        """Solve for an ordering, or else on the entries that `start` (N, D) holds.

        Only a few targets are held dense at a time.
        """
        arrays, owners = self.arrays, targets_of(start)
        position = None if order is None else np.argsort(order)

        def solve(a: int, b: int) -> tuple[Ints, Ints, Floats, Floats, Floats]:
            held = slice(start.indptr[a], start.indptr[b])
            entries = owners[held] - a, start.indices[held]
            B, out = np.zeros((b - a, self.D)), np.empty((b - a, 2))
            B[entries], slopes = start.data[held], np.empty_like(B)
            if position is None:
                allowed = self.required[a:b].copy()
                allowed[entries] = True
            else:
                allowed = position < position[a:b, None]
            solve_targets(arrays, a, 1, allowed, B, slopes, out)
            rows, used = nonzeros(B)
            values, own = B[rows, used], self.gram[rows + a, used]
            rise = grouped_sums(rows, values * (slopes[rows, used] - own), b - a)
            return rows + a, used, values, out[:, 0], np.diag(self.gram)[a:b] + rise

        parts = zip(*over_rows(solve, self.N), strict=True)
        targets, used, values, costs, squares = map(np.concatenate, parts)
        return SparseFit(table(targets, used, values, start.shape), costs, np.maximum(squares, 0.0))
