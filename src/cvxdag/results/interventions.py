"""Forecasts in which some series are set from outside.

The model is linear, so such a forecast is the free one plus a deviation. At a step where a series
is set, its deviation is the distance to the value asked for; elsewhere it follows the graph.
Trends, cycles and hidden causes are the same in both forecasts, so they drop out of the deviation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxdag.core.arrays import Floats
from cvxdag.core.lazy import pd
from cvxdag.core.text import counted
from cvxdag.data.dataset import positions
from cvxdag.data.metadata import Metadata
from cvxdag.data.options import as_names
from cvxdag.data.restore import Restore
from cvxdag.errors import InputError
from cvxdag.graph.process import Process


def set_values(do: Any, steps: int, metadata: Metadata) -> Floats:
    """Return what `do` asks for, as (steps, N) in the original units, with NaN where it is free."""
    wanted = np.full((steps, len(metadata.names)), np.nan)
    if do is None:
        return wanted
    if not isinstance(do, Mapping | pd.DataFrame):
        raise TypeError(f"do must map names to values, as in {{'x': 1.5}}, not {do!r:.60}")
    for key, given in do.items():
        (j,) = positions(as_names([key]), metadata.names, "do")
        name = metadata.names[j]
        try:
            values = np.ma.filled(np.ma.asarray(given).astype(np.float64), np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"do needs numbers for {name!r}, or NaN for a free step.") from error
        if values.shape not in ((), (steps,)):
            found = counted(len(values), "value") if values.ndim == 1 else "a table"
            raise InputError(
                f"do has {found} for {name!r}, and the forecast has {counted(steps, 'step')}. Give "
                "one number for all steps, or one for each, with NaN where the series is free."
            )
        if np.isinf(values).any():
            raise InputError(f"do has an infinite value for {name!r}. NaN leaves a step free.")
        if j in metadata.restore.log and (values <= 0).any():
            raise InputError(f"The fit took the logarithm of {name!r}: set it to positive values.")
        wanted[:, j] = values
    return wanted


@dataclass(frozen=True, eq=False)
class Outlook:
    """A free forecast (steps, N) in the units of the fit, and how to restore and to date it."""

    free: Floats
    restore: Restore
    index: "pd.Index"

    def futures(self, process: Process, wanted: Floats, shocks: Floats | None = None) -> Floats:
        """Return paths (n, steps, N) in the original units, which pass through `wanted`.

        `process` has the graph's own effects, and `shocks` (steps, n, N) is the noise to come.
        """
        logged, summed = list(self.restore.log), [j for j, _ in self.restore.difference]
        paths = replace(self.restore, log=()).apply(self.free)[None]
        if shocks is not None or not np.isnan(wanted).all():
            targets = wanted.copy()
            targets[:, logged] = np.log(wanted[:, logged])
            shocks = np.zeros_like(self.free)[:, None] if shocks is None else shocks
            paths = paths + process.response_to(shocks, targets - paths[0], summed).swapaxes(0, 1)
        paths[..., logged] = np.exp(paths[..., logged])
        return np.where(np.isnan(wanted), paths, wanted)
