"""Graphs with known weights, and small fits, for the tests of what is done with a result."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import cvxdag as cd

AWKWARD = (
    "=1+1",
    "<b>",
    'a"b',
    "$x$",
    "温度",
    "back\\",
    "two\nlines",
    "NA",
    "007",
    "'=1+1",
    "a;b,&lt;",
)


def graph_of(W, A=(), names=None, **fields):
    W = np.asarray(W, dtype=float)
    N = len(W)
    A = np.asarray(A, dtype=float).reshape(-1, N, N)
    graph = cd.Graph(
        names=tuple(names or (f"x{j}" for j in range(N))),
        W=W,
        A=A,
        W_error=0.01 * (W != 0),
        A_error=0.01 * (A != 0),
        intercept=np.zeros(N),
        noise=np.ones(N),
        undecided=None,
        rule="true edges",
    )
    return replace(graph, **fields)


def awkward_graph(seed=0):
    """A chain through every name, with random lagged edges, and weights of any size."""
    rng, N = np.random.default_rng(seed), len(AWKWARD)
    B = rng.normal(size=(3, N, N)) * 10.0 ** rng.integers(-9, 9, (3, N, N))
    return graph_of(B[0] * np.eye(N, k=1), B[1:] * (rng.random((2, N, N)) < 0.1), AWKWARD)


def learn(data, lags=1, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cd.FitWarning)
        return cd.learn(data, lags=lags, **options)


def table(N=4, T=400, lags=2, seed=0, names="abcdefghijkl"):
    simulation = cd.simulate(N, T, lags, signed=True, autocorrelation=0.4 * bool(lags), seed=seed)
    return pd.DataFrame(simulation.data, columns=list(names[:N]))


@cache
def awkward_fit():
    return learn(table(7, names=AWKWARD), 2, signed=True)


@cache
def pair_fit(lag):
    """y = 2x + noise at lag 0, or y(t) = 0.8 x(t − 1) + noise. The effect is the first column."""
    x, noise = np.random.default_rng(lag).normal(size=(2, 2000))
    return learn(pd.DataFrame({"y": (0.8 * np.roll(x, 1) if lag else 2 * x) + noise, "x": x}))
