"""A compiled formulation as one separable part and a list of pieces."""

from collections.abc import Sequence

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.caching import cached_property
from cvxdag.model.compiler.affine import Leaf
from cvxdag.model.compiler.forms import Lowered
from cvxdag.model.compiler.leaves import Auxiliary, Nonlinear, is_shifted
from cvxdag.model.compiler.pieces import Cost, Piece
from cvxdag.model.formulation import Formulation
from cvxdag.model.lasso.problem import ColumnForm, LassoProblem
from cvxdag.model.noise import innovation_covariance

_OFFSET_TRIALS = 20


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
    row_targets : list
        For each piece that acts on single cells of the residual, the target of each row; else None.
    decouples : bool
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
        self.row_targets = [self._row_targets(piece) for piece in self.pieces]
        self.decouples = not self.variables and all(t is not None for t in self.row_targets)

    def _row_targets(self, piece: Piece) -> Ints | None:
        picked = piece.argument.picks(self.leaves.residual) if isinstance(piece, Cost) else None
        if picked is None:
            return None
        row_targets = np.zeros(len(piece.argument), np.int64)
        row_targets[picked[0]] = picked[1] // self.design.T
        groups = row_targets.reshape(len(piece.weights), -1)  # type: ignore[attr-defined]
        return row_targets if (groups == groups[:, :1]).all() else None

    @cached_property
    def regressors(self) -> Floats:
        """The `rows`, transposed (D, T), so that a sparse product reads them in order."""
        assert self.rows is not None
        return np.ascontiguousarray(self.rows.T)

    @cached_property
    def innovations(self) -> Floats:
        """The variance (N,) of each series given its own past, which sets the scale of steps."""
        N, gram = self.columns.N, self.columns.gram
        own = np.array([innovation_covariance(gram[j::N, j::N], 1).item() for j in range(N)])
        return np.maximum(own, 1e-6 * self.columns.spread[:N] ** 2)

    def first_offset(self, B: Floats) -> Floats:
        """Return an offset (N,) near the best for the scores on cells, at coefficients B (N, D)."""
        N, residual, offset = self.columns.N, self.leaves.residual, self.columns.offset(B)
        pairs = zip(self.pieces, self.row_targets, strict=True)
        cells = [
            (p, targets) for p, targets in pairs if isinstance(p, Cost) and targets is not None
        ]
        linked = any(is_shifted(piece.argument, self.leaves, self.design) for piece, _ in cells)
        if not (self.fits_offset and linked):
            return offset
        left = self.regressors[:N] - B @ self.regressors

        def costs(offset: Floats) -> Floats:
            r = (left - offset[:, None]).ravel()
            total = (self.linear.get(residual, 0.0) * r).reshape(N, -1).sum(axis=1)
            for piece, targets in cells:
                values = piece.values(piece.argument.value({residual: r}))
                total += np.bincount(targets[:: len(targets) // len(values)], values, N)
            return total

        # Under a link function the best prediction is nearer to zero than to the mean of the data.
        other, step = offset - self.design.mean[:N] / self.design.scale, np.ones(N)
        least = costs(offset)
        for _ in range(_OFFSET_TRIALS):
            better = (trial := costs(other)) < least
            offset, least = np.where(better, other, offset), np.where(better, trial, least)
            step = np.where(better, 1.5 * step, -0.7 * step)
            other = offset + step
        return offset

    def cell_curvature(self, arguments: Sequence[Floats]) -> Floats:
        """Return each target's curvature (N,) under the scores on cells. Least squares has 1.

        Differences over a part of the arguments' own spread smooth out any kink.
        """
        N, residual = self.columns.N, self.leaves.residual
        curvature, noise = np.zeros(N), np.sqrt(self.innovations)
        for piece, row_targets, v in zip(self.pieces, self.row_targets, arguments, strict=True):
            if row_targets is None or not isinstance(piece, Cost):
                continue
            rate = np.abs(piece.argument.terms[residual].sum(axis=1))
            cells = np.divide(v, rate, out=np.zeros(len(v)), where=rate > 0)
            counts = np.maximum(np.bincount(row_targets, minlength=N), 1)
            cells -= (np.bincount(row_targets, cells, N) / counts)[row_targets]
            size = 0.5 * np.bincount(row_targets, np.abs(cells), N) / counts
            # Under a link function, such as a logit, the argument lacks the unit of the data.
            linked = is_shifted(piece.argument, self.leaves, self.design)
            least = 1e-3 * np.minimum(noise, 1 / rate.max()) if linked else 1e-2 * noise
            size = np.maximum(size, least)
            steps = np.maximum(rate * size[row_targets], 1e-300)
            ends = [piece.slopes(v + side * steps) for side in (-1, 1)]
            curvature += np.bincount(row_targets, (ends[1] - ends[0]) * rate, N) / (2 * size)
        return np.maximum(curvature, 0.0)
