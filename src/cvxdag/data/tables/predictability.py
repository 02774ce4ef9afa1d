"""Comparing readings of a table by how well each series is predicted from its past.

Each comparison is a log-likelihood ratio between Gaussian autoregressions of the series' ranks.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from cvxdag.core.arrays import Floats, Mask
from cvxdag.data.tables.columns import TableSchema

# Odds of 100 to 1, which is decisive on Jeffreys' scale.
DECISIVE = np.log(100)
_MOST_SERIES, _MOST_ROWS = 12, 20_000


def scores(table: TableSchema, taken: Collection[int]) -> Floats:
    """Return the standardised ranks (n, N) of some columns that move from row to row."""
    moving = {}
    for j in reversed(range(len(table.names))):
        if j not in taken and j not in table.excluded and table.is_numeric(j):
            values = table.numbers(j)[:_MOST_ROWS]
            known = values[np.isfinite(values)]
            rises, falls = (known[1:] > known[:-1]).sum(), (known[1:] < known[:-1]).sum()
            # Counters and the traits of recordings are predictable under any reading.
            counter = 3 * min(rises, falls) <= rises + falls and (known % 1 == 0).all()
            if 5 * (rises + falls) > 2 * len(known) and not counter:
                moving[j] = values
        if len(moving) == _MOST_SERIES:
            break
    ranks = pd.DataFrame(moving, index=range(min(len(table.cells), _MOST_ROWS))).rank()
    return ((ranks - ranks.mean()) / ranks.std()).to_numpy(float)


def _correlation(now: Floats, past: Floats) -> Floats:
    squares = np.nansum((now - past) ** 2, axis=0)
    return np.clip(1 - squares / np.maximum(1, 2 * np.isfinite(now - past).sum(axis=0)), 0, 0.99)


def gain(now: Floats, past: Floats) -> float:
    """Return the log-likelihood that is gained by predicting each row of `now` from `past`."""
    pairs = np.isfinite(now - past).sum(axis=0)
    return float(-pairs @ np.log1p(-(_correlation(now, past) ** 2)) / 2)


def continuity(series: Floats, borders: Mask, among: Mask | None = None) -> float:
    """Weigh the evidence that the series run on across some borders, against starting afresh.

    `borders` marks some of the (n - 1,) pairs of neighbouring rows, which are compared with the
    other pairs `among` those marked.
    """
    now, past, borders = series[1:], series[:-1], borders[: len(series) - 1]
    inside = ~borders if among is None else ~borders & among[: len(borders)]
    rho = _correlation(now[inside], past[inside])
    now, past, variance = now[borders], past[borders], 1 - rho**2
    return float(np.nansum(now**2 - (now - rho * past) ** 2 / variance - np.log(variance)) / 2)


def tells_series_apart(series: Floats, codes: np.ndarray) -> bool:
    """Say whether the last row with the same code predicts far better than the row above.

    That is true of firms or people. It is false of hours, which also resemble their neighbours.
    """
    own = pd.DataFrame(series).groupby(codes[: len(series)]).shift().to_numpy(float)
    return gain(series, own) > 2 * gain(series[1:], series[:-1]) + DECISIVE
