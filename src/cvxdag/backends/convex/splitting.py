"""A compiled formulation as one separable part and a list of pieces."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.model.compiler.affine import Leaf
from cvxdag.model.compiler.forms import Lowered
from cvxdag.model.compiler.leaves import Auxiliary, Nonlinear, is_shifted
from cvxdag.model.compiler.pieces import Cost, Piece
from cvxdag.model.formulation import Formulation
from cvxdag.model.noise import innovation_covariance
from cvxdag.model.separable import ColumnForm, LassoProblem


def separable_part(formulation: Formulation, forms: Sequence[ColumnForm]) -> LassoProblem:
    """Add up some forms, with a score of weight zero if they have none."""
    if all(form.gram is None for form in forms):
        forms = [*forms, ColumnForm(gram=formulation.design.gram, weight=0.0)]
    columns = LassoProblem.add(forms, formulation.design)
    assert columns is not None
    return columns


class Splitting:
    """``columns + constant + Σ linear[leaf] · leaf + Σ pieces``.

    Attributes
    ----------
    variables : list of Leaf
        The terms' own variables, and the nonlinear leaves that count as variables.
    owners : list
        For each piece that acts on single cells of the residual, the target of each row; else None.
    apart : bool
        Whether each target is a problem of its own.
    """

    def __init__(self, formulation: Formulation, parts: Sequence[Lowered]) -> None:
        self.design, self.leaves = formulation.design, formulation.compiler.leaves
        self.columns = separable_part(formulation, [part.form for part in parts])
        self.constant = sum(part.constant for part in parts)
        self.pieces = [piece for part in parts for piece in part.pieces]
        self.linear: dict[Leaf, Floats] = {}
        for leaf, slope in (entry for part in parts for entry in part.linear.items()):
            self.linear[leaf] = self.linear.get(leaf, 0.0) + slope
        read = [*self.linear, *(leaf for piece in self.pieces for leaf in piece.argument.leaves())]
        self.used = dict.fromkeys(read)
        self.variables = [leaf for leaf in self.used if isinstance(leaf, Auxiliary | Nonlinear)]
        self.rows = formulation.compiler.model.rows if self.leaves.residual in self.used else None
        self.fits_offset = self.rows is not None and self.design.intercept
        self.owners = [self._owners(piece) for piece in self.pieces]
        self.apart = all(owners is not None for owners in self.owners) and not self.variables

    def _owners(self, piece: Piece) -> Ints | None:
        picked = piece.argument.picks(self.leaves.residual) if isinstance(piece, Cost) else None
        if picked is None:
            return None
        owners = np.zeros(len(piece.argument), np.int64)
        owners[picked[0]] = picked[1] // self.design.T
        groups = owners.reshape(len(piece.weights), -1)  # type: ignore[attr-defined]
        return owners if (groups == groups[:, :1]).all() else None

    @cached_property
    def regressors(self) -> Floats:
        """The `rows`, transposed (D, T), so that a sparse product reads them in order."""
        assert self.rows is not None
        return np.ascontiguousarray(self.rows.T)

    @cached_property
    def innovations(self) -> Floats:
        """The variance (N,) of each series given its own past, which is what a coefficient fits."""
        N, gram = self.columns.N, self.columns.gram
        own = np.array([innovation_covariance(gram[j::N, j::N], 1).item() for j in range(N)])
        return np.maximum(own, 1e-6 * self.columns.spread[:N] ** 2)

    def first_offset(self, B: Floats) -> Floats:
        """Return an offset (N,) that puts the arguments of the scores near zero, as for a link."""
        N, residual = self.columns.N, self.leaves.residual
        sums, squares = np.zeros(N), np.zeros(N)
        for piece, owners in zip(self.pieces, self.owners, strict=True):
            if self.fits_offset and owners is not None:
                rate = piece.argument.terms[residual].sum(axis=1)
                sums += np.bincount(owners, rate * piece.argument.constant, N)
                squares += np.bincount(owners, rate**2, N)
        return sums / np.maximum(squares, 1e-300) + self.columns.offset(B)

    def cell_moments(self, arguments: Sequence[Floats]) -> tuple[Floats, Floats]:
        """Return, for the scores on cells, each target's curvature and the spread of its slopes.

        Both are (N,), and times T, so that least squares has 1 and the noise's standard deviation.
        Differences over a part of the arguments' own spread smooth out any kink.
        """
        N, T, residual = self.columns.N, self.design.T, self.leaves.residual
        curvature, noise = np.zeros(N), np.sqrt(self.innovations)
        slopes = {residual: np.zeros(N * T) + self.linear.get(residual, 0.0)}
        for piece, owners, v in zip(self.pieces, self.owners, arguments, strict=True):
            if owners is None or not isinstance(piece, Cost):
                continue
            rate = np.abs(piece.argument.terms[residual].sum(axis=1))
            cells = np.divide(v, rate, out=np.zeros(len(v)), where=rate > 0)
            counts = np.maximum(np.bincount(owners, minlength=N), 1)
            cells -= (np.bincount(owners, cells, N) / counts)[owners]
            size = 0.5 * np.bincount(owners, np.abs(cells), N) / counts
            # Behind a link, the argument's unit is not that of the data.
            linked = is_shifted(piece.argument, self.leaves, self.design)
            least = 1e-3 * np.minimum(noise, 1 / rate.max()) if linked else 1e-2 * noise
            size = np.maximum(size, least)
            steps = np.maximum(rate * size[owners], 1e-300)
            ends = [piece.slopes(v + side * steps) for side in (-1, 1)]
            curvature += np.bincount(owners, (ends[1] - ends[0]) * rate, N) / (2 * size)
            piece.argument.adjoint(piece.slopes(v), slopes)
        return np.maximum(curvature, 0.0), T * slopes[residual].reshape(N, T).std(axis=1)
