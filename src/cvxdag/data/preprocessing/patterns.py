"""Tests for levels of recordings and of categories, linear trends, cycles and level shifts.

Series with no effect on each other can share these patterns, which then make false edges.
Every test allows for autocorrelation, and for the number of places that it looks in.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats, Ints
from cvxdag.data.blocks import History, ends_unmarked_run

# The significance level of the tests for levels and cycles.
_SIGNIFICANCE = 1e-4
_FEWEST_ROWS = 40
# A cycle repeats at least 4 times, and is compared with 25 frequencies on each side.
_FEWEST_CYCLES, _NEIGHBOURS = 4, 25
# Critical values of the Wald statistics, which use the long-run variance.
_TREND_WALD, _SHIFT_WALD = 25.0, 35.0
MOST_SHIFTS, _SHORTEST_LEVEL = 5, 10


@dataclass(frozen=True)
class Cycle:
    """A period in steps, and how many times its power exceeds that of the frequencies around."""

    period: float
    ratio: float


def principal_components(history: History, components: int, series: int = 0) -> History:
    """Return leading principal components, in which what series share stands out.

    The standardised series themselves follow, if there are at most `series` of them.
    """
    X, share = history.values, np.full(len(history.values), 1 / len(history.values))
    if np.isnan(mean := share @ X).any():
        X = np.where(np.isnan(X), history.means(X)[history.recording], X)
        mean = share @ X
    X = X - mean
    # With few series, their covariance costs less than the products with X that it replaces.
    products = X.T @ X if X.shape[1] <= 100 else None
    squares = np.einsum("tj,tj->j", X, X) if products is None else np.diag(products)
    spread = np.sqrt(squares / len(X))
    scale = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)[:, None]
    basis = np.random.default_rng(0).normal(size=(X.shape[1], min(components, X.shape[1])))
    for _ in range(4):
        moved = X.T @ (X @ (scale * basis)) if products is None else products @ (scale * basis)
        basis = np.linalg.qr(scale * moved)[0]
    found = X @ (scale * basis)
    return history.with_values(np.hstack([found, X * scale.T]) if X.shape[1] <= series else found)


def _long_run_variance(x: Floats, means: int) -> float:
    """Return n times the variance of the mean of n such values, erring on the high side.

    `means` were removed from x, each of a stretch of it. That lowers the autocorrelation, by
    Kendall's (1 + 3ρ) / length, and would pass the slow swings of short recordings off as levels.
    """
    power, share = float(x @ x) + 1e-300, min(means / len(x), 0.2)
    rho = (float(x[1:] @ x[:-1]) / power + share) / (1 - 3 * share)
    rho = min(max(rho, 0.0), 1 - 1 / len(x))
    size = int(np.sqrt(len(x)))
    batches = x[: len(x) // size * size].reshape(-1, size).mean(axis=1)
    return max(power / len(x) * (1 + rho) / (1 - rho), size * float(np.mean(batches**2)))


def group_shares(X: Floats, groups: Ints, stretches: int) -> Floats:
    """Return the share of each column's variance that lies between groups, if it is significant.

    The columns of X are centred, and the groups are numbered from 0. `stretches` is their number
    if each is one run of rows, and else 1.
    """
    (n, N), sizes = X.shape, np.bincount(groups)
    if (R := len(sizes)) < 2 or n < 3 * R:
        return np.zeros(N)
    between = [(np.bincount(groups, x) / sizes)[groups] for x in X.T]
    # An F quantile, unlike a chi-squared one, allows for the error in the long-run variance.
    quantile = special.fdtri(R - 1, max(n / 10, 5), 1 - _SIGNIFICANCE / N)
    return _shares(X.T, between, quantile * (R - 1) * n / (n - R), stretches)


def level_share(history: History) -> float:
    """Return the largest significant share of a column's variance that lies between recordings."""
    return float(group_shares(history.values, history.recording, len(history.starts)).max())


def trend_share(history: History) -> float:
    """Return the largest significant share of a column's variance that a linear trend explains."""
    if len(history.values) < _FEWEST_ROWS:
        return 0.0
    table = np.column_stack([history.time, history.values])
    time, *series = (table - history.means(table)[history.recording]).T
    lines = [time * (time @ x) / max(time @ time, 1e-300) for x in series]
    return float(_shares(series, lines, _TREND_WALD, len(history.starts)).max())


def _shares(series: Iterable[Floats], fits: Iterable[Floats], least: float, R: int) -> Floats:
    """Return the share that each fit explains, or 0 unless its Wald statistic exceeds `least`."""
    return np.array(
        [
            fit @ fit / (x @ x) if fit @ fit > least * _long_run_variance(x - fit, R) else 0.0
            for x, fit in zip(series, fits, strict=True)
        ]
    )


def autoregressive_deviances(X: Floats, steps: Floats, order: int = 2) -> Floats:
    """Return -2 log-likelihood of a Gaussian autoregression of each column, up to a constant."""
    rows, deviances = np.flatnonzero(ends_unmarked_run(steps != 1, order)), np.zeros(X.shape[1])
    for j, x in enumerate(X.T if len(rows) >= _FEWEST_ROWS else ()):
        past = x[rows[:, None] - np.arange(1, order + 1)]
        left = x[rows] - past @ np.linalg.lstsq(past.T @ past, past.T @ x[rows], rcond=None)[0]
        deviances[j] = len(rows) * np.log(np.mean(left**2) + 1e-12)
    return deviances


def strongest_cycle(history: History) -> Cycle | None:
    """Return the highest peak in the periodograms of the columns, if it is significant."""
    X, time = history.values, history.time.astype(np.int64)
    n = int(time.max()) + 1
    if not _FEWEST_ROWS <= n <= 20 * len(X):
        return None
    X = X - history.means(X)[history.recording]
    # Prewhitening flattens the spectrum, so that a local median estimates its background.
    rho = np.einsum("tj,tj->j", X[1:], X[:-1]) / (np.einsum("tj,tj->j", X, X) + 1e-300)
    X = np.vstack([0 * X[:1], X[1:] - rho * X[:-1]]) * (history.steps == 1)[:, None]
    grid = np.stack([np.bincount(time, x, n) for x in X.T])
    if len(history.starts) > 1:
        # Cycles of unequal phase cancel in the sum, so also test the longest recording alone.
        own = history.recording == history.recording[time.argmax()]
        grid = np.vstack([grid, [np.bincount(time[own], x[own], n) for x in X.T]])
    power = np.abs(np.fft.rfft(grid, 2 * n)) ** 2
    bins = power[:, 2::2]
    width = min(2 * _NEIGHBOURS, bins.shape[1])
    firsts = np.append(np.arange(0, bins.shape[1] - width, width // 2), bins.shape[1] - width)
    medians = np.median(bins[:, firsts[:, None] + np.arange(width)], axis=2) / np.log(2)
    places = np.arange(power.shape[1]) / 2
    background = np.array([np.interp(places, firsts + width / 2, row) for row in medians])
    ratio = power / (background + 1e-12 * power.mean() + 1e-300)
    ratio[:, : 2 * _FEWEST_CYCLES] = 0.0
    ratio[:, -1] /= 2  # the last frequency has a cosine but no sine, and so a longer tail
    effective_bins = width * np.log(2) ** 2
    least = effective_bins * np.expm1(np.log(ratio.size / _SIGNIFICANCE) / effective_bins)
    # In a steeply falling spectrum, a low frequency exceeds its local median without any cycle. So
    # a peak there must also exceed the frequencies below it.
    for place in np.flatnonzero((ratio[:, : 2 * _NEIGHBOURS] >= least).any(axis=0)):
        slower = np.median(bins[:, : place // 2 - 2], axis=1)
        ratio[power[:, place] < 15 * slower, place] = 0.0
    probe, peak = np.unravel_index(ratio.argmax(), ratio.shape)
    if ratio[probe, peak] < least:
        return None
    near = (peak / 2 + np.linspace(-0.5, 0.5, 33)) / n
    heights = [abs(np.exp(-2j * np.pi * f * np.arange(n)) @ grid[probe]) for f in near]
    frequency = min(near[np.argmax(heights)], 0.5)
    whole = round(1 / frequency)
    period = whole if abs(1 / whole - frequency) < 0.2 / n else float(f"{1 / frequency:.6g}")
    return Cycle(period, float(ratio[probe, peak]))


def shift_steps(history: History) -> list[int]:
    """Return the steps at which some column jumps to a new level and stays there."""
    if len(history.values) < _FEWEST_ROWS:
        return []
    found = [hit for x in history.values.T for hit in _find_shifts(x, history)]
    rows: list[int] = []
    for _, row in sorted(found, reverse=True):
        if all(abs(row - other) > 3 * _SHORTEST_LEVEL for other in rows):
            rows.append(row)
    return sorted(int(history.step[row]) for row in rows)


def _find_shifts(x: Floats, history: History) -> list[tuple[float, int]]:
    """Split one series where its mean changes. Return each shift's Wald statistic and its row."""
    n, cuts, rows = len(x), history.starts, np.arange(len(x))
    tried: list[tuple[float, int]] = []
    clear = 0
    while True:
        sizes = np.diff(cuts, append=n)
        left = x - np.repeat(np.add.reduceat(x, cuts) / sizes, sizes)
        if tried:
            gain, row = tried[-1]
            tried[-1] = gain / _long_run_variance(left, len(cuts)), row
            clear = len(tried) if tried[-1][0] > _SHIFT_WALD else clear
        before, size = rows - np.repeat(cuts, sizes), np.repeat(sizes, sizes)
        room = np.minimum(before, size - before) >= _SHORTEST_LEVEL
        sums_before = np.cumsum(left) - left
        gains = room * sums_before**2 * size / np.maximum(before * (size - before), 1)
        row = int(gains.argmax())
        if len(tried) == MOST_SHIFTS or gains[row] <= _SHIFT_WALD * (left @ left) / (2 * n):
            break
        tried.append((float(gains[row]), row))
        cuts = np.sort(np.append(cuts, row))
    ends = np.sort([*history.starts, *(row for _, row in tried[:clear]), n])
    return [hit for hit in tried[:clear] if _is_abrupt(x, hit[1], ends)]


def _is_abrupt(x: Floats, row: int, ends: np.ndarray) -> bool:
    """Tell a jump from a drift: the rows next to a jump show most of the change in level."""
    place = int(np.searchsorted(ends, row))
    before, after = x[ends[place - 1] : row], x[row : ends[place + 1]]
    near = max(_SHORTEST_LEVEL, min(len(before), len(after)) // 8)
    jump = after.mean() - before.mean()
    close, closest = (np.sign(jump) * (after[:n].mean() - before[-n:].mean()) for n in (near, 3))
    # Andrews' sup-Wald test alone takes half of all random walks for shifts, hence this check.
    # The three rows on each side must show the jump too, to within the noise of two steps.
    return bool(min(close, closest + 2 * np.diff(x).std()) > 0.6 * abs(jump))
