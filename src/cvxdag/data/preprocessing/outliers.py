"""Outliers and missing-value codes: finding spikes, and warning of values that look wrong."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats, Ints, Mask, mid_ranks
from cvxdag.core.findings import Finding, Option
from cvxdag.core.text import listed
from cvxdag.data.blocks import History
from cvxdag.data.options import ReadOptions, as_names

# An outlier lies more than this many robust standard deviations from the median of its series.
_OUTLIER_DISTANCE = 10.0
_FEWEST_ROWS, _MOST_REPORTED = 20, 5
# Spikes may cost this share of the rows. An answer to them is looked for up to this lag.
_MOST_SPIKED_ROWS, _ANSWER_LAGS = 0.04, 8
_USUAL_CODE = re.compile(r"-99+(\.9+)?|999+(\.9+)?|-?(888+|777+|3276[78])")


def _robust_distances(column: Floats) -> Floats:
    """Return each value's distance from the median in robust standard deviations, or 0 for NaN."""
    low, median, high = np.nanquantile(column, [0.05, 0.5, 0.95])
    if not high > low:
        return np.zeros(len(column))
    # In a normal sample those quantiles are 3.29 standard deviations apart.
    return np.nan_to_num(np.abs(column - median)) * 3.29 / (high - low)


def find_spikes(history: History) -> Mask:
    """Mark the spikes (n, N): outliers that are rare and lone, and that no other series answers."""
    X = history.values
    spikes = np.zeros(X.shape, dtype=bool)
    for j in np.flatnonzero((~np.isnan(X)).sum(axis=0) >= 2 * _FEWEST_ROWS):
        distance = _robust_distances(X[:, j])
        far, padded = distance > _OUTLIER_DISTANCE, np.pad(distance, 1)
        # An event that builds up and dies away is part of the process, so both neighbours must
        # be ordinary. One may be equally far out, as differencing turns a spike into two.
        lesser, greater = np.sort([padded[:-2], padded[2:]], axis=0) / np.maximum(distance, 1)
        alone = far & (lesser < 1 / 3) & ((greater < 1 / 3) | (np.abs(greater - 1) < 0.1))
        spikes[:, j] = far if 2 * alone.sum() > far.sum() else False
    if spikes.any():
        spikes[:, _events(X, spikes)] = False
    for j in np.argsort(-spikes.sum(axis=0), kind="stable"):
        if spikes.any(axis=1).mean() <= _MOST_SPIKED_ROWS:
            break
        spikes[:, j] = False
    return spikes


def _events(X: Floats, spikes: Mask) -> Mask:
    """Mark the series (N,) whose spikes another series answers, and the series that answer.

    The test is van der Waerden's, on the other series' changes. It needs three spikes or more.
    """
    (n, N), events = X.shape, np.zeros(X.shape[1], dtype=bool)
    if not len(suspects := np.flatnonzero(spikes.sum(axis=0) >= 3)):
        return events
    changes = np.diff(X, axis=0, prepend=X[:1])
    scores = np.where(np.isnan(changes), 0.0, special.ndtri(mid_ranks(np.nan_to_num(changes))))
    least = -special.ndtri(1e-4 / (2 * N * len(suspects) * (_ANSWER_LAGS + 1)))
    for j in suspects:
        rows = np.flatnonzero(spikes[:, j])
        signs = np.sign(X[rows, j] - np.nanmedian(X[:, j]))
        # A fault of the recorder strikes several series at once, which is no answer.
        apart = ~spikes[rows]
        for lag in range(_ANSWER_LAGS + 1):
            later = np.minimum(rows + lag, n - 1)
            z = signs @ (scores[later] * apart) / np.sqrt(len(rows))
            events |= (np.abs(z) > least) & spikes[later].any(axis=0)
            events[j] |= np.abs(z).max() > least
    return events


def _as_int_if_whole(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _unremarkable_columns(X: Floats) -> Mask:
    """Mark the columns that need no closer look: their extremes are near the bulk, and rare."""
    sample = np.sort(X[:: max(1, len(X) // 256)].T)
    known, columns = np.count_nonzero(sample < np.inf, axis=1), np.arange(X.shape[1])
    low, high = sample[columns, known // 20], sample[columns, known - 1 - known // 20]
    least, most = np.fmin.reduce(X), np.fmax.reduce(X)
    plain = (least < low) & (high < most) & (known >= _FEWEST_ROWS)
    plain &= np.maximum(low - least, most - high) < 1.3 * (high - low)
    for j in np.flatnonzero(plain & (least < 0) & (low >= 0)):
        plain[j] = np.count_nonzero(X[:, j] == least[j]) <= 2
    return plain


def _missing_code(column: Floats, sign: int) -> float | None:
    """Return the lowest (sign 1) or highest value, if it is a point far from all the others."""
    values = sign * column[np.isfinite(column)]
    if len(values) < 3:
        return None
    end = float(values.min())
    usual = bool(_USUAL_CODE.fullmatch(str(_as_int_if_whole(sign * end))))
    if not usual and np.count_nonzero(values == end) < 3:
        return None
    rest = values[values > end]
    # A second missing-value code must not count among the ordinary values.
    rest = rest[rest > end / 2] if usual and end < 0 and (rest > end / 2).mean() > 0.9 else rest
    if not len(rest) or not (usual or len(np.unique(rest[:2000])) >= 10):
        return None
    low, high = np.quantile(rest, [0.05, 0.95])
    gap = rest.min() - end
    apart = low - end > 1.5 * (high - low) and 2 * gap > low - end
    # A negative whole number in an otherwise non-negative column is a code, if its gap to the rest
    # exceeds a twentieth of their 5-95% range.
    negative = sign == 1 and end < 0 <= rest.min() and gap > 0.05 * (high - low) and end % 1 == 0
    negative_code = usual and end < 0 < sign and gap > -end / 2
    return sign * end + 0.0 if apart or negative or negative_code else None


def _few_outliers(column: Floats, least: float) -> tuple[Ints, Floats]:
    """Return the rows of a few outliers, and their sizes in standard deviations of the others.

    Outliers of size `least` or less are left out, and so is the end of a long, unbroken tail.
    """
    rows = np.flatnonzero(np.isfinite(column))
    if len(rows) >= _FEWEST_ROWS and len(np.unique(column[rows[:2000]])) >= 10:
        distance = _robust_distances(column[rows])
        top = np.argsort(-distance)[: _MOST_REPORTED + 1]
        apart = distance[top[:-1]] > np.maximum(2 * distance[top[1:]], _OUTLIER_DISTANCE)
        for count in np.flatnonzero(apart)[::-1] + 1:
            spread = np.sqrt(np.mean(np.delete(distance, top[:count]) ** 2))
            if distance[top[count - 1]] > least * spread:
                return rows[top[:count]], distance[top[:count]] / spread
    return rows[:0], np.zeros(0)


@np.errstate(all="ignore")
def warn_of_outliers(
    names: Sequence[str], X: Floats, where: Callable[[int], str], options: ReadOptions
) -> tuple[Finding, ...]:
    """Warn of missing-value codes and of outliers that can distort the graph. Change nothing."""
    if not X.size:
        return ()
    codes: dict[float, list[str]] = {}
    wild: dict[int, dict[int, float]] = {}
    # Exponential tails reach this many standard deviations in about one table of a thousand.
    least = float(np.log(1000 * X.size))
    for j in np.flatnonzero(~_unremarkable_columns(X)).tolist():
        column = X[:, j]
        found = [code for sign in (1, -1) if (code := _missing_code(column, sign)) is not None]
        for code in found:
            codes.setdefault(code, []).append(names[j])
        # After a logarithm, a value that is far out may be ordinary.
        if not found and not options.log and not options.spikes:
            for row, size in zip(*_few_outliers(column, least), strict=True):
                wild.setdefault(int(row), {})[j] = size
    given = as_names(options.missing)
    warnings = []
    for code, affected in list(codes.items())[:5]:
        value = _as_int_if_whole(code)
        text = f"{value} in {listed(affected)} lies far from the other values, and was kept. "
        text += "If it is a code for a missing value, pass "
        remedy = Option(missing=[*given, value] if given else value)
        warnings.append(Finding.of("missing code", affected, text, remedy))
    return (*warnings, *_influential_rows_warning(names, X, where, wild, given))


def _influential_rows_warning(
    names: Sequence[str],
    X: Floats,
    where: Callable[[int], str],
    wild: dict[int, dict[int, float]],
    given: Sequence[str],
) -> list[Finding]:
    """Warn of rows that hold half of a series' variance, or alone correlate two series."""
    n, rows = len(X), []
    for row, sizes in sorted(wild.items()):
        near = [size for k in range(-2, 3) for size in wild.get(row + k, {}).values()]
        first, second = [*sorted(near, reverse=True), 0.0][:2]
        if max(sizes.values()) ** 2 > n / 2 or first * second > 3 * np.sqrt(n):
            rows.append(row)
    if not rows:
        return []
    affected = [names[j] for j in sorted({j for row in rows for j in wild[row]})]
    values = [_as_int_if_whole(float(X[row, j])) for row in rows for j in wild[row]]
    places = ", ".join(map(where, rows[:3])) + f" and {len(rows) - 3} more" * (len(rows) > 3)
    remedy = Option(missing=[*given, *values]) if len(values) <= 6 else Option(spikes=True)
    text = f"wild values of {listed(affected)} on {places}, such as {values[0]:.6g}: so few rows "
    text += "can make or hide edges. If they are errors, pass "
    return [Finding.of("outlier", affected, text, remedy)]
