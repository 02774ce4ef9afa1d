"""Removing a baseline: levels, lines, cycles, shifts and slow drift, in one least-squares fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.memory import require_memory
from cvxdag.core.text import counted
from cvxdag.data.blocks import History
from cvxdag.data.options import ReadOptions, as_names
from cvxdag.data.preprocessing import patterns
from cvxdag.data.preprocessing.outliers import find_spikes
from cvxdag.data.restore import Baseline
from cvxdag.errors import InputError

_MOST_PERIODS = 3
# Recordings of this many cycles each get a cycle of their own, so their phases may differ.
_CYCLES_PER_RECORDING = 4
# The numbers of cosines that are tried for a drift, and the shortest period among them.
_SWINGS, _SHORTEST_SWING = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32), 60
_MOST_PERSISTENCE = 0.75


def is_requested(options: ReadOptions) -> bool:
    """Say whether the options ask for levels, cycles, shifts, drift or spikes to be removed."""
    asked = (options.levels, options.season, options.shifts, options.drift, options.spikes)
    return any(value is True or as_names(value) for value in asked)


def _as_numbers(option: str, value: object, least: int, example: str) -> list[float]:
    try:
        numbers = [float(text) for text in as_names(value)]
    except ValueError:
        numbers = [math.nan]
    if not all(least <= number < math.inf for number in numbers):
        raise InputError(
            f"{option} takes {example}, each {least} or more, or True to find them; not {value!r}."
        )
    return sorted({int(number) if number.is_integer() else number for number in numbers})


def given_baseline(history: History, options: ReadOptions, lines: Sequence[int]) -> Baseline:
    """Return the terms that the options state. Those that are to be found are left out."""
    periods = _as_numbers("season", options.season, 2, "the lengths of cycles in steps, such as 24")
    shifts = _as_numbers("shifts", options.shifts, 1, "the steps at which new levels begin")
    if periods and 2 * periods[-1] > (longest := history.time.max() + 1) * len(history.starts):
        raise InputError(
            f"season={periods[-1]} needs two whole cycles, and the longest recording has "
            f"{counted(int(longest), 'step')}. Give the length in steps, or use detrend=True."
        )
    if shifts and shifts[-1] > history.step[-1]:
        raise InputError(
            f"shifts={shifts[-1]} is past the last step, {history.step[-1]:.0f}. They count from 0."
        )
    drift = _as_numbers("drift", options.drift, 10, "a length in steps, such as 200")
    levels, spikes = bool(options.levels), bool(options.spikes)
    return Baseline(
        levels, tuple(periods), tuple(shifts), spikes, tuple(lines), drift=min(drift, default=0)
    )


def remove_baseline(
    history: History, options: ReadOptions, lines: Sequence[int]
) -> tuple[History, Baseline, list[str]]:
    """Return the rows less their baseline, how that baseline goes on, and notes.

    `lines` lists the columns that also lose a straight line in each recording.
    """
    plan, notes = given_baseline(history, options, lines), []
    if options.spikes:
        wild = find_spikes(history)
        history = history.with_values(np.where(wild, np.nan, history.values))
        notes.append(f"Treated {counted(int(wild.sum()), 'wild value')} as missing.")
    find_cycles, find_shifts = options.season is True, options.shifts is True
    plan, _ = detect_cycles_and_shifts(history, plan, find_cycles, find_shifts)
    if options.drift is True:
        plan = detect_drift(history, plan, find_shifts)
    values, plan = subtract_baseline(history, plan)
    if plan.levels:
        notes.append(f"Gave each of {counted(len(history.starts), 'recording')} its own level.")
    if plan.periods:
        shared = len(history.starts) > 1 and not _is_fitted_per_recording(history, plan)
        notes.append(
            f"Removed cycles of {', '.join(map(str, plan.periods))} steps"
            f"{', taking all recordings to start at the same point of them' * shared}."
        )
    elif find_cycles:
        notes.append("Found no cycle to remove.")
    if plan.shifts:
        notes.append(f"Removed shifts in level at the steps {', '.join(map(str, plan.shifts))}.")
    elif find_shifts:
        notes.append("Found no shift in level to remove.")
    if plan.drift:
        notes.append(f"Removed swings that take {plan.drift:g} steps or more.")
    elif options.drift is True:
        notes.append("Found no slow drift to remove.")
    return history.with_values(values), plan, notes


def residual_components(history: History, plan: Baseline) -> History:
    """Return the principal components and series to be tested, after subtracting a baseline."""
    left = history.with_values(subtract_baseline(history, plan)[0])
    return patterns.principal_components(left, components=3, series=60)


def detect_cycles_and_shifts(
    history: History, plan: Baseline, cycles: bool, shifts: bool
) -> tuple[Baseline, list[patterns.Cycle]]:
    """Detect cycles, shifts or both. Return the baseline with them added, and the cycles."""
    found: list[patterns.Cycle] = []
    given = plan.shifts
    if cycles and shifts:
        # A shift can look like a slow cycle, and a cycle can hide a shift. So shifts are searched
        # for both before and after the cycles.
        plan = replace(plan, shifts=tuple(patterns.shift_steps(residual_components(history, plan))))
    while cycles and len(found) < _MOST_PERIODS:
        cycle = patterns.strongest_cycle(residual_components(history, plan))
        if cycle is None or cycle.period in plan.periods:
            break
        found.append(cycle)
        plan = replace(plan, periods=(*plan.periods, cycle.period))
    if shifts and (found or not cycles):
        left = residual_components(history, replace(plan, shifts=given))
        plan = replace(plan, shifts=tuple(patterns.shift_steps(left)))
    return plan, found


def detect_drift(history: History, plan: Baseline, replace_shifts: bool) -> Baseline:
    """Add the slow swings that the series share, if autoregressions of their components gain.

    Shifts that were found may be steps of one bend. With `replace_shifts` they compete with it.
    """
    smooth = replace(plan, shifts=(), lines=())
    left = history.with_values(subtract_baseline(history, smooth)[0])
    shared = patterns.principal_components(left, components=3)
    (n, K), span = shared.values.shape, history.time.max() + 1
    lines = tuple(range(K)) if plan.lines else ()
    fits = len(history.starts) if _is_fitted_per_recording(history, replace(plan, drift=1)) else 1

    def without(shifts: tuple[float, ...], drift: float) -> Floats:
        own = Baseline(plan.levels, (), shifts, lines=lines, drift=drift)
        return subtract_baseline(shared, own)[0]

    @cache
    def deviances(shifts: tuple[float, ...], drift: float) -> Floats:
        return patterns.autoregressive_deviances(without(shifts, drift), history.steps)

    def criterion(one: Baseline, price: float) -> float:
        charge = price * fits * _count_swings(span, one.drift)
        # A component that does not drift does not pay for the cosines.
        best = np.minimum(deviances(one.shifts, one.drift) + charge, deviances(one.shifts, 0))
        return float(best.sum() + 2 * np.log(n) * len(one.shifts))

    # Removing k cosines adds -k/n to each autocorrelation. Up to √n, that is within its error.
    counts = [k for k in _SWINGS if k <= np.sqrt(span) and 2 * span >= _SHORTEST_SWING * k]
    candidates = [
        replace(plan, shifts=shifts, drift=int(2 * span // k))
        for shifts in dict.fromkeys([plan.shifts, () if replace_shifts else plan.shifts])
        for k in counts
    ]
    # A cosine gains about 5 from a random walk, which is no drift, so the BIC's price is doubled.
    if min([plan, *candidates], key=lambda one: criterion(one, 2 * np.log(n))) is plan:
        return plan
    # A remnant of the drift makes edges, and a spare cosine does not. So the AIC sets their number.
    best = min(candidates, key=lambda one: criterion(one, 2.0))
    x = without(best.shifts, best.drift)[:, 0]
    # The leading component of several random walks is close to a cosine too, but its rest wanders.
    return best if x[1:] @ x[:-1] < _MOST_PERSISTENCE * (x @ x) else plan


def _count_swings(span: float, drift: float) -> int:
    """Count the cosines of k half cycles in `span` steps whose period is `drift` or more."""
    return int(2 * span // drift) if drift else 0


def _is_fitted_per_recording(history: History, plan: Baseline) -> bool:
    shortest = np.diff(history.starts, append=len(history.values)).min()
    needed = max(_CYCLES_PER_RECORDING * max(plan.periods, default=0), 60)
    return bool((plan.periods or plan.drift) and shortest >= needed)


def _frequencies(periods: Sequence[float], rows: int) -> Floats:
    """Return the harmonics to fit: all of them, which gives seasonal means, if the rows suffice."""
    most = min(max(rows // 40, 6), max(rows // 8, 1), 100)
    found = [k / period for period in periods for k in range(1, min(int(period / 2), most) + 1)]
    return np.unique(np.round(found, 14))


def subtract_baseline(history: History, plan: Baseline) -> tuple[Floats, Baseline]:
    """Return the values less the fitted baseline, and the plan with the fit at the last row."""
    if not (plan.levels or plan.periods or plan.shifts or plan.lines or plan.drift):
        return history.values, plan
    parts = [slice(0, len(history.values))]
    if _is_fitted_per_recording(history, plan):
        ends = [*history.starts[1:], len(history.values)]
        parts = [slice(start, end) for start, end in zip(history.starts, ends, strict=True)]
    fits = [_fit_baseline(history, part, plan) for part in parts]
    values = np.vstack([values for values, _ in fits])
    if len(parts) > 1 and not plan.levels:
        # Fitting each recording alone removed its level. Without `levels`, add that back.
        levels = history.means(history.values)
        levels[:, list(plan.lines)] = 0.0
        values += levels[history.recording]
        return values, replace(fits[-1][1], level=tuple((fits[-1][1].level - levels[-1]).tolist()))
    return values, fits[-1][1]


def _fit_baseline(history: History, part: slice, plan: Baseline) -> tuple[Floats, Baseline]:
    """Fit the rows of `part`. Levels and lines may be many, so they are projected out first."""
    X, time, own = history.values[part], history.time[part], history.recording[part]
    (n, N), frequencies = X.shape, _frequencies(plan.periods, len(X))
    halves = np.arange(1, _count_swings(span := time.max() + 1, plan.drift) + 1)
    width = 2 * len(frequencies) + len(plan.shifts) + len(halves)
    require_memory(40 * n * width, "Fitting the cycles and shifts", "Use fewer rows.")
    angles = 2 * np.pi * ((time[:, None] * frequencies) % 1)
    swings = np.cos(np.pi * (time[:, None] + 0.5) * halves / span)
    slow = np.hstack([history.step[part, None] >= np.array(plan.shifts), swings])
    regressors = np.hstack([np.cos(angles), np.sin(angles), slow])
    left, weights = np.full((n, N), np.nan), np.zeros((width, N))
    level, slope = np.zeros((2, N))
    alike: dict[tuple[bool, bytes], list[int]] = {}
    for j in range(N):
        alike.setdefault((j in plan.lines, np.isnan(X[:, j]).tobytes()), []).append(j)
    for (line, _), columns in alike.items():
        if not len(rows := np.flatnonzero(~np.isnan(X[:, columns[0]]))):
            continue
        group = own[rows] if plan.levels or line else np.zeros(len(rows), dtype=np.int64)
        table = np.hstack([regressors[rows], X[rows[:, None], columns]])
        centred, last, rise = _remove_group_trends(table, group, time[rows] - time[-1], line)
        R, Y = centred[:, :width], centred[:, width:]
        # A tiny ridge term copes with regressors that are collinear or zero. All have size 1.
        b = np.linalg.solve(R.T @ R + 1e-11 * n * np.eye(width), R.T @ Y)
        left[rows[:, None], columns], weights[:, columns] = Y - R @ b, b
        level[columns] = last[width:] - last[:width] @ b
        slope[columns] = rise[width:] - rise[:width] @ b
    K = len(frequencies)
    level += slow[-1] @ weights[2 * K :]
    waves = (weights[:K] - 1j * weights[K : 2 * K]) * np.exp(1j * angles[-1])[:, None]
    return left, replace(
        plan,
        level=tuple(level.tolist()),
        slope=tuple(slope.tolist()),
        frequencies=tuple(frequencies.tolist()),
        cosines=tuple(map(tuple, waves.real.tolist())),
        sines=tuple(map(tuple, (-waves.imag).tolist())),
    )


def _remove_group_trends(
    table: Floats, group: np.ndarray, time: Floats, line: bool
) -> tuple[Floats, Floats, Floats]:
    """Remove each group's mean or line. Also return the last one's value at 0, and its slope."""
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    sizes = np.diff(starts, append=len(group))
    means = np.add.reduceat(table, starts) / sizes[:, None]
    table = table - np.repeat(means, sizes, axis=0)
    if not line:
        return table, means[-1], np.zeros(table.shape[1])
    middles = np.add.reduceat(time, starts) / sizes
    offset = (time - np.repeat(middles, sizes))[:, None]
    spread = np.maximum(np.add.reduceat(offset**2, starts), 1e-300)
    slopes = np.add.reduceat(offset * table, starts) / spread
    table -= offset * np.repeat(slopes, sizes, axis=0)
    return table, means[-1] - slopes[-1] * middles[-1], slopes[-1]
