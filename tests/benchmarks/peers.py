"""cvxdag and its peers behind one call: ``method.fit(data, lags) -> Estimate``.

Every estimate is indexed [cause, effect]. Peers run at their own defaults, except that they are
told the true number of lags and apply no cut of their own: the benchmark cuts all alike.
"""

import contextlib
import importlib.util
import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import cvxdag as cd
from tests.benchmarks.dynotears import dynotears, windows


@dataclass(frozen=True)
class Estimate:
    W: np.ndarray
    A: np.ndarray


@dataclass(frozen=True)
class Method:
    name: str
    fit: Callable[[np.ndarray, int], Estimate]
    package: str = "cvxdag"
    # The number of series in the untimed first fit, which imports and compiles.
    rehearsal: int = 4

    @property
    def installed(self):
        return importlib.util.find_spec(self.package) is not None


def authors_penalties(data, lags):
    """λ_w and λ_a as the paper's code sets them."""
    T, N = len(data) - lags, data.shape[1]
    return 0.5 * math.sqrt(math.log(N) / T), math.sqrt(math.log(N * max(lags, 1)) / T)


def default_graph(data, lags, signed=False, score="least-squares", **options):
    graph = cd.learn(data, lags=lags, signed=signed, score=score, **options).graph
    return Estimate(graph.W, graph.A)


def counting(method):
    """One of the methods made by `default_graph`, with a price on edges in place of the lasso."""
    return Method(f"{method.name}, count", partial(method.fit, penalty="count"), rehearsal=30)


def minimiser(data, lags, signed=False, dense=False):
    lambda_w, lambda_a = authors_penalties(data, lags)
    backend = cd.Multipliers(inner="dense") if dense else "multipliers"
    result = cd.learn(
        data,
        lags=lags,
        lambda_w=lambda_w,
        lambda_a=lambda_a,
        signed=signed,
        intercept=False,
        backend=backend,
    )
    return Estimate(result.W, result.A)


def run_dynotears(data, lags, our_penalties=False):
    penalties = authors_penalties(data, lags) if our_penalties else ()
    return Estimate(*dynotears(data - data.mean(axis=0), lags, *penalties))


def run_lingam(data, lags):
    import lingam

    if lags:
        model = lingam.VARLiNGAM(lags=lags, criterion=None).fit(data - data.mean(axis=0))
        matrices = model.adjacency_matrices_
    else:
        matrices = [lingam.DirectLiNGAM().fit(data).adjacency_matrix_]
    effects = np.transpose(matrices, (0, 2, 1))  # lingam puts the effect first
    return Estimate(effects[0], effects[1:])


def run_pcmci(data, lags):
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    links = PCMCI(DataFrame(data), ParCorr()).run_pcmciplus(tau_max=lags)["graph"]
    links = np.moveaxis(links, 2, 0)
    return weigh(data, links == "-->", np.isin(links[0], ["o-o", "x-x"]))


def run_flop(data, lags):
    import flopsearch

    standardised = (data - data.mean(axis=0)) / data.std(axis=0)
    # The penalty and the restarts are those of the example in its README.
    links = np.asarray(flopsearch.flop(standardised, 2.0, restarts=50))
    return weigh(data, links[None] == 1, links == 2)


def run_dagma(data, lags):
    from dagma.linear import DagmaLinear

    with contextlib.redirect_stderr(io.StringIO()):  # its progress bar has no switch
        W = DagmaLinear("l2").fit(data.copy(), w_threshold=0.0)
    return Estimate(W, np.zeros((0, *W.shape)))


def sort_and_regress(data, lags):
    """Order the series by variance, then regress each on those before it and on all lags.

    The check that Reisach, Seiler and Weichwald (NeurIPS 2021) ask of every simulation. Here the
    variance is what the lags leave unexplained, and a regressor stays when its t² is above log T,
    which is BIC's price for one parameter.
    """
    N, rows = data.shape[1], windows(data - data.mean(axis=0), lags)
    T, past = len(rows), rows[:, N:]
    surprise = rows[:, :N] - past @ np.linalg.lstsq(past, rows[:, :N])[0]
    order, gram = np.argsort(surprise.var(axis=0)), rows.T @ rows
    kept = np.zeros((len(gram), N), dtype=bool)
    for place, effect in enumerate(order):
        causes = np.r_[order[:place], N : len(gram)]
        inverse = np.linalg.pinv(gram[np.ix_(causes, causes)], hermitian=True)
        weights = inverse @ gram[causes, effect]
        noise = (gram[effect, effect] - weights @ gram[causes, effect]) / max(T - len(causes), 1)
        kept[causes, effect] = weights**2 > math.log(T) * noise * np.diag(inverse)
    return weigh(data, kept.reshape(lags + 1, N, N), np.zeros((N, N), dtype=bool))


def weigh(data, directed, undirected):
    """Give least-squares weights to a bare graph, shape (P + 1, N, N).

    An edge that a method leaves undirected is pointed from the series of less variance to that of
    more. On simulated data that is right more often than not, so it favours the method.
    """
    N, rank = data.shape[1], np.argsort(np.argsort(data.var(axis=0)))
    chosen = directed.reshape(-1, N).copy()
    chosen[:N] |= undirected & (rank[:, None] < rank)
    rows = windows(data - data.mean(axis=0), len(directed) - 1)
    effects = np.zeros(chosen.shape)
    for effect, causes in enumerate(chosen.T):
        effects[causes, effect] = np.linalg.lstsq(rows[:, causes], rows[:, effect])[0]
    return Estimate(effects[:N], effects[N:].reshape(-1, N, N))


DEFAULT = Method("cvxdag default", default_graph, rehearsal=30)
SIGNED = Method("cvxdag signed", partial(default_graph, signed=True))
UNIT_FREE = Method("cvxdag unit-free", partial(default_graph, score="unit-free"))
UNIT_FREE_SIGNED = Method(
    "cvxdag unit-free signed", partial(default_graph, signed=True, score="unit-free")
)
HUBER = Method("cvxdag Huber", partial(default_graph, score="huber"))
PAPER = Method("cvxdag paper's estimator", minimiser, rehearsal=30)
PAPER_SIGNED = Method("cvxdag paper's estimator signed", partial(minimiser, signed=True))
DENSE = Method("plain dense multipliers", partial(minimiser, dense=True))
DYNOTEARS = Method("DYNOTEARS at 0.1", run_dynotears, "scipy")
DYNOTEARS_OURS = Method(
    "DYNOTEARS at our penalties", partial(run_dynotears, our_penalties=True), "scipy"
)
LINGAM = Method("VARLiNGAM", run_lingam, "lingam")
PCMCI = Method("PCMCI+", run_pcmci, "tigramite")
SORT = Method("sort and regress", sort_and_regress, "numpy")
# These two take no lags.
DAGMA = Method("DAGMA", run_dagma, "dagma", rehearsal=2)
FLOP = Method("FLOP", run_flop, "flopsearch")
