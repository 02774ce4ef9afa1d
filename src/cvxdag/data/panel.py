"""The windows of a design, recording by recording."""

from dataclasses import dataclass, replace

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.findings import Option, refusal
from cvxdag.core.memory import require_memory
from cvxdag.core.text import listed

# A recording needs this many windows for weights of its own, and this many for each of its causes.
MIN_WINDOWS, _WINDOWS_PER_CAUSE = 15, 3
# Below this many windows in a recording, removing its level biases lagged weights by over 0.02.
SHORT = 60


def centre_within(windows: Floats, sizes: Ints) -> Floats:
    """Subtract each recording's means from its windows (T, D), in place, and return them (K, D)."""
    means = np.add.reduceat(windows, np.cumsum(sizes) - sizes) / sizes[:, None]
    windows -= np.repeat(means, sizes, axis=0)
    return means


@dataclass(frozen=True, eq=False)
class Panel:
    """K recordings of the same series, each summed up by itself.

    Attributes
    ----------
    names : tuple of str
    rows : (K,) array
        Their numbers of complete windows.
    means, grams : (K, D) and (K, D, D) arrays
        What was subtracted from each one's windows, and the second moments of what is left.
    tails : (K, P, N) array
        As `Design.tail`, for each.
    """

    names: tuple[str, ...]
    rows: Ints
    means: Floats
    grams: Floats
    tails: Floats

    @classmethod
    def of(
        cls, windows: Floats, rows: Ints, tails: Floats, names: tuple[str, ...], *, centred: bool
    ) -> "Panel":
        """Sum up the windows (T, D), which are centred in place if that is asked for."""
        K, D = len(rows), windows.shape[1]
        if K < 2:
            raise refusal(
                *(Option(by_recording=True), " needs several recordings, and the data are one. "),
                *(
                    "Pass a list of them, or name the column that tells them apart with ",
                    Option(recording=...),
                    ".",
                ),
            )
        if len(short := np.flatnonzero(rows < MIN_WINDOWS)):
            raise refusal(
                f"Too short for weights of their own: {len(short):,} of the {K:,} recordings ",
                f"({listed([names[k] for k in short], 4)}). Each needs {MIN_WINDOWS} complete ",
                f"windows, and the shortest has {rows.min()}. ",
                "Leave those out, or fit" if len(short) < K - 1 else "Fit",
                *(" one set of weights to all, with ", Option(levels=True)),
                *(" in place of ", Option(by_recording=True), "."),
            )
        require_memory(
            8 * K * D * D, f"The moments of {K:,} recordings", "Use fewer series or lags."
        )
        means = centre_within(windows, rows) if centred else np.zeros((K, D))
        grams = np.array(
            [part.T @ part / len(part) for part in np.split(windows, np.cumsum(rows)[:-1])]
        )
        return cls(names, rows, means, (grams + grams.swapaxes(1, 2)) / 2, tails)

    @property
    def most_causes(self) -> int:
        """The most edges into one series. With more, the shortest recording could fit exactly."""
        return int(self.rows.min()) // _WINDOWS_PER_CAUSE

    def refuse_constants(self, series: tuple[str, ...]) -> None:
        """Refuse a series that is constant in a recording, where its likelihood has no limit."""
        variances = np.diagonal(self.grams, axis1=1, axis2=2)
        size = self.means**2 + variances.mean(axis=0)
        flat = (variances <= 1e-26 * size).reshape(len(size), -1, len(series)).any(axis=1)
        if flat.any():
            names = [series[j] for j in np.flatnonzero(flat.any(axis=0))]
            where = [self.names[k] for k in np.flatnonzero(flat.any(axis=1))]
            raise refusal(
                f"Constant within a recording: {listed(names)}, in {listed(where, 4)}. ",
                *("Leave those recordings out, or the series with ", Option(exclude=names), "."),
            )

    def truncated(self, lags: int) -> "Panel":
        """Return the panel with fewer lags, on the same windows."""
        _, P, N = self.tails.shape
        D = N * (lags + 1)
        grams = np.ascontiguousarray(self.grams[:, :D, :D])
        return replace(self, means=self.means[:, :D], grams=grams, tails=self.tails[:, P - lags :])
