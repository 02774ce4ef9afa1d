"""Whether recordings have the same weights, and whether the signs suit each of them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cvxdag.core.dag import series_and_lag, stack
from cvxdag.core.findings import Finding, Option
from cvxdag.data import Design
from cvxdag.data.panel import MIN_WINDOWS, centre_within
from cvxdag.diagnostics.residuals import LEVEL, critical_z, first_rows
from cvxdag.graph.graph import Graph
from cvxdag.model.formulation import Formulation

# Recordings count as alike while their correlations differ by less than this standard deviation.
_MIN_SPREAD = 0.07
# The check forms one product for each recording, on as many windows as this much arithmetic allows.
_WORK = 2e9


@dataclass(frozen=True)
class Disagreement:
    """The edge on which recordings differ most, and the standard deviation of its correlation."""

    cause: str
    effect: str
    lag: int
    spread: float


@np.errstate(all="ignore")
def disagreement(design: Design, graph: Graph) -> Disagreement | None:
    """Test whether recordings need weights of their own, by Cochran's Q on score statistics.

    In each recording, a pooled residual is correlated with every regressor. Their spread over the
    recordings is tested for each pair alone, and for the graph's own edges together.
    """
    N, D, B = design.N, design.D, stack(graph.W, graph.A, copy=False)
    if not np.isinf(design.remembered(first_rows).steps[1:]).any():
        return None
    sizes = design._recording_sizes()
    sizes = sizes[: np.searchsorted(np.cumsum(sizes), _WORK / (N * D), "right")]
    if np.count_nonzero(sizes >= MIN_WINDOWS) < 2:
        return None
    windows = design.rows(int(sizes.sum()))
    centre_within(windows, sizes := sizes[sizes > 0])
    sums = np.zeros((2, N, D))
    parts = [Z for Z in np.split(windows, np.cumsum(sizes)[:-1]) if len(Z) >= MIN_WINDOWS]
    for Z in parts:
        errors = Z[:, :N] - Z @ B.T
        # This variance of a score holds under heavy tails and changing variance.
        z = np.nan_to_num(errors.T @ Z / np.sqrt(errors.T**2 @ Z**2))
        sums += [z**2, z * np.sqrt(len(Z))]
    rows, freedom = sum(map(len, parts)), len(parts) - 1
    Q = sums[0] - sums[1] ** 2 / rows
    # A present series that is no cause may be an effect, which says nothing of the weights.
    tested = (B != 0) | (np.arange(D) >= N)
    if not tested.any():
        return None
    spread = np.sqrt(np.maximum(np.where(tested, Q, 0) - freedom, 0) * len(parts) / freedom / rows)
    target, regressor = np.unravel_index(spread.argmax(), spread.shape)
    alone = special.chdtrc(freedom, Q[target, regressor]) * np.count_nonzero(tested)
    together = special.chdtrc(freedom * max(int(np.count_nonzero(B)), 1), Q[B != 0].sum())
    typical = np.sqrt(np.mean(spread[B != 0] ** 2)) if B.any() else 0.0
    if not (
        (alone < LEVEL and spread.max() > 2 * _MIN_SPREAD)
        or (together < LEVEL and typical > _MIN_SPREAD)
    ):
        return None
    cause, lag = series_and_lag(int(regressor), N)
    return Disagreement(design.names[cause], design.names[target], lag, float(spread.max()))


def disagreeing_recordings(design: Design, graph: Graph) -> Finding | None:
    """Warn that pooled weights hide differences between the recordings."""
    if not (worst := disagreement(design, graph)):
        return None
    text = (
        f"the recordings disagree, most of all on {worst.cause!r} -> {worst.effect!r} at lag "
        f"{worst.lag} (a correlation that varies by ±{worst.spread:.2f}). Pooled weights hide "
        "that, and opposite effects cancel. Give each recording weights of its own with "
    )
    names = dict.fromkeys([worst.cause, worst.effect])
    return Finding.of(
        "recordings disagree",
        list(names),
        text,
        Option(by_recording=True),
        " and ",
        Option(signed=True),
    )


def opposed_recordings(problem: Formulation, graph: Graph) -> Finding | None:
    """Warn of recordings in which the signs keep a clearly negative weight at zero."""
    panel, fits, N = problem.design._panel, graph._recordings, problem.N
    assert panel is not None and fits is not None
    held = np.broadcast_to((problem.lower == 0) & (problem.upper > 0), (N, problem.design.D))
    held = held & (
        (fits.as_matrix(np.ones(len(fits.targets))) != 0) | (np.arange(len(held.T)) >= N)
    )
    worst = np.zeros(held.shape)
    for k, gram in enumerate(panel.grams):
        left = (np.eye(*held.shape) - fits.as_matrix(fits.weights[k])) @ gram
        z = left * np.sqrt(panel.rows[k]) / np.outer(fits.noise[k], np.sqrt(np.diag(gram)))
        worst = np.minimum(worst, np.where(held, z, 0.0))
    if worst.min() > -critical_z(len(panel.rows) * int(np.count_nonzero(held))):
        return None
    target, regressor = np.unravel_index(worst.argmin(), worst.shape)
    cause, lag = series_and_lag(int(regressor), N)
    names = [problem.names[cause], problem.names[target]]
    text = (
        f"in some recordings the effect of {names[0]!r} on {names[1]!r} at lag {lag} is clearly "
        "negative, and the signs hold it at zero. Allow it with "
    )
    return Finding.of("negative effects", names, text, Option(signed=True))
