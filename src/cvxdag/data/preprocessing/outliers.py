"""Values that are probably no measurements: codes for a missing value, and single wild rows."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from cvxdag.core.arrays import Floats, Ints, Mask
from cvxdag.core.findings import Finding, Option
from cvxdag.core.text import listed
from cvxdag.data.options import ReadOptions, as_names

_SAMPLE, _FEWEST_ROWS, _MOST_WILD = 256, 20, 5
# In standard deviations of the other values.
_WILD = 8.0


def _number(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _is_usual_code(value: float) -> bool:
    return bool(
        re.fullmatch(r"-99+(\.9+)?|999+(\.9+)?|-?(888+|777+|3276[78])", str(_number(value)))
    )


def _plain(X: Floats) -> Mask:
    """Mark cheaply the columns whose ends are near the bulk, and not crowded."""
    sample = np.sort(X[:: max(1, len(X) // _SAMPLE)].T)
    known, columns = np.count_nonzero(sample < np.inf, axis=1), np.arange(X.shape[1])
    low, high = sample[columns, known // 20], sample[columns, known - 1 - known // 20]
    least, most = np.fmin.reduce(X), np.fmax.reduce(X)
    plain = (least < low) & (high < most) & (known >= _FEWEST_ROWS)
    plain &= np.maximum(low - least, most - high) < 1.3 * (high - low)
    for j in np.flatnonzero(plain & (least < 0) & (low >= 0)):
        plain[j] = np.count_nonzero(X[:, j] == least[j]) <= 2
    return plain


def _code(column: Floats, sign: int) -> float | None:
    """Return the lowest (sign 1) or highest value, if it is a point far from all the others."""
    values = sign * column[np.isfinite(column)]
    if len(values) < 3:
        return None
    end = float(values.min())
    usual, repeats = _is_usual_code(sign * end), np.count_nonzero(values == end)
    if not usual and repeats < 3:
        return None
    rest = values[values > end]
    # Files may have a second code, which must not hide the first.
    rest = rest[rest > end / 2] if usual and end < 0 and (rest > end / 2).mean() > 0.9 else rest
    if not len(rest) or not (usual or len(np.unique(rest[:2000])) >= 10):
        return None
    low, high = np.quantile(rest, [0.05, 0.95])
    gap = rest.min() - end
    apart = low - end > 1.5 * (high - low) and 2 * gap > low - end
    # As -200 is among concentrations, however far those spread.
    negative = sign == 1 and end < 0 <= rest.min() and gap > 0.05 * (high - low) and end % 1 == 0
    return (
        sign * end + 0.0
        if apart or negative or (usual and end < 0 < sign and gap > -end / 2)
        else None
    )


def _wild(column: Floats, least: float) -> tuple[Ints, Floats]:
    """Return the few rows that lie far beyond all others, and how far in standard deviations."""
    rows = np.flatnonzero(np.isfinite(column))
    if len(rows) >= _FEWEST_ROWS and len(np.unique(column[rows[:2000]])) >= 10:
        distance = np.abs(column[rows] - np.median(column[rows]))
        top = np.argpartition(-distance, _MOST_WILD + 1)[: _MOST_WILD + 1]
        top = top[np.argsort(-distance[top])]
        for count in np.flatnonzero(distance[top[:-1]] > 2 * distance[top[1:]])[::-1] + 1:
            spread = np.sqrt(np.mean(np.delete(distance, top[:count]) ** 2))
            if distance[top[count - 1]] > least * spread > 0:
                return rows[top[:count]], distance[top[:count]] / spread
    return rows[:0], np.zeros(0)


@np.errstate(all="ignore")
def warn_of_outliers(
    names: Sequence[str], X: Floats, where: Callable[[int], str], options: ReadOptions
) -> tuple[Finding, ...]:
    """Warn of the values that alone can make or break edges. Nothing is changed."""
    if not X.size:
        return ()
    codes: dict[float, list[str]] = {}
    wild: dict[int, dict[int, float]] = {}
    # Exponential tails reach this far in about one table of a thousand.
    least = max(_WILD, float(np.log(1000 * X.size)))
    for j in np.flatnonzero(~_plain(X)).tolist():
        column = X[:, j]
        found = [code for sign in (1, -1) if (code := _code(column, sign)) is not None]
        for code in found:
            codes.setdefault(code, []).append(names[j])
        # After a logarithm, a value that is far out may be ordinary.
        if not found and not options.log and not options.spikes:
            for row, size in zip(*_wild(column, least), strict=True):
                wild.setdefault(int(row), {})[j] = size
    given = as_names(options.missing)
    warnings = []
    for code, affected in list(codes.items())[:5]:
        value = _number(code)
        warnings.append(
            Finding.of(
                "missing code",
                affected,
                f"{value} in {listed(affected)} lies far from the other values, and was kept. If "
                "it is a code for a missing value, pass ",
                Option(missing=[*given, value] if given else value),
            )
        )
    return (*warnings, *_outliers(names, X, where, wild, given))


def _outliers(
    names: Sequence[str],
    X: Floats,
    where: Callable[[int], str],
    wild: dict[int, dict[int, float]],
    given: Sequence[str],
) -> list[Finding]:
    """Warn of rows that swamp a series, or alone correlate two by three standard errors."""
    n, rows = len(X), []
    for row, sizes in sorted(wild.items()):
        near = [size for k in range(-2, 3) for size in wild.get(row + k, {}).values()]
        first, second = [*sorted(near, reverse=True), 0.0][:2]
        if max(sizes.values()) ** 2 > n / 2 or first * second > 3 * np.sqrt(n):
            rows.append(row)
    if not rows:
        return []
    affected = [names[j] for j in sorted({j for row in rows for j in wild[row]})]
    values = [_number(float(X[row, j])) for row in rows for j in wild[row]]
    places = ", ".join(map(where, rows[:3])) + f" and {len(rows) - 3} more" * (len(rows) > 3)
    remedy = Option(missing=[*given, *values]) if len(values) <= 6 else Option(spikes=True)
    return [
        Finding.of(
            "outlier",
            affected,
            f"wild values of {listed(affected)} on {places}, such as {values[0]:.6g}: so few rows "
            "can make or hide edges. If they are errors, pass ",
            remedy,
        )
    ]
