"""Draw a random graph, and a time series that follows it.

The series obeys ``x_t = Wᵀ x_t + Σ_p A_pᵀ x_{t-p} + z_t``. The paper's text and its authors' code
draw the graph differently, and both are offered:

=========  ==============================  ============================================
protocol   W                               each A_p
=========  ==============================  ============================================
"authors"  4N edges, weights U[0.1, 0.5]   N/2 edges, weights U[0.1, 0.4] / 1.5^(p−1)
"text"     2N edges, weights U[0.1, 0.5]   N/2 edges, weights U[0.1, 0.5] · e^(−1.5p)
=========  ==============================  ============================================

The text gives average degrees, 4 and 1. They are read here as edges in plus edges out.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cvxdag.core.arrays import Floats, Ints
from cvxdag.core.checks import checked_count

__all__ = ["Simulation", "simulate"]

_ATTEMPTS = 1000
# A process nearer than this to a unit root looks like a trend in any sample of usual length.
_LARGEST_RADIUS = 0.99


@dataclass(frozen=True, eq=False)
class Simulation:
    """A time series and the graph that made it.

    Attributes
    ----------
    data : ndarray of shape (T + P, N)
        One row a time step, so that T rows have a complete window.
    W : ndarray of shape (N, N)
        Instantaneous effects, ``[cause, effect]``. Always a DAG.
    A : ndarray of shape (P, N, N)
        Lagged effects, ``[lag - 1, cause, effect]``.
    names : tuple of str
        ``x0``, ``x1`` and so on.
    noise_scale : ndarray of shape (N,)
        The standard deviation of each series' noise.
    order : ndarray of shape (N,)
        An ordering of the series in which every edge of W points forward.
    """

    data: Floats
    W: Floats
    A: Floats
    names: tuple[str, ...]
    noise_scale: Floats
    order: Ints


@dataclass(frozen=True)
class _Protocol:
    edges_per_node: int
    lag_weights: tuple[float, float]
    decay: Callable[[int], float]


_PROTOCOLS = {
    "authors": _Protocol(4, (0.1, 0.4), lambda lag: 1.5 ** (1 - lag)),
    "text": _Protocol(2, (0.1, 0.5), lambda lag: math.exp(-1.5 * lag)),
}

# Each noise has mean 0 and variance 1.
_NOISES: dict[str, Callable[[np.random.Generator, tuple[int, int]], Floats]] = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "laplace": lambda rng, shape: rng.laplace(scale=math.sqrt(0.5), size=shape),
    "exponential": lambda rng, shape: rng.standard_exponential(shape) - 1.0,
    "gumbel": lambda rng, shape: (rng.gumbel(size=shape) - np.euler_gamma) * math.sqrt(6) / math.pi,
    "student": lambda rng, shape: rng.standard_t(3, shape) / math.sqrt(3),
}


def simulate(
    N: int = 50,
    T: int = 5000,
    lags: int = 2,
    *,
    protocol: Literal["authors", "text"] = "authors",
    graph: Literal["erdos-renyi", "scale-free"] = "erdos-renyi",
    edges: int | None = None,
    weights: tuple[float, float] | None = None,
    noise: Literal["gaussian", "laplace", "exponential", "gumbel", "student"] = "gaussian",
    noise_scale: float | tuple[float, float] = 1.0,
    signed: bool | Literal["lags"] = False,
    autocorrelation: float = 0.0,
    feedback: bool | None = None,
    seed: int = 0,
) -> Simulation:
    """Draw a stable structural vector autoregression, and a series from its steady state.

    Parameters
    ----------
    N, T, lags : int
        The number of series, of complete windows, and of lags (0 for independent rows).
    protocol : {"authors", "text"}
        The paper's code, with 4N edges in W, or its text, with 2N and much weaker lagged effects.
        docs/comparisons.md has both in full.
    graph : {"erdos-renyi", "scale-free"}
        How W's edges are placed: uniformly, or so that a few causes have many effects.
    edges : int, optional
        The number of edges of W. The default is the protocol's, but at most half of all pairs.
    weights : (float, float), optional
        The range of the sizes of W's weights. The default is (0.1, 0.5).
    noise : {"gaussian", "laplace", "exponential", "gumbel", "student"}
        The law of the noise, centred and scaled. Student's has three degrees of freedom.
    noise_scale : float or (float, float)
        The noise's standard deviation, or a range from which each series draws its own.
    signed : bool or "lags"
        Give a random sign to no weight, to the lagged ones, or to all.
    autocorrelation : float
        The effect of each series on itself at lag 1, between -1 and 1.
    feedback : bool, optional
        Whether lagged edges may point against W's ordering, and so close loops through time.
        Without loops every draw is stable. The default allows them unless `autocorrelation` is
        set, since the two together are seldom stable.
    seed : int
        The same seed gives the same graph, whatever `T`, `noise` and `noise_scale` are.

    Returns
    -------
    Simulation
        The series as `data`, of shape (T + P, N), with the true `W` and `A`, and their `names`,
        `noise_scale` and `order`.

    Raises
    ------
    ValueError
        If a setting is impossible, or if no stable process turns up in 1000 draws.

    Examples
    --------
    >>> import cvxdag as cd
    >>> truth = cd.simulate(N=4, T=500, lags=1)
    >>> truth.data.shape, truth.W.shape, truth.A.shape
    ((501, 4), (4, 4), (1, 4, 4))
    """
    for name, value, least in ("N", N, 1), ("T", T, 1), ("lags", lags, 0), ("seed", seed, 0):
        checked_count(name, value, least)
    _check_choice("protocol", protocol, _PROTOCOLS)
    _check_choice("graph", graph, ("erdos-renyi", "scale-free"))
    _check_choice("noise", noise, _NOISES)
    _check_choice("signed", signed, (False, "lags", True))
    _check_choice("feedback", feedback, (None, False, True))
    if not -1 < autocorrelation < 1:
        raise ValueError(f"autocorrelation must lie between -1 and 1, not {autocorrelation!r}.")
    if autocorrelation and not lags:
        raise ValueError("autocorrelation needs at least one lag, but lags is 0.")
    rules, pairs = _PROTOCOLS[protocol], N * (N - 1) // 2
    if edges is None:
        edges = min(rules.edges_per_node * N, (pairs + 1) // 2)
    checked_count("edges", edges, 0)
    if edges > pairs:
        raise ValueError(f"A DAG on {N} series has at most {pairs} edges, but edges is {edges}.")
    weights = _positive_range("weights", (0.1, 0.5) if weights is None else weights)
    scales = _positive_range("noise_scale", noise_scale)
    loops = not autocorrelation if feedback is None else feedback

    graph_rng, noise_rng, scale_rng = np.random.default_rng(seed).spawn(3)
    place = _uniform_pairs if graph == "erdos-renyi" else _preferential_pairs
    # The graph is drawn with its series in causal order, and shuffled at the end.
    for _ in range(_ATTEMPTS):
        ends = place(graph_rng, N, edges)
        W = _random_weights(graph_rng, N, ends, weights, signed not in (False, "lags"))
        A = []
        for lag in range(1, lags + 1):
            ends = _uniform_pairs(graph_rng, N, N // 2)
            if loops:
                ends = graph_rng.permuted(ends, axis=0)
            lagged = _random_weights(graph_rng, N, ends, rules.lag_weights, bool(signed))
            A.append(rules.decay(lag) * lagged)
        if autocorrelation:
            A[0] = A[0] + autocorrelation * sparse.eye_array(N)
        process = _Process(W, A)
        radius = process.radius() if loops else abs(autocorrelation)
        if not loops or radius < _LARGEST_RADIUS:
            break
    else:
        raise ValueError(
            f"No stable process was found in {_ATTEMPTS} draws. "
            "Use fewer edges, smaller weights, or feedback=False."
        )

    scale = scale_rng.uniform(*scales, size=N)
    data = process.run(T + lags, radius, lambda n: _NOISES[noise](noise_rng, (n, N)) * scale)
    if not np.isfinite(data[-1]).all():
        raise ValueError("The series overflow. Use fewer edges, or smaller weights or noise_scale.")
    shuffle = graph_rng.permutation(N)
    for start in range(0, len(data), 256):  # in blocks, so that the data are never held twice
        data[start : start + 256] = data[start : start + 256, shuffle]
    effects = np.zeros((lags + 1, N, N))
    for matrix, dense in zip([W, *A], effects, strict=True):
        matrix.tocsr()[shuffle][:, shuffle].toarray(out=dense)
    names = tuple(f"x{i}" for i in range(N))
    return Simulation(data, effects[0], effects[1:], names, scale[shuffle], np.argsort(shuffle))


class _Process:
    """The recursion of a graph whose W is upper triangular."""

    def __init__(self, W: sparse.sparray, A: list[sparse.sparray]) -> None:
        self.N, self.P = W.shape[0], len(A)
        self.factor = splu(
            (sparse.eye_array(self.N) - W).T.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0
        )
        # A window lists its oldest row first.
        self.lagged = sparse.vstack(A[::-1] or [sparse.csr_array((0, self.N))]).T.tocsr()
        # Up to 200 lagged regressors, dense algebra is faster than sparse.
        small = self.N * self.P <= 200
        self.reduced = self.factor.solve(self.lagged.toarray()) if small and A else None

    def predict(self, window: Floats) -> Floats:
        """The part of the next row that the last P rows, flattened, account for."""
        if self.reduced is not None:
            return self.reduced @ window
        return self.factor.solve(self.lagged @ window)

    def radius(self) -> float:
        """The spectral radius of the companion matrix, which is below 1 for a stable process."""
        N, P = self.N, self.P
        if not P:
            return 0.0
        if self.reduced is not None:
            companion = np.vstack([np.eye(N * P)[N:], self.reduced])
            return float(np.abs(np.linalg.eigvals(companion)).max())
        # For a large matrix, use power iteration: the mean growth rate after a burn-in.
        window, growth = np.random.default_rng(0).random(N * P), np.zeros(1000)
        for step in range(len(growth)):
            window = np.concatenate([window[N:], self.predict(window)])
            size = np.linalg.norm(window)
            if size == 0:
                return 0.0
            window /= size
            growth[step] = math.log(size)
            if step == 60 and growth[30:60].mean() > 0.3:
                return math.exp(growth[30:60].mean())
        return math.exp(growth[300:].mean())

    def run(self, rows: int, radius: float, draw: Callable[[int], Floats]) -> Floats:
        """Rows from the steady state, shape (rows, N), given a source of rows of noise."""
        window = np.zeros((self.P, self.N))
        # The burn-in is long enough for the zero start to fade, even along a chain of slow series.
        burn_in = 200 + math.ceil(30 / (1 - radius)) if self.P else 0
        data = np.empty((rows, self.N))
        for start in range(-256 * math.ceil(burn_in / 256), rows, 256):
            block = np.vstack([window, self.factor.solve(draw(256).T).T])
            for t in range(self.P, len(block)) if self.P else ():
                block[t] += self.predict(block[t - self.P : t].ravel())
            window = block[256:]
            if start >= 0:
                data[start : start + 256] = block[self.P :][: rows - start]
        return data


def _uniform_pairs(rng: np.random.Generator, N: int, count: int) -> Ints:
    """Distinct pairs i < j, all equally likely, as an array of shape (2, count)."""
    index = rng.choice(N * (N - 1) // 2, count, replace=False)
    first = np.cumsum(np.arange(N)) - np.arange(N)  # the number of pairs that end before j
    effect = np.searchsorted(first, index, side="right") - 1
    return np.array([index - first[effect], effect])


def _preferential_pairs(rng: np.random.Generator, N: int, count: int) -> Ints:
    """Distinct pairs i < j, shape (2, count): each j prefers causes that have many effects."""
    pairs, degree = list[tuple[int, int]](), np.ones(N)
    for effect in range(1, N):
        quota = min(effect, math.ceil((count - len(pairs)) / (N - effect)))
        chance = degree[:effect] / degree[:effect].sum()
        causes = rng.choice(effect, quota, replace=False, p=chance)
        degree[causes] += 1
        pairs += [(cause, effect) for cause in causes]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2).T


def _random_weights(
    rng: np.random.Generator, N: int, ends: Ints, sizes: tuple[float, float], signed: bool
) -> sparse.csr_array:
    values = rng.uniform(sizes[0], sizes[1], size=len(ends[0]))
    if signed:
        values *= rng.choice([-1.0, 1.0], size=len(ends[0]))
    return sparse.csr_array((values, (ends[0], ends[1])), shape=(N, N))


def _check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _positive_range(name: str, value: float | tuple[float, float]) -> tuple[float, float]:
    message = f"{name} must be a positive number or a range with 0 < low <= high, not {value!r}."
    try:
        low, high = np.broadcast_to(np.asarray(value, dtype=float), 2)
    except (TypeError, ValueError):
        raise ValueError(message) from None
    if not 0 < low <= high < math.inf:
        raise ValueError(message)
    return float(low), float(high)
