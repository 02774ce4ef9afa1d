"""From transformed units back to the original ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isnan, nan
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdag.core.arrays import Floats
from cvxdag.errors import InputError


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
    """

    trend: tuple[tuple[int, float, float], ...] = ()
    difference: tuple[tuple[int, float], ...] = ()
    log: tuple[int, ...] = ()

    def apply(self, values: ArrayLike) -> Floats:
        """Map (steps, N) values that follow the last row to the original units."""
        restored = np.array(values, dtype=np.float64)
        if restored.ndim != 2:
            raise InputError(f"Expected values of shape (steps, N), not {restored.shape}.")
        ahead = np.arange(1, len(restored) + 1)
        for column, level, slope in self.trend:
            restored[:, column] += level + slope * ahead
        for column, level in self.difference:
            restored[:, column] = level + np.cumsum(restored[:, column])
        for column in self.log:
            restored[:, column] = np.exp(restored[:, column])
        return restored

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON, with null for a missing level."""
        return {
            "trend": [list(line) for line in self.trend],
            "difference": [[j, None if isnan(level) else level] for j, level in self.difference],
            "log": list(self.log),
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Restore":
        """Rebuild what `to_dict` wrote."""
        try:
            return cls(
                tuple((int(j), float(level), float(slope)) for j, level, slope in saved["trend"]),
                tuple((int(j), nan if x is None else float(x)) for j, x in saved["difference"]),
                tuple(int(j) for j in saved["log"]),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The saved transforms are damaged: {error!r}.") from error
