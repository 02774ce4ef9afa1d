"""A fitted graph: weights, their standard errors, and the table of edges."""

from dataclasses import dataclass, field

import numpy as np

from cvxdag.core.arrays import Floats, Mask
from cvxdag.core.atomic import PathLike
from cvxdag.core.caching import cached_property
from cvxdag.core.dag import by_lag, topological_order
from cvxdag.core.lazy import nx, pd
from cvxdag.graph import writers
from cvxdag.graph.process import Causes, Process, Shock, TotalEffects
from cvxdag.graph.recordings import RecordingFits


@dataclass(frozen=True, eq=False, kw_only=True)
class Graph:
    """The model ``x_t = intercept + Wᵀ x_t + Σ_p A_pᵀ x_{t−p} + noise``.

    With ``standardize=True``, x is each series divided by its standard deviation.

    Attributes
    ----------
    names : tuple of str
    W, A : (N, N) and (P, N, N) arrays
        The weights, as [cause, effect]. W is exactly acyclic.
    W_error, A_error : arrays of the same shapes
        Standard errors, which take the choice of edges as given. They are NaN for a weight that
        the score does not determine.
    intercept, noise : (N,) arrays
        Each series' constant, and the standard deviation of its residual.
    undecided : (N, N) mask or None
        Under a likelihood, the edges of W whose direction the data cannot decide.
    rule : str
        How the edges were chosen.
    """

    names: tuple[str, ...]
    W: Floats = field(repr=False)
    A: Floats = field(repr=False)
    W_error: Floats = field(repr=False)
    A_error: Floats = field(repr=False)
    intercept: Floats = field(repr=False)
    noise: Floats = field(repr=False)
    undecided: Mask | None = field(repr=False)
    rule: str
    # Each series' effective number of rows (N,), if the score weighs them.
    _rows: Floats | None = field(default=None, repr=False)
    _recordings: RecordingFits | None = field(default=None, repr=False)

    @property
    def order(self) -> tuple[str, ...]:
        """The names, with every instantaneous cause before its effects."""
        return tuple(self.names[node] for node in topological_order(self.W))

    @cached_property
    def spectral_radius(self) -> float:
        """The spectral radius of the reduced form's companion matrix. Below 1, shocks die away."""
        return self._process().spectral_radius

    def _by_lag(self) -> Floats:
        """Return W and A together, as [lag, cause, effect]."""
        return np.concatenate([self.W[None], self.A])

    def _freedom(self, windows: int, intercept: bool) -> Floats:
        """Return each residual's degrees of freedom (N,), in a fit to that many `windows`."""
        rows = float(windows) if self._rows is None else self._rows
        return np.maximum(rows - intercept - np.count_nonzero(self._by_lag(), axis=(0, 1)), 1.0)

    def _process(self, scale: Floats | None = None) -> Process:
        scale = np.ones(len(self.W)) if scale is None else scale
        return Process(self.names, self.W, self.A, self.intercept, self.noise, scale)

    def _tables(self) -> writers.Tables:
        columns = zip(self.names, self.intercept.tolist(), self.noise.tolist(), strict=True)
        nodes = [{"name": name, "intercept": level, "noise": size} for name, level, size in columns]
        return writers.Tables(nodes, self.edges(), len(self.A), self.rule)

    def edges(self) -> "pd.DataFrame":
        """Return a row for each edge, by lag and then by strength of evidence.

        The columns are cause, effect, lag, weight, std_error and t, and under a likelihood
        also undecided. If each recording has its own weights, spread is their standard deviation.
        """
        weights, errors = self._by_lag(), np.concatenate([self.W_error[None], self.A_error])
        lags, causes, effects = entries = np.nonzero(weights)
        weights, errors = weights[entries], errors[entries]
        with np.errstate(divide="ignore"):
            t = weights / errors
        columns = {"lag": lags, "weight": weights, "std_error": errors, "t": t}
        if fits := self._recordings:
            columns["spread"] = by_lag(fits.as_matrix(fits.spread))[entries]
        table = writers.pair_table(self.names, causes, effects, **columns)
        if self.undecided is not None:
            table["undecided"] = (lags == 0) & self.undecided[causes, effects]
        return table.iloc[np.lexsort((-np.abs(t), lags))].reset_index(drop=True)

    def impulse_responses(
        self, steps: int, *, shock: Shock = "unit", causes: Causes = None
    ) -> Floats:
        """Follow a single shock to each series' own noise through all the series.

        Parameters
        ----------
        steps : int
            How far to follow it. Step 0 is that of the shock.
        shock : {"unit", "std"}
            Its size: 1, or one standard deviation of that noise.
        causes : name or names, optional
            The series to shock, in this order. By default all.

        Returns
        -------
        (steps + 1, causes, N) array
            As [step, cause, effect], in the units of this graph.
        """
        return self._process().impulse_responses(steps, shock, causes)

    def total_effects(self) -> TotalEffects:
        """Return the effects over all paths, `instantaneous` and `long_run`, as [cause, effect]."""
        return self._process().total_effects()

    def to_networkx(self) -> "nx.MultiDiGraph":
        """Return a node for each series, and an edge from cause to effect whose key is the lag.

        Edges carry the columns of `edges`, and nodes their intercept and noise.
        """
        return writers.to_networkx(self._tables())

    def export(self, path: PathLike) -> None:
        """Write the graph to a .csv, .json, .graphml or .dot file, atomically.

        Parameters
        ----------
        path : str or path
            The file.
        """
        writers.export(self._tables(), path)
