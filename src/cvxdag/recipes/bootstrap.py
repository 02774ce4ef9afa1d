"""How much of a graph would survive another sample: edge frequencies, intervals and bands.

Both ways to draw new windows respect time order, gaps and recordings.
"""

import numbers
from collections.abc import Iterator
from functools import partial
from typing import Literal

import numpy as np

from cvxdag.backends.run import Run
from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.checks import checked_count
from cvxdag.core.dag import by_lag, stack
from cvxdag.core.options import check_jobs
from cvxdag.data import Design
from cvxdag.errors import FormulationError
from cvxdag.graph.graph import Graph
from cvxdag.inference.low_effort_fit import low_effort_fit, pruned_graph
from cvxdag.model.formulation import Formulation
from cvxdag.model.terms.base import Sum, Summand
from cvxdag.model.terms.counting import EdgeCount
from cvxdag.recipes.workers import parallel_map
from cvxdag.results.draws import Bootstrap, Draw, interval
from cvxdag.results.result import Result

# The simulation restarts from an observed window after this many steps. All pieces can then be
# simulated in parallel, and an unstable fitted process has no time to explode.
_PIECE = 250

# T new windows (T, D) in the units of `Design.rows`, and the original row (T,) of each.
Sample = tuple[Floats, Ints]
__all__ = ["Bootstrap", "bootstrap"]

# Each task sends a copy of the data to its worker, so a task holds this many draws.
_GROUP = 4


def _runs(design: Design) -> tuple[Ints, Ints]:
    """Return, for each row, where its unbroken run of windows starts and how long it is."""
    labels = design.stretch()
    sizes = np.bincount(labels)
    return (np.cumsum(sizes) - sizes)[labels], sizes[labels]


class Blocks:
    """The circular block bootstrap: runs of whole windows, each from within one recording."""

    def __init__(self, design: Design, length: int | None) -> None:
        self.rows = design.rows()
        self.first, self.size = _runs(design)
        self.length = np.minimum(length or round(design.T ** (1 / 3)), self.size)

    def draw(self, generator: np.random.Generator) -> Sample:
        # Short runs give short blocks. Starting there more often keeps all rows equally likely.
        T, probability = len(self.rows), 1 / self.length
        starts = generator.choice(T, T, p=probability / probability.sum())
        ends = np.cumsum(self.length[starts])
        block = np.searchsorted(ends, np.arange(T), side="right")
        start = starts[block]
        within = np.arange(T) - (ends[block] - self.length[start])
        origin = self.first[start] + (start - self.first[start] + within) % self.size[start]
        return self.rows[origin], origin


class Residuals:
    """The residual bootstrap: the fitted process, driven by its own residuals in a new order."""

    def __init__(self, design: Design, graph: Graph) -> None:
        N, T, B = design.N, design.T, stack(graph.W, graph.A)
        # Each lag was centred on its own mean. The recursion needs all centred on that of lag 0.
        lags = design.mean.reshape(-1, N)
        self.shift = ((lags - lags[0]) / design.scale).ravel()
        rows = design.rows() + self.shift
        residual = rows[:, :N] - rows @ B.T
        mean = residual.mean(axis=0)
        # Fitting has made the residuals smaller than the noise.
        freedom = np.maximum(T - design.intercept - np.count_nonzero(B, axis=1), 1)
        noise = (residual - mean) * np.sqrt(T / freedom) + (mean if design.intercept else 0.0)
        total = np.linalg.inv(np.eye(N) - graph.W)
        self.shocks, self.transition = noise @ total, B[:, N:].T @ total
        age = (np.arange(T) - _runs(design)[0]) % _PIECE
        self.steps = np.split(np.argsort(age, kind="stable"), np.cumsum(np.bincount(age))[:-1])
        self.starts = rows[self.steps[0], N:]

    def draw(self, generator: np.random.Generator) -> Sample:
        T, N = self.shocks.shape
        origin, rows = generator.integers(T, size=T), np.empty((T, len(self.shift)))
        for age, now in enumerate(self.steps):
            past = rows[now - 1, :-N] if age else self.starts
            rows[now, N:] = past
            rows[now, :N] = past @ self.transition + self.shocks[origin[now]]
        rows -= self.shift
        return rows, origin


def _at_fitted_prices(problem: Formulation) -> Iterator[Summand]:
    """Yield the summands with default prices as numbers, which would otherwise follow each draw."""
    for part, form in zip(problem.summands, problem.forms, strict=False):
        if type(term := part.term) is EdgeCount and form.graph:
            w, a = form.graph.prices[0, [0, problem.N]] / part.factor
            term = EdgeCount(w if term.w is None else term.w, a if term.a is None else term.a)
        yield Summand(part.factor, term)


def _refit(
    problem: Formulation,
    summands: list[Summand],
    source: Blocks | Residuals,
    group: range,
    run: Run,
) -> list[Draw]:
    """Resample and refit a group of draws, each with a seed of its own."""
    draws = []
    for number in group:
        if run.stopped:
            break
        rows, origin = source.draw(np.random.default_rng([run.seed, number]))
        parts = [part.factor * part.term.resampled(origin) for part in summands]
        again = Formulation(problem.design.with_rows(rows), Sum(*parts), problem.constraints)
        draws.append(Draw.of(pruned_graph(again, low_effort_fit(again, run)[0])))
    return draws


def bootstrap(
    result: Result,
    draws: int = 200,
    *,
    level: float = 0.9,
    method: Literal["residual", "block"] = "residual",
    block_length: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Refit the formulation of a result on resampled data.

    Each draw searches for its own ordering and chooses its own edges. The lags and the penalties
    stay as they were, and `result` does not change. Ctrl-C raises `KeyboardInterrupt`.

    Parameters
    ----------
    result : Result
        From `learn` or `Problem.solve`. A loaded result has no data to resample.
    draws : int
        The number of refits.
    level : float
        The coverage of the intervals, between 0 and 1.
    method : {"residual", "block"}
        Run the fitted process on resampled residuals, or resample blocks of consecutive windows.
        The blocks do not assume that the fitted graph is right.
    block_length : int, optional
        The windows in a block. By default the cube root of T.
    seed : int
        The same seed gives the same answer with any number of workers.
    n_jobs : int, optional
        The joblib workers. By default a thread for each core, or what `joblib.parallel_config`
        sets, such as a Dask cluster.
    progress : bool, optional
        Show a bar on standard error. By default, only for a long run at a terminal.

    Returns
    -------
    Bootstrap

    Examples
    --------
    >>> import cvxdag as cd
    >>> data = cd.simulate(N=4, T=500, lags=1).data
    >>> cd.bootstrap(cd.learn(data, lags=1), draws=20).frequency.shape
    (2, 4, 4)
    """
    checked_count("draws", draws, 1)
    checked_count("block_length", 1 if block_length is None else block_length, 1)
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, as in 0.9, not {level!r}")
    if method not in ("residual", "block"):
        raise ValueError(f"method must be 'residual' or 'block', not {method!r}")
    if block_length is not None and method != "block":
        raise ValueError("block_length applies only to method='block'")
    check_jobs(n_jobs)
    if not isinstance(result, Result):
        raise TypeError(f"bootstrap takes a Result, not a {type(result).__name__}")
    if (problem := result.problem) is None:
        raise FormulationError("a loaded result holds no data to resample: fit the data again")
    if result.graph._recordings:
        raise FormulationError(
            "the bootstrap refits one set of weights, so it cannot follow by_recording=True. The "
            "standard errors of edges() already allow for the spread between recordings"
        )
    with Run(None, seed, progress) as run:
        design = problem.design
        source = (
            Blocks(design, block_length) if method == "block" else Residuals(design, result.graph)
        )
        groups = [range(start, min(start + _GROUP, draws)) for start in range(0, draws, _GROUP)]
        refit = partial(_refit, problem, list(_at_fitted_prices(problem)), source)
        done = parallel_map(refit, groups, "bootstrap", run, n_jobs)
    if run.stopped:
        raise KeyboardInterrupt
    graphs = [edges for group in done for edges in group]

    # Only the entries that some draw uses are tabulated: at large N they are few.
    used = np.unique(np.concatenate([edges.entries for edges in graphs]))
    weights = np.zeros((draws, len(used)))
    for row, edges in zip(weights, graphs, strict=True):
        row[np.searchsorted(used, edges.entries)] = edges.weights
    summary = np.zeros((3, design.D * design.N))
    summary[0, used] = np.mean(weights != 0, axis=0)
    summary[1:, used] = interval(weights, level)
    frequency, lower, upper = (by_lag(row.reshape(design.N, design.D)) for row in summary)
    return Bootstrap(
        graph=result.graph,
        frequency=frequency,
        lower=lower,
        upper=upper,
        draws=int(draws),
        level=float(level),
        method=method,
        seed=run.seed,
        _result=result,
        _draws=tuple(graphs),
    )
