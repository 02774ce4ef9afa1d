"""Checks that need the order of the rows: trends, stability and autocorrelated residuals."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from cvxdag.core.arrays import Floats, slabs
from cvxdag.core.dag import series_and_lag, stack
from cvxdag.core.findings import Finding, Option
from cvxdag.core.sparse import Sparse, table_of
from cvxdag.core.text import listed
from cvxdag.data import Design
from cvxdag.data.blocks import NEW_RECORDING, Block, window_ends
from cvxdag.diagnostics.associations import LEVEL, ResidualMoments
from cvxdag.graph.graph import Graph
from cvxdag.model.formulation import Formulation

_HEAD_ROWS, _HEAD_CELLS = 20_000, 5_000_000
_TREND_ROWS, _RESIDUAL_ROWS = 400, 1000
_FEWEST_ROWS = 20
# Below this, 1 − ρ times the length of a recording, about 95% of random walks fall.
_UNIT_ROOT = 14.0
_PERSISTENT = 0.06
_TREND_SHARE, _STEADY, _PERIODS = 0.25, 0.85, 10
_AUTOCORRELATION = 0.2


def _head(design: Design) -> Block:
    """Return the first rows of the data, so that a long file is not read to its end again."""
    parts, wanted = [], min(_HEAD_ROWS, _HEAD_CELLS // design.N)
    for block in design.dataset.blocks:
        parts.append(block[:wanted])
        if not (wanted := wanted - len(parts[-1])):
            break
    return Block.joined(parts)


def trends(design: Design) -> Finding | None:
    """Name the series that follow a line in time, or wander like a random walk."""
    head, N = design.remembered(_head), design.N
    steps = np.flatnonzero(window_ends(head, 1))
    if len(steps) < _FEWEST_ROWS:
        return None
    rows = steps
    if len(steps) > _TREND_ROWS:
        # Evenly spaced rows could fall in step with a season.
        rows = np.random.default_rng(0).choice(steps, _TREND_ROWS, replace=False)
    starts = head.steps == NEW_RECORDING
    clock = np.cumsum(np.where(starts, 0.0, head.steps))
    time = (clock - np.maximum.accumulate(np.where(starts, clock, 0.0)))[rows]
    values = head.values[rows]
    change, level = values - head.values[rows - 1], values.mean(axis=0)
    values, time = values - level, time - time.mean()
    variance = np.einsum("tj,tj->j", values, values) / len(rows)
    jitter = np.einsum("tj,tj->j", change, change) / (2 * len(rows))

    # With ρ the autocorrelation at lag 1, jitter/variance is 1 − ρ, and n rows are worth about
    # n(1 − ρ)/(1 + ρ) independent ones.
    share = (time @ values / len(rows)) ** 2 / (time.var() * variance)
    recordings, length = max(starts.sum(), 1), len(steps)
    loose = np.minimum(jitter / (variance * np.maximum(1 - share, 1e-12)), 1.0)
    worth = np.minimum(length * loose / (2 - loose), len(rows))
    threshold = 2 * np.log(N / LEVEL)
    trending = (share > _TREND_SHARE) & (-worth * np.log(np.maximum(1 - share, 1e-12)) > threshold)
    # A slow swing beneath quick noise can pass that test, but seldom keeps to one direction.
    periods = np.array_split(np.argsort(time, kind="stable"), _PERIODS)
    means = np.array([values[period].mean(axis=0) for period in periods])
    ranks = np.arange(_PERIODS) - (_PERIODS - 1) / 2
    steady = (ranks @ means / _PERIODS) ** 2 > _STEADY * ranks.var() * means.var(axis=0)
    trending &= steady | (share > 3 * _TREND_SHARE)
    if design.intercept and length < design.T / 2:
        # A slow trend in long data shows as a beginning that is far from the overall mean.
        variance = np.diag(design.gram)[:N] * design.scale**2
        shift = (level - design.mean[:N]) ** 2 / variance
        trending |= (shift > 2 * _TREND_SHARE) & (worth * shift > threshold)
        length = design.T if recordings == 1 else length
    # Among many stable series, the slowest looks more like a random walk.
    caution = np.clip(np.log10(N), 1, 2)
    wandering = caution * jitter < variance * min(_PERSISTENT, _UNIT_ROOT * recordings / length)
    found = [design.names[j] for j in np.flatnonzero((trending | wandering) & (jitter > 0))]
    if not found:
        return None
    return Finding.of(
        "trend",
        found,
        f"a trend or a unit root in {listed(found)}: series that drift look related even when ",
        *("they are not. Use ", Option(difference=True), ", or for a straight line "),
        *(Option(detrend=True), ". Either also takes the names of columns"),
    )


def instability(graph: Graph) -> Finding | None:
    """Say if the fitted process explodes, and which series carry the growth."""
    if not graph.A.any():
        return None
    if _fades(graph) or (radius := graph.spectral_radius) < 1:
        return None
    return Finding.of(
        "unstable",
        growing := _growing(graph),
        f"the fitted process is unstable (spectral radius {radius:.4g}), most of all in "
        f"{listed(growing, 4)}: its forecasts and impulse responses grow without limit. ",
        *("Remove the growth with ", Option(log=True), " or ", Option(difference=True)),
    )


def _fades(graph: Graph) -> bool:
    """Tell whether the weights' magnitudes, summed over the lags, have a spectral radius below 1.

    That proves the process stable, where its eigenvalues would outlast the fit.
    """
    N, sizes = len(graph.names), abs(table_of(stack(graph.W, graph.A, copy=False)))
    total, reach = (
        Sparse((sizes.data, series_and_lag(sizes.indices, N)[0], sizes.indptr), (N, N)),
        np.ones(N),
    )
    # In a large graph a few products usually show it, and spare a dense solve.
    for _ in range(N // 10):
        if (reach := total @ reach).max() < 1:
            return True
    *_, reach, singular = lapack.dgesv(np.eye(N) - total.toarray(), np.ones(N))
    return not singular and bool((reach > 0).all())


def _growing(graph: Graph) -> list[str]:
    """Name the series that a disturbance ends up in, relative to their noise."""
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


def autocorrelation(
    problem: Formulation, graph: Graph, leftovers: ResidualMoments
) -> Finding | None:
    """Name the residuals that their own past predicts, or the past of another one."""
    design, N, P = problem.design, problem.N, problem.P
    head = design.remembered(_head)[: _RESIDUAL_ROWS + P]
    complete = window_ends(head, P)
    if complete.sum() < _FEWEST_ROWS:
        return None
    residual = _residuals(head.values, design, graph)[complete[P:]]
    # Other rows count as zero, so that no product spans a missing cell.
    errors = np.zeros((len(head), N), dtype=np.float32)
    errors[complete] = (residual - residual.mean(axis=0)) / leftovers.noise * ~leftovers.exact
    segment, delays = np.cumsum(head.steps != 1), sorted({1, 2, 3, 4, P + 1, P + 2})
    power = np.einsum("tj,tj->j", errors, errors)
    worst, worst_delay = np.zeros(N), np.zeros(N, dtype=int)
    for delay in delays:
        unbroken = segment[delay:] == segment[:-delay]
        now = errors[delay:] if unbroken.all() else errors[delay:] * unbroken[:, None]
        candidates = [(errors[:-delay], power, N * len(delays))]
        if delay == P + 1:
            # A missing lag may also link one series to another.
            unit = errors[:-delay] / np.sqrt(power + 1e-30)
            cause = np.concatenate([np.abs(now.T[s] @ unit).argmax(axis=1) for s in slabs(N, N)])
            candidates.append((errors[:-delay, cause], power[cause], N * N))
        for past, its_power, tests in candidates:
            total = np.einsum("tj,tj->j", now, past)
            if not (np.abs(total) > _AUTOCORRELATION * np.sqrt(power * its_power)).any():
                continue
            products = now * past
            # Dividing by the products' own size keeps heavy tails from passing as evidence.
            clear = total**2 > 2 * np.log(tests / LEVEL) * np.einsum("tj,tj->j", products, products)
            strength = np.where(clear, total / np.sqrt(power * its_power), 0.0)
            better = np.abs(strength) > np.abs(worst)
            worst[better], worst_delay[better] = strength[better], delay
    found = [j for j in np.argsort(-np.abs(worst)) if abs(worst[j]) > _AUTOCORRELATION]
    if not found:
        return None
    signs = worst[found[0]] < 0 and bool((problem.lower[:, -N:] == 0).any())
    return Finding.of(
        "autocorrelation",
        names := [design.names[j] for j in found],
        f"autocorrelated residuals in {listed(names)} (up to {worst[found[0]]:.2f}, at lag "
        f"{worst_delay[found[0]]}): the model misses dynamics, so edges may be spurious and ",
        *("standard errors too small. Use more lags, or ", Option(lags="auto")),
        *(", with ", Option(signed="lags")) * bool(signs),
    )


def _residuals(values: Floats, design: Design, graph: Graph) -> Floats:
    """Return the residuals of the rows from the P-th on, up to a constant for each series."""
    P, scaled = design.P, (values - design.mean[: design.N]) / design.scale
    scaled[~np.isfinite(scaled)] = 0.0
    residual = scaled[P:].copy()
    for lag, weights in enumerate([graph.W, *graph.A]):
        thin = table_of(weights.T).T if design.N > 100 else weights
        residual -= scaled[P - lag : len(scaled) - lag] @ thin
    return residual
