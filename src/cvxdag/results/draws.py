"""The result of a bootstrap: edge frequencies, intervals, and bands for forecasts."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import stack, unstack
from cvxdag.core.lazy import pd
from cvxdag.core.memory import require_memory
from cvxdag.data import newdata
from cvxdag.graph.graph import Graph
from cvxdag.graph.process import Causes, Shock
from cvxdag.graph.writers import pair_table
from cvxdag.results.interventions import set_values
from cvxdag.results.result import Result

Values = TypeVar("Values")


class Band(NamedTuple, Generic[Values]):
    """An estimate with the two ends of its interval, all of one shape."""

    estimate: Values
    lower: Values
    upper: Values


@dataclass(frozen=True, eq=False)
class Draw:
    """One draw's graph, kept sparse: positions in the flattened coefficients, and their weights."""

    entries: Ints
    weights: Floats
    intercept: Floats
    noise: Floats

    @classmethod
    def of(cls, graph: Graph) -> "Draw":
        """Store a graph's weights, intercepts and noise levels."""
        B = stack(graph.W, graph.A).ravel()
        return cls(np.flatnonzero(B), B[B != 0], graph.intercept, graph.noise)

    def as_graph(self, graph: Graph) -> Graph:
        """Return `graph` with this draw's equations."""
        B = np.zeros(graph.W.size + graph.A.size)
        B[self.entries] = self.weights
        W, A = unstack(B.reshape(len(graph.W), -1))
        return replace(graph, W=W, A=A, intercept=self.intercept, noise=self.noise)


def interval(values: Floats, level: float) -> Floats:
    """Return the two ends (2, ...) of the central `level` of values, along their first axis."""
    # Weibull's plotting positions give the stated coverage even with few draws.
    return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")


@dataclass(frozen=True, eq=False, kw_only=True)
class Bootstrap:
    """What the refits of resampled data have in common.

    Attributes
    ----------
    graph : Graph
        The graph of the original fit.
    frequency : (P + 1, N, N) array
        The share of draws whose graph has each edge, as [lag, cause, effect]. Lag 0 is W.
    lower, upper : (P + 1, N, N) arrays
        The percentile interval of each weight. A draw without the edge counts as 0.
    draws, level, method, seed
        As they were given to `bootstrap`.
    """

    graph: Graph = field(repr=False)
    frequency: Floats = field(repr=False)
    lower: Floats = field(repr=False)
    upper: Floats = field(repr=False)
    draws: int
    level: float
    method: str
    seed: int
    _result: Result | None = field(default=None, repr=False)
    _draws: tuple[Draw, ...] = field(default=(), repr=False)

    def edges(self, *, min_frequency: float = 0.0) -> "pd.DataFrame":
        """Return the edges of `graph`, and the others that at least `min_frequency` of draws have.

        The columns are cause, effect, lag, weight (0 if the edge is not in `graph`), frequency,
        reverse_frequency (NaN for a lagged edge, which time directs), lower and upper.

        Parameters
        ----------
        min_frequency : float
            A share of the draws, from 0 to 1.
        """
        weights = self.graph._by_lag()
        seen = (self.frequency > 0) & (self.frequency >= min_frequency)
        lags, causes, effects = entries = np.nonzero(seen | (weights != 0))
        table = pair_table(self.graph.names, causes, effects, lag=lags, weight=weights[entries])
        table["frequency"] = frequency = self.frequency[entries]
        table["reverse_frequency"] = np.where(lags, np.nan, self.frequency[0, effects, causes])
        table["lower"], table["upper"] = self.lower[entries], self.upper[entries]
        return table.iloc[np.lexsort((-frequency, lags))].reset_index(drop=True)

    def impulse_responses(
        self, steps: int, *, shock: Shock = "unit", causes: Causes = None
    ) -> Band[Floats]:
        """Return `Result.impulse_responses` with the percentile interval of each value.

        Parameters
        ----------
        steps, shock, causes
            As for `Graph.impulse_responses`.

        Returns
        -------
        estimate, lower, upper : (steps + 1, causes, N) arrays
        """
        result = self._fitted()
        causes = causes if causes is None or isinstance(causes, str) else list(causes)
        estimate = result.impulse_responses(steps, shock=shock, causes=causes)
        remedy = "Ask for fewer steps, or name some series with causes=."
        require_memory(2 * estimate.nbytes * self.draws, "The bands of these responses", remedy)
        paths = np.empty((self.draws, *estimate.shape))
        for path, graph in zip(paths, self._graphs(), strict=True):
            path[:] = result.impulse_responses(steps, shock=shock, causes=causes, graph=graph)
        return Band(estimate, *interval(paths, self.level))

    def forecast(
        self, steps: int, data: Any = None, *, do: Mapping[str, Any] | None = None
    ) -> Band["pd.DataFrame"]:
        """Return `Result.forecast` with a prediction interval for each value.

        The interval covers the noise to come as well as the doubt about the graph: each draw's
        equations are run forward on resampled rows of the fit's residuals.

        Parameters
        ----------
        steps, data, do
            As for `Result.forecast`.

        Returns
        -------
        estimate, lower, upper : DataFrames
        """
        result = self._fitted()
        data = None if data is None else newdata.read_like_fit(result._metadata, data)
        estimate = result.forecast(steps, data, do=do)
        wanted = set_values(do, len(estimate), result._metadata)
        # About 2000 futures are simulated in all, and at least one for each draw.
        residuals, each = _inflated_residuals(result), math.ceil(2000 / self.draws)
        size = 16 * self.draws * each * estimate.size
        require_memory(size, "The bands of this forecast", "Ask for fewer steps.")
        futures = np.empty((self.draws, each, *estimate.shape))
        generator = np.random.default_rng(self.seed)
        for future, graph in zip(futures, self._graphs(), strict=True):
            shocks = residuals[generator.integers(len(residuals), size=(len(estimate), each))]
            outlook = result._outlook(steps, data, graph)
            future[:] = outlook.futures(result._process(graph), wanted, shocks)
        ends = interval(futures.reshape(-1, *estimate.shape), self.level)
        return Band(estimate, *(pd.DataFrame(e, estimate.index, estimate.columns) for e in ends))

    def _fitted(self) -> Result:
        if self._result is None:
            raise ValueError("bands need the draws themselves, which only cvxdag.bootstrap keeps")
        return self._result

    def _graphs(self) -> Iterator[Graph]:
        return (draw.as_graph(self.graph) for draw in self._draws)


def _inflated_residuals(result: Result) -> Floats:
    """Return the centred residuals, inflated for the degrees of freedom that the fit used."""
    residuals = result.residuals().to_numpy()
    fitted = 1 + np.count_nonzero(stack(result.graph.W, result.graph.A), axis=1)
    freedom = np.maximum(len(residuals) - fitted, 1)
    return (residuals - residuals.mean(axis=0)) * np.sqrt(len(residuals) / freedom)
