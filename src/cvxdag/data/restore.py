"""Undoing the transforms, to give forecasts in the original units."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from math import isnan, nan
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdag.core.arrays import Floats
from cvxdag.errors import InputError


@dataclass(frozen=True)
class Baseline:
    """What was subtracted from the series, and how it goes on after the last row.

    Attributes
    ----------
    levels, periods, shifts, spikes
        The options `levels`, `season`, `shifts` and `spikes`, with what was found filled in.
    lines : tuple of int
        The columns that were detrended in the same fit.
    level, slope : tuple of float
        For each series, the baseline at the last row without its cycles, and its rise in a step.
    frequencies, cosines, sines
        The cycles: K frequencies, and K rows of weights for the steps since the last row.
    drift : float
        The shortest of the slow swings that were removed, in steps, or 0. They end in `level`.
    """

    levels: bool = False
    periods: tuple[float, ...] = ()
    shifts: tuple[float, ...] = ()
    spikes: bool = False
    lines: tuple[int, ...] = ()
    level: tuple[float, ...] = ()
    slope: tuple[float, ...] = ()
    frequencies: tuple[float, ...] = ()
    cosines: tuple[tuple[float, ...], ...] = ()
    sines: tuple[tuple[float, ...], ...] = ()
    drift: float = 0

    def ahead(self, steps: int, N: int, first: int = 1) -> Floats:
        """Return the baseline (steps, N) of the rows from `first` steps after the last one."""
        if not self.level:
            return np.zeros((steps, N))
        time, shape = first + np.arange(steps)[:, None], (len(self.frequencies), N)
        angles = 2 * np.pi * time * np.array(self.frequencies)
        waves = np.cos(angles) @ np.reshape(self.cosines, shape)
        waves += np.sin(angles) @ np.reshape(self.sines, shape)
        return np.reshape(self.level, N) + time * np.reshape(self.slope, N) + waves

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Baseline":
        """Rebuild it from its fields as JSON."""
        plain: dict[str, Any] = {key: bool(saved[key]) for key in ("levels", "spikes")}
        for key in ("periods", "shifts", "level", "slope", "frequencies"):
            plain[key] = tuple(map(float, saved[key]))
        for key in ("cosines", "sines"):
            plain[key] = tuple(tuple(map(float, row)) for row in saved[key])
        return cls(
            lines=tuple(map(int, saved["lines"])), drift=float(saved.get("drift", 0)), **plain
        )


@dataclass(frozen=True)
class Restore:
    """Undoes detrending, differencing and logarithms, for values that continue the data.

    Attributes
    ----------
    trend : tuple of (column, level, slope)
        The line that was removed: its value at the last row, and its rise in one step.
    difference : tuple of (column, level)
        The last value before differencing; NaN if that cell was missing.
    log : tuple of int
        The columns whose logarithm was taken.
    baseline : Baseline or None
        Levels, cycles and shifts. If there is one, it holds the lines too.
    """

    trend: tuple[tuple[int, float, float], ...] = ()
    difference: tuple[tuple[int, float], ...] = ()
    log: tuple[int, ...] = ()
    baseline: Baseline | None = None

    def apply(self, values: ArrayLike) -> Floats:
        """Map (steps, N) values that follow the last row to the original units."""
        restored = np.array(values, dtype=np.float64)
        if restored.ndim != 2:
            raise InputError(f"Expected values of shape (steps, N), not {restored.shape}.")
        ahead = np.arange(1, len(restored) + 1)
        if self.baseline is not None:
            restored += self.baseline.ahead(*restored.shape)
        for column, level, slope in self.trend:
            restored[:, column] += level + slope * ahead
        for column, level in self.difference:
            restored[:, column] = level + np.cumsum(restored[:, column])
        for column in self.log:
            restored[:, column] = np.exp(restored[:, column])
        return restored

    def recall(self, values: Floats) -> Floats:
        """Map the last (n, N) rows to the original units. Shifts, drift and spikes stay out."""
        restored, first = np.array(values, dtype=np.float64), 1 - len(values)
        if self.baseline is not None:
            restored += self.baseline.ahead(len(values), values.shape[1], first)
        for column, level, slope in self.trend:
            restored[:, column] += level + slope * np.arange(first, 1)
        for column, level in self.difference:
            restored[::-1, column] = level - np.append(0, np.cumsum(restored[:0:-1, column]))
        for column in self.log:
            restored[:, column] = np.exp(restored[:, column])
        return restored

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON, with null for a missing level."""
        return {
            "trend": [list(line) for line in self.trend],
            "difference": [[j, None if isnan(level) else level] for j, level in self.difference],
            "log": list(self.log),
            **({} if self.baseline is None else {"baseline": asdict(self.baseline)}),
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Restore":
        """Rebuild what `to_dict` wrote."""
        try:
            return cls(
                tuple((int(j), float(level), float(slope)) for j, level, slope in saved["trend"]),
                tuple((int(j), nan if x is None else float(x)) for j, x in saved["difference"]),
                tuple(int(j) for j in saved["log"]),
                Baseline.from_dict(saved["baseline"]) if "baseline" in saved else None,
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The saved transforms are damaged: {error!r}.") from error
