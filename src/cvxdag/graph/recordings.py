"""The weights that each recording has on a shared graph, and tests of whether groups differ."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.dag import series_and_lag, stack, unstack
from cvxdag.core.lazy import pd
from cvxdag.core.text import counted, label, listed, suggestion
from cvxdag.errors import InputError
from cvxdag.graph.process import Process
from cvxdag.graph.writers import pair_table


@dataclass(frozen=True, eq=False, kw_only=True)
class RecordingFits:
    """What K recordings make of E shared edges.

    Attributes
    ----------
    names : tuple of str
    traits : mapping
        For each column that describes the recordings, its K values as text.
    rows : (K,) array
        Their numbers of complete windows.
    targets, regressors : (E,) arrays
        Where each edge lies in the coefficients (N, D).
    weights, errors : (K, E) arrays
    means : (K, D) array
        The level of each regressor.
    noise : (K, N) array
    tails : (K, P, N) array
        The last rows, as `Design.tail`.
    strength : (N, N) array
        Each link's partial R², averaged over the recordings.
    """

    names: tuple[str, ...]
    traits: Mapping[str, tuple[str, ...]]
    rows: Ints
    targets: Ints
    regressors: Ints
    weights: Floats
    errors: Floats
    means: Floats
    noise: Floats
    tails: Floats
    strength: Floats

    def as_matrix(self, values: Floats) -> Floats:
        """Put a value for each edge (E,) in its place among the coefficients (N, D)."""
        matrix = np.zeros((self.noise.shape[1], self.means.shape[1]))
        matrix[self.targets, self.regressors] = values
        return matrix

    @property
    def spread(self) -> Floats:
        """The standard deviation (E,) of the weights, without what their sampling adds."""
        excess = self.weights.var(axis=0, ddof=1) - np.mean(self.errors**2, axis=0)
        return np.sqrt(np.maximum(excess, 0.0))

    @property
    def mean_errors(self) -> Floats:
        """The standard errors (E,) of the mean weights, from both the spread and the noise."""
        return np.sqrt((self.spread**2 + np.mean(self.errors**2, axis=0)) / len(self.rows))

    def position(self, recording: Hashable) -> int:
        """Find a recording by its name, or else by a number that reads as its name."""
        if (name := label(recording)) not in self.names:
            raise InputError(
                f"There is no recording {name!r} among {listed(self.names, 10)}."
                + suggestion(name, self.names)
            )
        return self.names.index(name)

    def at_level(self, process: Process, k: int) -> Process:
        """Return a process with the intercepts that make it pass through recording k's means."""
        level = self.means[k]
        return replace(
            process, intercept=level[: len(process.W)] - stack(process.W, process.A) @ level
        )

    def process(self, mean: Process, k: int) -> Process:
        """Return recording k's own equations, given those of the `mean` graph."""
        W, A = unstack(self.as_matrix(self.weights[k]))
        return self.at_level(replace(mean, W=W, A=A, noise=self.noise[k]), k)

    def _edge_table(self, series: tuple[str, ...], repeats: int, **columns: Any) -> "pd.DataFrame":
        causes, lags = series_and_lag(np.tile(self.regressors, repeats), len(series))
        return pair_table(series, causes, np.tile(self.targets, repeats), lag=lags, **columns)

    def table(self, series: tuple[str, ...]) -> "pd.DataFrame":
        """Return the table of `Result.recordings`."""
        K, E = self.weights.shape
        table = self._edge_table(
            series, K, weight=self.weights.ravel(), std_error=self.errors.ravel()
        )
        table.insert(0, "recording", np.repeat(np.array(self.names, dtype=object), E))
        return table.astype({"recording": table["cause"].dtype})

    def labels(self, groups: Any) -> list[str | None]:
        """Return each recording's group as text, or None if it has none."""
        K = len(self.names)
        if isinstance(groups, str):
            if groups not in self.traits:
                known = f"only {listed(list(self.traits))}" if self.traits else "none"
                raise InputError(
                    f"{groups!r} is not a column that describes the recordings: these data have "
                    f"{known}. Add it to recording=[...], or give a label for each recording."
                )
            return list(self.traits[groups])
        if isinstance(groups, pd.Series) and not isinstance(groups.index, pd.RangeIndex):
            if groups.index.has_duplicates:
                raise InputError("The index of groups names a recording twice. Give each once.")
            groups = groups.to_dict()
        if isinstance(groups, Mapping):
            given = {self.position(name): group for name, group in groups.items()}
            if absent := [name for k, name in enumerate(self.names) if k not in given]:
                raise InputError(f"groups has no label for {listed(absent)}. None leaves one out.")
            groups = [given[k] for k in range(K)]
        groups = list(groups) if isinstance(groups, Iterable) else [groups]
        if len(groups) != K:
            raise InputError(
                f"groups has {counted(len(groups), 'label')} for {K} recordings. Give one for "
                f"each, in the order {listed(self.names, 4)}, or a mapping from their names."
            )
        return [None if pd.isna(group) is True else label(group) for group in groups]

    def test(self, groups: Any) -> tuple[Floats, Floats, Floats]:
        """Return the difference, p and q (E,) that `Result.compare` describes."""
        labels = self.labels(groups)
        distinct = [one for one in dict.fromkeys(labels) if one is not None]
        if len(distinct) < 2:
            raise InputError("A comparison needs two groups or more, and all labels are the same.")
        members = [[k for k, one in enumerate(labels) if one == group] for group in distinct]
        means, p = _test_of_equal_means(
            [self.weights[rows] for rows in members], [self.errors[rows] for rows in members]
        )
        difference = means[1] - means[0] if len(means) == 2 else np.ptp(means, axis=0)
        return difference, p, benjamini_hochberg(p)

    def compare(self, groups: Any, series: tuple[str, ...]) -> "pd.DataFrame":
        """Return the table of `Result.compare`."""
        difference, p, q = self.test(groups)
        table = self._edge_table(series, 1, difference=difference, p=p, q=q)
        return table.iloc[np.argsort(p, kind="stable")].reset_index(drop=True)


@np.errstate(all="ignore")
def _test_of_equal_means(weights: list[Floats], errors: list[Floats]) -> tuple[Floats, Floats]:
    """Return the groups' mean weights (G, E), and the p-value (E,) of Welch's test on them.

    A group's variance is that between its recordings, and at least their sampling variance. A group
    of one recording has no spread of its own. It takes that of the others, and if all are single,
    the test is Wald's, on the sampling variances alone.
    """
    G, sizes = len(weights), np.array([[len(part)] for part in weights])
    means = np.array([part.mean(axis=0) for part in weights])
    sampling = np.array([np.mean(part**2, axis=0) for part in errors])
    squares = np.array([len(part) * part.var(axis=0) for part in weights])
    pooled = int(sizes.sum()) - G
    between = np.sum(squares - (sizes - 1) * sampling, axis=0) / max(pooled, 1)
    variance = np.where(sizes > 1, squares / (sizes - 1), sampling + between)
    precision = sizes / np.maximum(np.maximum(variance, sampling), 1e-300)
    share = precision / precision.sum(axis=0)
    statistic = np.sum(precision * (means - np.sum(share * means, axis=0)) ** 2, axis=0)
    if not pooled:
        return means, special.chdtrc(G - 1, statistic)
    doubt = np.sum((1 - share) ** 2 / np.where(sizes > 1, sizes - 1, pooled), axis=0) / (G * G - 1)
    return means, special.fdtrc(
        G - 1, 1 / (3 * doubt), statistic / (G - 1) / (1 + 2 * (G - 2) * doubt)
    )


def benjamini_hochberg(p: Floats) -> Floats:
    """Return the least false discovery rate at which each test counts. NaN stays NaN."""
    from scipy.stats import false_discovery_control

    q, known = np.full(len(p), np.nan), ~np.isnan(p)
    q[known] = false_discovery_control(p[known]) if known.any() else []
    return q
