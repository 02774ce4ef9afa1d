"""Telling from a formulation's forms whether its score is a smooth sum over cells."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.data import Design
from cvxdag.kernels.cells import EXP, HUBER, LOGISTIC, POSITIVE_SQUARE
from cvxdag.model.compiler import functions as f
from cvxdag.model.compiler.affine import Leaf
from cvxdag.model.compiler.pieces import Cost
from cvxdag.model.lasso.problem import by_target, joint_bounds
from cvxdag.model.smooth.problem import SmoothProblem
from cvxdag.model.smooth.score import CellScore
from cvxdag.model.term_forms import TermForms

_CODES: dict[type, int] = {
    f.Square: HUBER,
    f.Huber: HUBER,
    f.PositiveSquare: POSITIVE_SQUARE,
    f.Exp: EXP,
    f.Logistic: LOGISTIC,
}
# Each loss is held for all T rows, so a score with more than this many a target is left alone.
_MOST_LOSSES = 32


class _Loss(NamedTuple):
    """``Σ weight · function(constant + factor · residual)``, over distinct rows of one target."""

    target: int
    function: f.Function
    rows: Ints
    weight: Floats | float
    factor: Floats | float
    constant: Floats | float


def smooth_problem(stated: TermForms) -> SmoothProblem | None:
    """Return the terms as one problem for each target, if they are of this kind."""
    design, parts = stated.design, [form.lowered for form in stated.forms if form.lowered]
    if stated.fits_scale or len(parts) < len(stated.forms):
        return None
    if not any(form.needs_rows for form in stated.forms):
        return None
    N, D, T, residual = design.N, design.D, design.T, stated.compiler.leaves.residual
    forms, losses, linear = [part.form for part in parts], [], np.zeros((N, T))
    constant = reduce(np.add, [form.constant for form in forms], np.zeros(N))
    for part in parts:
        if set(part.linear) - {residual}:
            return None
        if part.form.gram is not None:
            if part.form.gram is not design.gram or part.form.shift is not None:
                return None
            weights = enumerate(np.broadcast_to(part.form.weight / (2 * T), N))
            losses += [_Loss(j, f.Square(), np.arange(T), w, 1.0, 0.0) for j, w in weights if w]
        if part.linear:
            linear += part.linear[residual].reshape(N, T)
        constant = constant + part.constant / N
        for piece in part.pieces:
            smooth = isinstance(piece, Cost) and type(piece.function) in _CODES
            if not (smooth and piece.argument.picks(residual)):
                return None
            assert isinstance(piece, Cost)
            losses += _losses(piece, residual, T)
            idle = piece.argument.counts == 0
            values = piece.function.value(piece.argument.constant[idle, None])
            constant = constant + piece.weights[idle] @ values / N
    if len({loss.target for loss in losses}) < N or len(losses) > _MOST_LOSSES * N:
        return None
    score = _cell_score(design, sorted(losses, key=lambda loss: loss.target), linear)
    lower, upper = joint_bounds(forms, D)
    l1, ridge, pull = (
        reduce(np.add, [by_target(getattr(form, name), D) for form in forms])
        for name in ("l1", "ridge", "pull")
    )
    return SmoothProblem(
        design=design,
        score=score,
        constant=constant + (linear * (score.regressors[:N] - score.origin[:, None])).sum(axis=1),
        l1=l1,
        ridge=ridge,
        pull=pull,
        lower=lower,
        upper=upper,
    )


def _losses(piece: Cost, residual: Leaf, T: int) -> Iterator[_Loss]:
    """Split a piece by target, and further wherever it reads a cell more than once."""
    picked = piece.argument.picks(residual)
    assert picked is not None
    rows, cells, factors = picked
    left = np.argsort(cells, kind="stable")
    while len(left):
        fresh = np.diff(cells[left], prepend=-1) != 0
        layer, left = left[fresh], left[~fresh]
        starts = np.searchsorted(cells[layer], np.arange(T, residual.size, T))
        for j, own in enumerate(np.split(layer, starts)):
            if len(own):
                weight, constant = piece.weights[rows[own]], piece.argument.constant[rows[own]]
                yield _Loss(j, piece.function, cells[own] - j * T, weight, factors[own], constant)


def _cell_score(design: Design, losses: list[_Loss], linear: Floats) -> CellScore:
    """Write losses and a `linear` (N, T) cost of the residual in terms of the fitted values."""
    N, T, targets = design.N, design.T, np.array([loss.target for loss in losses])
    regressors = np.ones((design.D + 1, T))
    regressors[:-1] = design.rows().T
    weight, rate, shift = np.zeros((3, len(losses), T))
    for k, (j, _, rows, weights, factor, constant) in enumerate(losses):
        weight[k, rows], rate[k, rows] = weights, -factor
        shift[k, rows] = constant + factor * regressors[j, rows]
    origin = np.zeros(N)
    if design.intercept:
        # The origin brings the arguments as near to zero as a constant can.
        sums, squares = (np.einsum("kt,kt,kt->k", weight, rate, x) for x in (shift, rate))
        origin = -np.bincount(targets, sums) / np.maximum(np.bincount(targets, squares), 1e-300)
        shift += rate * origin[targets, None]
    return CellScore(
        regressors=regressors,
        first=np.searchsorted(targets, np.arange(N + 1)),
        function=np.array([_CODES[type(loss.function)] for loss in losses]),
        threshold=np.array([float(getattr(loss.function, "M", np.inf)) for loss in losses]),
        weight=weight,
        rate=rate,
        shift=shift,
        linear=-linear,
        origin=origin,
    )
