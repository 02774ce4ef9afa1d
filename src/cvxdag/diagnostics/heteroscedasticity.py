"""Tests for noise whose variance changes.

They are Koenker's form of the Breusch–Pagan test, with one regressor at a time: n·r² is χ²(1),
where r correlates the size of a residual with what may drive it. Sizes are absolute values, as in
Glejser's test, because squares raise more false alarms under heavy tails.
"""

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.dag import series_and_lag
from cvxdag.core.findings import Finding, Option
from cvxdag.core.sparse import targets_of
from cvxdag.data import Design
from cvxdag.diagnostics.autocorrelation import LAGS
from cvxdag.diagnostics.residuals import (
    MANY_WINDOWS,
    MIN_CORRELATION,
    Residuals,
    causes_of,
    critical_z,
)
from cvxdag.graph.graph import Graph
from cvxdag.inference.pruning.sandwich import sandwich

# Changing variance matters once a robust standard error is this many times the classical one.
_MIN_RATIO = 1.5
# Under heavy tails the test rejects more often than its level, so that is stricter than elsewhere.
_LEVEL = 1e-6
_MOST_TARGETS = 24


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
    causes, targets = _heteroscedastic_edges(residuals, _LEVEL)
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


def changing_variance(design: Design, graph: Graph, first: Residuals) -> Finding | None:
    """Warn if the classical standard errors are too small.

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
    return Finding.of("changing variance", (), text, Option(errors="robust"))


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
