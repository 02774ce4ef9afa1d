"""What a graph's equations imply: forecasts, residuals, impulse responses and total effects.

With rows as time steps, ``x_t (I − W) = intercept + Σ_p x_{t−p} A_p + noise``.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import shortest_path

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.caching import cached_property
from cvxdag.core.checks import checked_count
from cvxdag.core.dag import topological_order
from cvxdag.core.lazy import pd
from cvxdag.core.memory import require_memory
from cvxdag.data.dataset import positions
from cvxdag.data.options import as_names
from cvxdag.graph.stability import spectral_radius
from cvxdag.graph.writers import pair_table

Shock = Literal["unit", "std"]
Causes = str | Iterable[str] | None


def cause_positions(names: Sequence[str], causes: Causes, option: str = "causes") -> list[int]:
    """Find the named series, or all of them."""
    if causes is None:
        return list(range(len(names)))
    return positions(as_names(causes), names, option)


def sparse_if_faster(matrix: Floats) -> Floats | sparse.csc_array:
    """Return a matrix in the form that multiplies faster."""
    large = matrix.size > 10_000 and np.count_nonzero(matrix) < 0.02 * matrix.size
    return sparse.csc_array(matrix) if large else matrix


@dataclass(frozen=True, eq=False, repr=False)
class Process:
    """A graph's equations, for series that are `scale` (N,) times the graph's own."""

    names: tuple[str, ...]
    W: Floats
    A: Floats
    intercept: Floats
    noise: Floats
    scale: Floats

    @cached_property
    def spectral_radius(self) -> float:
        """The spectral radius of the reduced form's companion matrix."""
        return spectral_radius(self.W, self.A, self.noise)

    @cached_property
    def _lagged(self) -> list[Floats | sparse.csc_array]:
        return [sparse_if_faster(matrix) for matrix in self.A]

    @cached_property
    def _order(self) -> Ints:
        return topological_order(self.W)

    @cached_property
    def _triangle(self) -> Floats:
        return -self.W[np.ix_(self._order, self._order)]

    @cached_property
    def _instantaneous(self) -> Floats | sparse.csc_array:
        return sparse_if_faster(self.W)

    def _solve_instantaneous(self, pushes: Floats) -> Floats:
        """Return ``pushes (I − W)⁻¹`` for pushes (n, N). Where no path leads, it is exactly 0."""
        ordered, reached = pushes[:, self._order].T, np.empty_like(pushes)
        reached[:, self._order] = solve_triangular(
            self._triangle, ordered, trans="T", unit_diagonal=True, check_finite=False
        ).T
        return reached

    def _add_past(self, path: Floats, t: int) -> None:
        for lag, matrix in enumerate(self._lagged[:t], 1):
            path[t] += path[t - lag] @ matrix

    def _require_finite(self, values: Floats, step: int) -> None:
        if not np.isfinite(values).all():
            raise ValueError(
                f"the values overflow at step {step}: the process is unstable "
                f"(spectral radius {self.spectral_radius:.4g}), so ask for fewer steps"
            )

    @np.errstate(over="ignore", invalid="ignore")
    def _iterate(self, path: Floats, start: int) -> None:
        """Replace the inputs in `path` (steps, n, N), from `start` on, by the series' values."""
        for t in range(start, len(path)):
            self._add_past(path, t)
            path[t] = self._solve_instantaneous(path[t])
            self._require_finite(path[t], t - start + 1)

    def forecast(self, tail: Floats, steps: int) -> Floats:
        """Return the expected rows (steps, N) that follow `tail` (P, N), oldest first."""
        require_memory(24 * steps * len(self.W), f"A forecast of {steps:,} steps", "Ask for fewer.")
        path = np.empty((len(self.A) + steps, 1, len(self.W)))
        path[: len(self.A), 0] = tail / self.scale
        path[len(self.A) :] = self.intercept
        self._iterate(path, len(self.A))
        return path[len(self.A) :, 0] * self.scale

    @np.errstate(over="ignore", invalid="ignore")
    def response_to(self, shocks: Floats, held: Floats, summed: list[int]) -> Floats:
        """Return what the shocks (steps, n, N) add to the series, which start at zero.

        The series in `summed` are differences, and their running totals are returned. Where `held`
        (steps, N) is not NaN, the series' equation is dropped and that value is returned.
        """
        path, totals = shocks / self.scale, np.zeros(shocks.shape[1:])
        cut, dropped = self, np.zeros(len(self.W), dtype=bool)
        for t, values in enumerate(held / self.scale):
            if (dropped == np.isnan(values)).any():
                dropped = ~np.isnan(values)
                cut = replace(self, W=self.W * ~dropped)
            self._add_past(path, t)
            path[t] = cut._solve_instantaneous(np.where(dropped, values - totals, path[t]))
            self._require_finite(path[t], t + 1)
            totals[:, summed] += path[t][:, summed]
        path[..., summed] = np.cumsum(path[..., summed], axis=0)
        return path * self.scale

    def residuals(self, segment: Floats) -> Floats:
        """Return the noise (n − P, N) that consecutive rows (n, N) imply, for n > P."""
        x, P = segment / self.scale, len(self.A)
        noise = x[P:] - x[P:] @ self._instantaneous - self.intercept
        for lag, matrix in enumerate(self._lagged, 1):
            noise -= x[P - lag : -lag] @ matrix
        return noise * self.scale

    def impulse_responses(self, steps: int, shock: Shock, causes: Causes) -> Floats:
        """Return the responses (steps + 1, causes, N). See `Graph.impulse_responses`."""
        steps = checked_count("steps", steps, 0)
        if shock not in ("unit", "std"):
            raise ValueError(f"shock must be 'unit' or 'std', not {shock!r}")
        chosen = cause_positions(self.names, causes)
        require_memory(
            8 * (steps + 4) * len(chosen) * len(self.W),
            f"Following {len(chosen):,} shocks for {steps:,} steps",
            "Ask for fewer steps, or name some series with causes=.",
        )
        sizes = self.noise if shock == "std" else 1 / self.scale
        path = np.zeros((steps + 1, len(chosen), len(self.W)))
        path[0, np.arange(len(chosen)), chosen] = sizes[chosen]
        path[0] = self._solve_instantaneous(path[0])
        self._iterate(path, 1)
        path *= self.scale
        return path

    def total_effects(self) -> "TotalEffects":
        """Sum the effects over all paths."""
        identity = np.eye(len(self.W))
        instantaneous = self._in_series_units(self._solve_instantaneous(identity) - identity)
        return TotalEffects(self.names, instantaneous, self)

    def long_run(self) -> Floats:
        """Return ``(I − W − Σ A_p)⁻¹ − I`` (N, N), for a stable process."""
        identity = np.eye(len(self.W))
        # Each series is put in units of its noise, because mixed scales mislead the pivoting.
        units = np.where(self.noise > 0, self.noise, 1.0)
        ratios = units[:, None] / units
        direct = (self.W + self.A.sum(axis=0)) * ratios
        totals = np.linalg.solve(identity - direct, direct)
        # The solve leaves rounding errors where no path leads, so those entries are set to zero.
        reachable = np.isfinite(shortest_path(sparse.csr_array(direct != 0), unweighted=True))
        return self._in_series_units(np.where(reachable, totals, 0.0) / ratios)

    def _in_series_units(self, effects: Floats) -> Floats:
        """Convert [cause, effect] weights (N, N) from the graph's units to the series'."""
        return effects * self.scale / self.scale[:, None]


@dataclass(frozen=True, eq=False)
class TotalEffects:
    """The effects of a push of one unit to a series, summed over every path.

    The push itself is not counted, so the diagonal holds feedback alone.

    Attributes
    ----------
    names : tuple of str
    instantaneous : (N, N) array
        ``(I − W)⁻¹ − I``, the change within the same step, as [cause, effect].
    """

    names: tuple[str, ...]
    instantaneous: Floats
    _process: Process = field(repr=False)

    @property
    def stable(self) -> bool:
        """Whether a shock dies away, so that `long_run` exists."""
        # A unit root comes out of the eigenvalue routines a rounding error away from 1.
        return self._process.spectral_radius < 1 - 1e-9

    @cached_property
    def long_run(self) -> Floats:
        """``(I − W − Σ A_p)⁻¹ − I`` (N, N): where the series settle if the push is kept up.

        Raises
        ------
        ValueError
            If the process is not `stable`.
        """
        if not self.stable:
            raise ValueError(
                "there are no long-run effects: the process is unstable (spectral radius "
                f"{self._process.spectral_radius:.4g}), so a shock never dies away. "
                "Difference or detrend the series, or use impulse_responses(steps)"
            )
        return self._process.long_run()

    def table(self) -> "pd.DataFrame":
        """Return cause, effect, instantaneous and, if `stable`, long_run, for each linked pair."""
        kinds = {"instantaneous": self.instantaneous}
        if self.stable:
            kinds["long_run"] = self.long_run
        causes, effects = np.nonzero(np.any(list(kinds.values()), axis=0))
        totals = {kind: matrix[causes, effects] for kind, matrix in kinds.items()}
        return pair_table(self.names, causes, effects, **totals)
