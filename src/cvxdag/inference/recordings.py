"""From a graph that recordings share to each one's weights, their errors, and the mean graph."""

from dataclasses import replace

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.dag import lag_zero, series_and_lag, unstack
from cvxdag.data import Design
from cvxdag.data.metadata import Metadata
from cvxdag.data.panel import SHORT, centre_within
from cvxdag.graph.graph import Graph
from cvxdag.graph.recordings import RecordingFits
from cvxdag.inference.pruning.equivalence import undecided_edges
from cvxdag.inference.pruning.refit import Refitter
from cvxdag.inference.pruning.sandwich import sandwich
from cvxdag.inference.pruning.turning import turnable_edges
from cvxdag.kernels.shared_support import CANCELLED
from cvxdag.model.best_subset.recordings import RecordingsProblem
from cvxdag.model.formulation import Formulation
from cvxdag.model.point import Point
from cvxdag.model.stored import StoredFormulation


def _inverse_blocks(grams: Floats, used: Ints) -> Floats:
    """Return the inverse (K, k, k) of each recording's block on some regressors."""
    blocks = grams[:, used[:, None], used]
    size = np.sqrt(np.diagonal(blocks, axis1=1, axis2=2))
    scales = size[:, :, None] * size[:, None]
    return np.linalg.inv(blocks / scales + 1e-13 * np.eye(len(used))) / scales


def _least_squares(grams: Floats, j: int, used: Ints) -> Floats:
    return np.einsum("kab,kb->ka", _inverse_blocks(grams, used), grams[:, used, j])


def _level_bias(design: Design, rows: Ints, grams: Floats, support: Mask) -> Floats:
    """Estimate the bias (N, D) of the mean weights, by the half-panel jackknife.

    The bias falls as one over the length of a recording, so its halves have twice as much.
    """
    sizes, windows = np.column_stack([rows // 2, rows - rows // 2]).ravel(), design.rows()
    centre_within(windows, sizes)
    halves = np.array(
        [Z.T @ Z + 1e-300 * np.eye(design.D) for Z in np.split(windows, np.cumsum(sizes)[:-1])]
    )
    bias = np.zeros(support.shape)
    for j in np.flatnonzero(support[:, design.N :].any(axis=1)).tolist():
        used = np.flatnonzero(support[j])
        bias[j, used] = _least_squares(halves, j, used).mean(axis=0) - _least_squares(
            grams, j, used
        ).mean(axis=0)
    return bias


def is_short(design: Design) -> bool:
    """Tell whether the recordings are so short that Nickell's bias is corrected."""
    assert design._panel is not None
    return bool(design.intercept and design.P and design._panel.rows.mean() < SHORT)


def recording_fits(problem: RecordingsProblem, design: Design, support: Mask) -> RecordingFits:
    """Fit each recording on a support (N, D), under the bounds and with no penalty."""
    panel, N = design._panel, design.N
    assert panel is not None
    own = replace(problem, lasso=problem.lasso.unpenalised()).own_weights(support)
    parts = np.split(design.rows(), np.cumsum(panel.rows)[:-1]) if design.errors == "robust" else []
    errors, noise, strength = np.zeros_like(own), np.zeros(own.shape[:2]), np.zeros((N, N))
    for j, used in enumerate(map(np.flatnonzero, support)):
        b, inverse = own[:, j, used], _inverse_blocks(panel.grams, used)
        fitted = np.einsum("kab,kb->ka", panel.grams[:, used[:, None], used], b)
        squares = panel.grams[:, j, j] + np.sum(b * (fitted - 2 * panel.grams[:, used, j]), axis=1)
        squares = np.maximum(squares, 1e-16 * panel.grams[:, j, j])
        variance = squares / np.maximum(panel.rows - design.intercept - len(used), 1)
        noise[:, j] = np.sqrt(variance * panel.rows)
        errors[:, j, used] = np.sqrt(variance[:, None] * np.diagonal(inverse, axis1=1, axis2=2))
        for k, Z in enumerate(parts if len(used) else []):
            errors[k, j, used] = sandwich(Z[:, used], Z[:, j], b[k])[1]
        causes = series_and_lag(used, N)[0]
        for cause in set(causes.tolist()) - {j}:
            # Dropping a cause raises the misfit by bᵀV⁻¹b, with V its own block of the inverse.
            at = np.flatnonzero(causes == cause)
            shift = np.linalg.solve(inverse[:, at[:, None], at], b[:, at, None])[..., 0]
            rise = np.sum(b[:, at] * shift, axis=1)
            strength[cause, j] = np.mean(rise / (rise + squares))
    if is_short(design):
        bias = _level_bias(design, panel.rows, panel.grams, support)
        own = np.clip(own - bias, problem.lower, problem.upper)
    targets, regressors = np.nonzero(support)
    return RecordingFits(
        names=panel.names,
        traits=design.dataset.source.traits_of(len(panel.names)),
        rows=panel.rows,
        targets=targets,
        regressors=regressors,
        weights=own[:, targets, regressors],
        errors=errors[:, targets, regressors],
        means=panel.means + design.mean / np.tile(design.scale, design.P + 1),
        noise=noise,
        tails=panel.tails,
        strength=strength,
    )


def _undecided(formulation: Formulation, problem: RecordingsProblem, B: Floats) -> Mask | None:
    if not formulation.score_equivalent:
        return None
    N, pooled = (
        problem.N,
        StoredFormulation(
            replace(
                problem.lasso.unpenalised(),
                design=Design.of_gram(problem.lasso.gram, formulation.names, problem.T),
            )
        ),
    )
    possible = np.broadcast_to((problem.lower < 0) | (problem.upper > 0), B.shape)[:, :N]
    undecided = undecided_edges(B, possible & ~lag_zero(problem.required))
    return turnable_edges(B, undecided, pooled, problem.graph)


def reported_graph(metadata: Metadata, formulation: Formulation, minimiser: Point) -> Graph:
    """Return the graph that a result reports. By recording, it carries each one's own weights."""
    design, problem = formulation.design, formulation.design._panel and formulation.separable
    if not isinstance(problem, RecordingsProblem):
        return Refitter(metadata, formulation, minimiser).by_evidence()
    support = minimiser.coefficients != 0
    fits = recording_fits(problem, design, support)
    mean = fits.weights.mean(axis=0)
    B, level = fits.as_matrix(np.where(mean == 0, CANCELLED, mean)), fits.means.mean(axis=0)
    (W, A), (W_error, A_error) = unstack(B), unstack(fits.as_matrix(fits.mean_errors))
    rule = f"the edges that {len(fits.names):,} recordings share, with their mean weights"
    return Graph(
        names=design.names,
        W=W,
        A=A,
        W_error=W_error,
        A_error=A_error,
        intercept=level[: design.N] - B @ level,
        noise=np.sqrt(np.mean(fits.noise**2, axis=0)),
        undecided=_undecided(formulation, problem, minimiser.coefficients),
        rule=rule + ", corrected for Nickell's bias" * is_short(design),
        _recordings=fits,
    )
