"""Tests for residuals that are not white noise, which `learn`, `discover` and the report share.

Those for changing variance are Koenker's form of the Breusch–Pagan test, with one regressor at a
time: n·r² is χ²(1), where r correlates the size of a residual with what may drive it. Sizes are
absolute values, as in Glejser's test, because squares raise more false alarms under heavy tails.
"""

from dataclasses import dataclass

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask, row_chunks
from cvxdag.core.dag import series_and_lag
from cvxdag.core.findings import Finding, Option, Part
from cvxdag.core.sparse import targets_of
from cvxdag.core.text import listed
from cvxdag.data import Design
from cvxdag.diagnostics.residuals import FEW_WINDOWS, MANY_WINDOWS, Residuals, causes_of, critical_z
from cvxdag.graph.graph import Graph
from cvxdag.inference.pruning.sandwich import sandwich
from cvxdag.model.formulation import Formulation

LAGS = 8
# Dependence between residuals is ignored below this correlation, however significant it is.
MIN_CORRELATION = 0.1
# The check runs after every fit, so there it reads fewer windows of wide data.
_CELLS = 60_000
# Changing variance matters once a robust standard error is this many times the classical one.
_MIN_RATIO = 1.5
# Under heavy tails the test of variance rejects more often than its level, so that is stricter.
_VARIANCE_LEVEL = 1e-6
_MOST_TARGETS = 24


@dataclass(frozen=True, eq=False)
class Autocorrelation:
    """How each residual correlates with the past.

    It is compared with itself at the lags 1 to `LAGS`, P + 1 and P + 2, and with the other
    residuals at lag P + 1, where a lag that the model lacks would link two series.

    Attributes
    ----------
    largest : (N,) array
        The correlation of the largest size with the residual's own past.
    significant, lag : (N,) arrays
        The largest correlation that is both large and significant, and its lag, or else 0.
    """

    largest: Floats
    significant: Floats
    lag: Ints

    @classmethod
    def of(cls, residuals: Residuals) -> "Autocorrelation":
        """Test the residuals. No pair of them spans two recordings, and gaps count as time."""
        (n, N), P = residuals.values.shape, len(residuals.lagged) - 1
        lags = sorted({*range(1, LAGS + 1), P + 1, P + 2})
        # Rows of zeros stand for missing windows, and keep the recordings more than a lag apart.
        times = np.cumsum(np.ceil(np.minimum(residuals.steps, lags[-1] + 1))).astype(np.int64)
        errors = np.zeros((times[-1] + 1, N), dtype=np.float32)
        errors[times] = residuals.values / np.where(residuals.exact, np.inf, residuals.std)

        largest, significant, found_lag = np.zeros(N), np.zeros(N), np.zeros(N, dtype=np.int64)
        for lag in lags:
            now, past = errors[lag:], errors[:-lag]
            own = np.einsum("tj,tj->j", now, past) / n
            if residuals.leak:
                own += residuals.leak * np.count_nonzero(now * past, axis=0) / n
            largest = np.where(np.abs(own) > np.abs(largest), own, largest)
            tests = [(own, np.arange(N), N * len(lags), MIN_CORRELATION)]
            if lag == P + 1:
                # The largest of N correlations is inflated by chance, so it must be twice as large.
                tests.append((*_cross_correlation(now, past, n), N * N, 2 * MIN_CORRELATION))
            for correlation, source, count, least in tests:
                bar = np.maximum(np.abs(significant), least)
                if len(j := np.flatnonzero(np.abs(correlation) > bar)):
                    # This standard error stays valid under heavy tails and changing variance.
                    error = np.linalg.norm(now[:, j] * past[:, source[j]], axis=0) / n
                    j = j[np.abs(correlation[j]) > critical_z(2 * count) * error]
                    significant[j], found_lag[j] = correlation[j], lag
        return cls(largest, significant, found_lag)


def _cross_correlation(now: np.ndarray, past: np.ndarray, n: int) -> tuple[Floats, Ints]:
    """Return each column's largest correlation with a column of `past`, and that column."""
    N = now.shape[1]
    correlation, source = np.empty(N), np.empty(N, dtype=np.int64)
    for part in row_chunks(N, N):
        sums = now.T[part] @ past
        source[part] = np.abs(sums).argmax(axis=1)
        correlation[part] = sums[np.arange(len(sums)), source[part]] / n
    return correlation, source


def autocorrelated_residuals(problem: Formulation, graph: Graph) -> Finding | None:
    """Name the series whose residuals are autocorrelated."""
    windows = min(max(_CELLS // problem.N, FEW_WINDOWS), MANY_WINDOWS)
    if (residuals := Residuals.of(problem.design, graph, windows)) is None:
        return None
    test = Autocorrelation.of(residuals)
    found = [j for j in np.argsort(-np.abs(test.significant)) if test.significant[j]]
    if not found:
        return None
    worst, lag = test.significant[found[0]], test.lag[found[0]]
    needs_signs = bool(worst < 0 and (problem.lower[:, -problem.N :] == 0).any())
    remedy: list[Part] = (
        [] if problem._lags_chosen else [". Use more lags, or ", Option(lags="auto")]
    )
    if needs_signs:
        remedy += [", with " if remedy else ". Use ", Option(signed="lags")]
    return Finding.of(
        "autocorrelation",
        names := [problem.names[j] for j in found],
        f"autocorrelated residuals in {listed(names)} (up to {worst:.2f}, at lag {lag}): the model "
        "misses dynamics, so edges may be spurious and standard errors too small",
        *remedy,
    )


def size_correlation(errors: Floats, drivers: Floats) -> Floats:
    """Correlate the absolute values of two arrays (n, k), column by column."""
    a, b = np.abs(errors), np.abs(drivers)
    a -= a.mean(axis=0)
    b -= b.mean(axis=0)
    lengths = np.sqrt(np.einsum("tk,tk->k", a, a)) * np.sqrt(np.einsum("tk,tk->k", b, b))
    return np.einsum("tk,tk->k", a, b) / np.maximum(lengths, 1e-300)


def _heteroscedastic_edges(residuals: Residuals, level: float) -> tuple[Ints, Ints]:
    """Return the regressors and the targets of the edges whose residual grows with their cause.

    Only edges between different series are tested, into at most `_MOST_TARGETS` targets.
    """
    (n, N), causes, targets = residuals.values.shape, residuals.B.indices, targets_of(residuals.B)
    tested = (series_and_lag(causes, N)[0] != targets) & ~residuals.exact[targets]
    candidates = np.unique(targets[tested])
    tested &= np.isin(targets, candidates[:: len(candidates) // _MOST_TARGETS + 1])
    causes, targets = causes[tested], targets[tested]
    correlation = size_correlation(residuals.values[:, targets], residuals.regressors(causes))
    significant = np.sqrt(n) * correlation > critical_z(len(causes), level)
    return causes[significant], targets[significant]


def error_ratio(residuals: Residuals) -> float | None:
    """Return the largest ratio of robust to classical standard error, if it is large enough.

    Only the edges with significant heteroscedasticity count.
    """
    causes, targets = _heteroscedastic_edges(residuals, _VARIANCE_LEVEL)
    ratio = 0.0
    for target in np.unique(targets):
        used, errors = causes_of(residuals.B, target), residuals.values[:, target]
        unit = residuals.regressors(used)
        unit /= np.maximum(np.linalg.norm(unit, axis=0), 1e-300)
        inverse = np.linalg.inv(unit.T @ unit + 1e-13 * np.eye(len(used)))
        variance = errors @ errors / max(len(errors) - len(used), 1)
        classical = np.sqrt(variance * np.abs(np.diag(inverse)))
        robust = sandwich(unit, errors, np.zeros(len(used)))[1]
        ratio = max(ratio, (robust / classical)[np.isin(used, causes[targets == target])].max())
    return float(ratio) if ratio > _MIN_RATIO else None


def changing_variance(
    design: Design, graph: Graph, first: Residuals, *, counts: bool = False
) -> Finding | None:
    """Warn if the classical standard errors are too small. A fit that `counts` edges ignores them.

    The `first` windows may fall in a calm period, so weak evidence there is tested in more windows.
    """
    if not len(_heteroscedastic_edges(first, level=0.01)[0]):
        return None
    if not (ratio := error_ratio(Residuals.of(design, graph, MANY_WINDOWS) or first)):
        return None
    text = (
        f"changing variance or heavy tails make standard errors up to {ratio:.1f} times too "
        "small, so some edges may be chance. Use "
    )
    purpose = " to see which, or a higher price to drop them" * counts
    return Finding.of("changing variance", (), text, Option(errors="robust"), purpose)


def variance_by_series(residuals: Residuals) -> tuple[Floats, Mask]:
    """Test each residual's size against its last size, its mean recent size and its causes' sizes.

    Return each series' largest correlation (N,), and whether that is large and significant.
    """
    # No ratio of standard errors confirms a finding here, so square roots damp heavy tails further.
    (n, N), errors = residuals.values.shape, np.sqrt(np.abs(residuals.values))
    running = np.cumsum(errors, axis=0)
    largest = np.maximum(
        size_correlation(errors[1:], errors[:-1]),
        size_correlation(errors[LAGS + 1 :], running[LAGS:-1] - running[: -LAGS - 1]),
    )
    for j in range(N):
        causes = np.sqrt(np.abs(residuals.regressors(causes_of(residuals.B, j))))
        with_causes = size_correlation(np.broadcast_to(errors[:, [j]], causes.shape), causes)
        largest[j] = with_causes.max(initial=largest[j])
    least = max(critical_z(2 * N + residuals.B.nnz, level=1e-3) / np.sqrt(n), MIN_CORRELATION)
    return largest, (largest > least) & ~residuals.exact
