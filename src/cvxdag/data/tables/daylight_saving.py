"""Local times that repeat or skip an hour when the clocks change."""

import numpy as np
import pandas as pd

from cvxdag.core.arrays import Ints
from cvxdag.data.tables.clock import Stamps, intervals, is_dated

# One time zone for each widely used rule of daylight saving.
_ZONES = ["Europe/Berlin", "America/New_York", "Europe/London", "Europe/Athens", "Europe/Moscow"]
_ZONES += ["Australia/Sydney", "Pacific/Auckland", "America/Santiago", "America/Sao_Paulo"]
_ZONES += ["America/Mexico_City", "Asia/Jerusalem", "Africa/Cairo", "Asia/Tehran"]
_HOUR = 3600


def _to_utc(stamps: Stamps, summer: np.ndarray, zone: str) -> Stamps:
    local = pd.DatetimeIndex(stamps).tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    return local.tz_convert(None).to_numpy()


def remove_dst(stamps: Stamps, ids: Ints) -> Stamps | None:
    """Return the stamps on a clock that never changes, or None if they show no change.

    The evidence is a real zone's rule under which fewer intervals are irregular, and no time is
    repeated or impossible. The latest stamp keeps its value.
    """
    if not is_dated(stamps) or len(stamps) < 3:
        return None
    order = np.argsort(ids, kind="stable")
    within = np.diff(ids[order]) == 0
    moves = intervals(stamps[order])
    step = float(np.median(moves[within & (moves != 0)])) if moves[within].any() else 0.0
    if not 0 < abs(step) <= _HOUR:
        return None
    odd = np.flatnonzero(within & ((np.abs(np.abs(moves - step) - _HOUR) < 1) | (moves == 0)))
    if not len(odd):
        return None

    def count_faults(times: Stamps) -> tuple[int, int]:
        spans = intervals(times[np.lexsort((times, ids))])[within]
        return int((spans == 0).sum()), int((np.abs(spans / abs(step) - 1) >= 0.5).sum())

    # Of two equal stamps the earlier row is in summer time, unless the newest rows come first.
    twins = pd.DataFrame({"id": ids, "time": stamps})
    summer = ~twins.duplicated(keep="first" if step > 0 else "last").to_numpy()
    pairs = order[np.column_stack([odd, odd + 1]).ravel()]
    best, least = None, count_faults(stamps)[1]
    for zone in _ZONES:
        if not (intervals(_to_utc(stamps[pairs], summer[pairs], zone))[::2] != moves[odd]).any():
            continue
        times = _to_utc(stamps, summer, zone)
        if (
            not np.isnat(times).any()
            and (found := count_faults(times))[0] == 0
            and found[1] < least
        ):
            best, least = times, found[1]
    return None if best is None else best + (stamps - best)[best.argmax()]
