"""Trends and unit roots in the data, and instability of the fitted process."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.dag import series_and_lag
from cvxdag.core.findings import Finding, Option
from cvxdag.core.sparse import Sparse
from cvxdag.core.text import listed
from cvxdag.data import Design
from cvxdag.data.blocks import window_ends
from cvxdag.diagnostics.residuals import LEVEL, first_rows
from cvxdag.graph.graph import Graph

_FEWEST_ROWS, _SAMPLED_ROWS = 20, 400
# Dickey and Fuller's 5% critical value of n(1 − ρ), where ρ is the autocorrelation at lag 1.
_DICKEY_FULLER = 14.0
# Short data cannot reject a unit root even in a stable series, so ρ must also be this high.
_MIN_PERSISTENCE = 0.94
# A trend must explain this share of the variance.
_TREND_SHARE = 0.25


def trends(design: Design) -> Finding | None:
    """Name the series that follow a line in time, or wander like a random walk."""
    head, N = design.remembered(first_rows), design.N
    rows = np.flatnonzero(window_ends(head, 1))
    length, recordings = len(rows), len(head.starts)
    if length < _FEWEST_ROWS:
        return None
    if length > _SAMPLED_ROWS:
        # Evenly spaced rows could all fall in the same phase of a season.
        rows = np.random.default_rng(0).choice(rows, _SAMPLED_ROWS, replace=False)
    values = head.values[rows]
    change, mean = values - head.values[rows - 1], values.mean(axis=0)
    values, time = values - mean, head.time[rows] - head.time[rows].mean()
    variance = np.einsum("tj,tj->j", values, values) / len(rows)
    # Half the mean squared change is (1 − ρ) times the variance.
    variogram = np.einsum("tj,tj->j", change, change) / (2 * len(rows))

    # The line is tested by its likelihood ratio, with n(1 − ρ)/(1 + ρ) as the effective sample
    # size, where ρ is that of the detrended series.
    share = (time @ values / len(rows)) ** 2 / (time.var() * variance)
    rest = np.maximum(1 - share, 1e-12)
    decay = np.minimum(variogram / (variance * rest), 1.0)
    effective_rows = np.minimum(length * decay / (2 - decay), len(rows))
    critical = 2 * np.log(N / LEVEL)
    trending = (share > _TREND_SHARE) & (-effective_rows * np.log(rest) > critical)
    # A slow oscillation under fast noise can pass that test, but it seldom keeps one direction.
    trending &= _steady(time, values) | (share > 3 * _TREND_SHARE)
    if design.intercept and length < design.T / 2:
        # In long data, a slow trend shows as first rows whose mean is far from the overall mean.
        variance = np.diag(design.gram)[:N] * design.scale**2
        shift = (mean - design.mean[:N]) ** 2 / variance
        trending |= (shift > 2 * _TREND_SHARE) & (effective_rows * shift > critical)
        length = design.T if recordings == 1 else length
    # Among many stable series, some have a high ρ by chance, so the bound is up to twice as strict.
    strictness = np.clip(np.log10(N), 1, 2)
    bound = min(1 - _MIN_PERSISTENCE, _DICKEY_FULLER * recordings / length) / strictness
    drifting = (trending | (variogram < bound * variance)) & (variogram > 0)
    if not (found := [design.names[j] for j in np.flatnonzero(drifting)]):
        return None
    text = f"a trend or a unit root in {listed(found)}: series that drift look related even when "
    text += "they are not"
    options = _not_applied(design, found, "difference", "detrend")
    if len(options) < 2:
        return Finding.of("trend", found, text, *(p for one in options for p in (". Use ", one)))
    either = ". Either also takes the names of columns"
    remedy = ". Use ", options[0], ", or for a straight line ", options[1], either
    return Finding.of("trend", found, text, *remedy)


def _not_applied(design: Design, series: list[str], *transforms: str) -> list[Option]:
    """Return the options for those of the transforms that some of the series have not had."""
    restore = design.dataset.restore
    applied = {
        "log": restore.log,
        "difference": [j for j, _ in restore.difference],
        "detrend": restore.baseline.lines if restore.baseline else [j for j, *_ in restore.trend],
    }
    done = {name: {design.names[j] for j in columns} for name, columns in applied.items()}
    return [Option(**{name: True}) for name in transforms if not done[name] >= set(series)]


def _steady(time: Floats, values: Floats) -> Mask:
    """Mark the series for which a line explains 85% of the variance of ten consecutive means."""
    periods = np.array_split(np.argsort(time, kind="stable"), 10)
    means = np.array([values[period].mean(axis=0) for period in periods])
    line = np.linspace(-1, 1, len(periods))
    return (line @ means / len(line)) ** 2 > 0.85 * line.var() * means.var(axis=0)


def instability(design: Design, graph: Graph, B: Sparse) -> Finding | None:
    """Say if the process with the coefficients B (N, D) explodes, and in which series."""
    if not graph.A.any() or _surely_stable(B) or (radius := graph.spectral_radius) < 1:
        return None
    options = _not_applied(design, growing := _growing_series(graph), "log", "difference")
    remedy = [part for option in options for part in (" or ", option)][1:]
    return Finding.of(
        "unstable",
        growing,
        f"the fitted process is unstable (spectral radius {radius:.4g}), most of all in "
        f"{listed(growing, 4)}: its forecasts and impulse responses grow without limit",
        *([". Remove the growth with ", *remedy] if remedy else []),
    )


def _surely_stable(B: Sparse) -> bool:
    """Tell whether the absolute weights, summed over the lags, have a spectral radius below 1.

    That is sufficient for stability, and far cheaper than the eigenvalues of the process.
    """
    N = B.shape[0]
    total = Sparse((np.abs(B.data), series_and_lag(B.indices, N)[0], B.indptr), (N, N))
    # A power whose row sums are all below 1 proves it, which spares a large graph the dense solve.
    row_sums = np.ones(N)
    for _ in range(N // 10):
        if (row_sums := total @ row_sums).max() < 1:
            return True
    *_, solution, singular = lapack.dgesv(np.eye(N) - total.toarray(), np.ones(N))
    return not singular and bool((solution > 0).all())


def _growing_series(graph: Graph) -> list[str]:
    """Name the series that grow most relative to their noise, by power iteration."""
    from scipy.sparse.linalg import splu

    N = len(graph.names)
    present = splu(sparse.csc_array(np.eye(N) - graph.W.T))
    lagged = sparse.csr_array(graph.A.reshape(-1, N).T)
    noise = np.maximum(graph.noise, 1e-12 * graph.noise.max() + 1e-300)
    window = np.tile(noise, len(graph.A)) * np.random.default_rng(0).uniform(1, 2, lagged.shape[1])
    for _ in range(300):
        window = np.concatenate([present.solve(lagged @ window), window[:-N]])
        window /= np.abs(window).max()
    size = np.abs(window).reshape(-1, N).max(axis=0) / noise
    return [graph.names[j] for j in np.argsort(-size) if size[j] >= 0.1 * size.max()]
