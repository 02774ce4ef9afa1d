"""Finding what is added to series from outside: spikes, levels, cycles and shifts.

Each of these is shared by series that have no effect on each other, and so makes false edges.
Every test allows for autocorrelation, and for the number of places that it looks in.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats, Mask
from cvxdag.data.history import History

# The chance that a test finds something in noise.
_LEVEL = 1e-4
_FEWEST_ROWS = 40
# A spike lies this many robust standard deviations out, and spikes are in few of the rows.
_WILD, _RARE = 10.0, 0.04
_FEWEST_CYCLES, _NEIGHBOURS, _PADDING = 4, 25, 8
_ABOVE_SLOWER, _CLEAR_TREND = 15.0, 25.0
_MOST_SHIFTS, _SHORTEST_LEVEL, _CLEAR_SHIFT, _ABRUPT = 5, 10, 35.0, 0.6


@dataclass(frozen=True)
class Cycle:
    """A period in steps, and how many times its power exceeds that of the frequencies around."""

    period: float
    ratio: float


def wild_cells(history: History) -> Mask:
    """Mark the rare values (n, N) that lie far from their series and from the rows beside them."""
    X = history.values
    wild = np.zeros(X.shape, dtype=bool)
    for j in np.flatnonzero((~np.isnan(X)).sum(axis=0) >= _FEWEST_ROWS):
        low, middle, high = np.nanquantile(X[:, j], [0.05, 0.5, 0.95])
        if high > low:
            # In a normal sample those quantiles are 3.29 standard deviations apart.
            distance = np.nan_to_num(np.abs(X[:, j] - middle)) * 3.29 / (high - low)
            far = distance > _WILD
            # An event that builds up and dies away belongs to the process.
            # Differencing turns a spike into two of one size.
            padded = np.pad(distance, 1)
            lesser, greater = np.sort([padded[:-2], padded[2:]], axis=0) / np.maximum(distance, 1)
            alone = far & (lesser < 1 / 3) & ((greater < 1 / 3) | (np.abs(greater - 1) < 0.1))
            wild[:, j] = far if 2 * alone.sum() > far.sum() else False
    return wild if wild.any(axis=1).mean() <= _RARE else np.zeros_like(wild)


def probes(history: History, components: int, series: int = 0) -> History:
    """Return leading principal components, in which what series share stands out.

    The standardised series themselves follow, if there are at most `series` of them.
    """
    X, share = history.values, np.full(len(history.values), 1 / len(history.values))
    if np.isnan(mean := share @ X).any():
        X = np.where(np.isnan(X), history.means(X)[history.recording], X)
        mean = share @ X
    X = X - mean
    spread = np.sqrt(np.einsum("tj,tj->j", X, X) / len(X))
    scale = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)[:, None]
    basis = np.random.default_rng(0).normal(size=(X.shape[1], min(components, X.shape[1])))
    for _ in range(4):
        basis = np.linalg.qr(scale * (X.T @ (X @ (scale * basis))))[0]
    found = X @ (scale * basis)
    return history.holding(np.hstack([found, X * scale.T]) if X.shape[1] <= series else found)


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


def level_share(history: History) -> float:
    """Return the largest clear share of a probe's variance that lies between recordings."""
    X, R, n = history.values, len(history.starts), len(history.values)
    if R < 2 or n < 3 * R:
        return 0.0
    between = history.means(X)[history.recording]
    # With few recordings, the error in the long-run variance matters too.
    least = special.fdtri(R - 1, max(n / 10, 5), 1 - _LEVEL / X.shape[1]) * (R - 1) * n / (n - R)
    shares = [
        level @ level / (x @ x)
        for x, level in zip(X.T, between.T, strict=True)
        if level @ level > least * _long_run_variance(x - level, R)
    ]
    return float(max(shares, default=0.0))


def trend_share(history: History) -> float:
    """Return the largest clear share of a probe's variance that a line in time explains."""
    if len(history.values) < _FEWEST_ROWS:
        return 0.0
    table = np.column_stack([history.time, history.values])
    time, *series = (table - history.means(table)[history.recording]).T
    lines = [time * (time @ x) / max(time @ time, 1e-300) for x in series]
    shares = [
        line @ line / (x @ x)
        for x, line in zip(series, lines, strict=True)
        if line @ line > _CLEAR_TREND * _long_run_variance(x - line, len(history.starts))
    ]
    return float(max(shares, default=0.0))


def strongest_cycle(history: History) -> Cycle | None:
    """Return the sharpest line in the spectra of some probes, if chance does not explain it."""
    X, time = history.values, history.time.astype(np.int64)
    n = int(time.max()) + 1
    if not _FEWEST_ROWS <= n <= 20 * len(X):
        return None
    X = X - history.means(X)[history.recording]
    # Flattening the spectrum lets a median of neighbours stand for the background.
    rho = np.einsum("tj,tj->j", X[1:], X[:-1]) / (np.einsum("tj,tj->j", X, X) + 1e-300)
    X = np.vstack([0 * X[:1], X[1:] - rho * X[:-1]]) * (history.steps == 1)[:, None]
    grid = np.stack([np.bincount(time, x, n) for x in X.T])
    if len(history.starts) > 1:
        # Recordings that start at different phases cancel in the sum.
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
    worth = width * np.log(2) ** 2
    least = worth * np.expm1(np.log(ratio.size / _LEVEL) / worth)
    # In a spectrum that falls steeply, the slowest swings stand out from their faster neighbours.
    for place in np.flatnonzero((ratio[:, : 2 * _NEIGHBOURS] >= least).any(axis=0)):
        slower = np.median(bins[:, : place // 2 - 2], axis=1)
        ratio[power[:, place] < _ABOVE_SLOWER * slower, place] = 0.0
    probe, peak = np.unravel_index(ratio.argmax(), ratio.shape)
    if ratio[probe, peak] < least:
        return None
    near = (peak / 2 + np.linspace(-0.5, 0.5, 4 * _PADDING + 1)) / n
    heights = [abs(np.exp(-2j * np.pi * f * np.arange(n)) @ grid[probe]) for f in near]
    frequency = min(near[np.argmax(heights)], 0.5)
    whole = round(1 / frequency)
    period = whole if abs(1 / whole - frequency) < 0.2 / n else float(f"{1 / frequency:.6g}")
    return Cycle(period, float(ratio[probe, peak]))


def shift_steps(history: History) -> list[int]:
    """Return the steps at which some probe jumps to a new level and stays there."""
    if len(history.values) < _FEWEST_ROWS:
        return []
    found = sorted((hit for x in history.values.T for hit in _shifts(x, history)), reverse=True)
    rows: list[int] = []
    for _, row in found:
        if all(abs(row - other) > 3 * _SHORTEST_LEVEL for other in rows):
            rows.append(row)
    return sorted(int(history.step[row]) for row in rows)


def _shifts(x: Floats, history: History) -> list[tuple[float, int]]:
    """Split one series by binary segmentation. Return each shift's statistic and its row."""
    n, cuts, rows = len(x), history.starts, np.arange(len(x))
    tried: list[tuple[float, int]] = []
    clear = 0
    while True:
        sizes = np.diff(cuts, append=n)
        left = x - np.repeat(np.add.reduceat(x, cuts) / sizes, sizes)
        if tried:
            gain, row = tried[-1]
            tried[-1] = gain / _long_run_variance(left, len(cuts)), row
            clear = len(tried) if tried[-1][0] > _CLEAR_SHIFT else clear
        before, size = rows - np.repeat(cuts, sizes), np.repeat(sizes, sizes)
        room = np.minimum(before, size - before) >= _SHORTEST_LEVEL
        gains = (
            room * (np.cumsum(left) - left) ** 2 * size / np.maximum(before * (size - before), 1)
        )
        row = int(gains.argmax())
        if len(tried) == _MOST_SHIFTS or gains[row] <= _CLEAR_SHIFT * (left @ left) / (2 * n):
            break
        tried.append((float(gains[row]), row))
        cuts = np.sort(np.append(cuts, row))
    ends = np.sort([*history.starts, *(row for _, row in tried[:clear]), n])
    return [hit for hit in tried[:clear] if _is_abrupt(x, hit[1], ends)]


def _is_abrupt(x: Floats, row: int, ends: np.ndarray) -> bool:
    """Tell a jump from a drift: the rows close by must show most of it."""
    place = int(np.searchsorted(ends, row))
    before, after = x[ends[place - 1] : row], x[row : ends[place + 1]]
    near = max(_SHORTEST_LEVEL, min(len(before), len(after)) // 8)
    jump = after.mean() - before.mean()
    close, closest = (np.sign(jump) * (after[:n].mean() - before[-n:].mean()) for n in (near, 3))
    # A smooth series must make its jump at once. In a rough one, three rows cannot tell.
    return bool(min(close, closest + 2 * np.diff(x).std()) > _ABRUPT * abs(jump))
