"""Answers that owe nothing to the backends, and the kinds of data to try them on."""

import itertools
import warnings

import cvxpy as cp
import numpy as np

from cvxdag.simulation import simulate

KINDS = ("long", "short", "unequal", "standardised", "signed", "rank-deficient")


def solve_tightly(program):
    """Return the value of a `cp.Problem` at the tightest tolerance that Clarabel can meet."""
    for tolerance in (1e-10, 1e-9, 1e-8, 1e-7):
        options = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tolerance)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                program.solve(solver=cp.CLARABEL, warm_start=False, **options)
            except cp.SolverError:
                continue
        if program.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            return float(program.value)
    value = float(program.solve(solver=cp.SCS, eps=1e-9))
    assert program.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED), program.status
    return value


def enumerate_optimum(problem):
    """Return the least value over all N! orderings, for data near unit size; inf if infeasible."""
    orders = itertools.permutations(range(problem.N))
    return min(solve_tightly(problem.to_cvxpy(order)) for order in orders)


def sample(kind, N, seed, lags=1, T=None):
    """Return the (T + lags, N) series of one of `KINDS`, with up to 2N instantaneous edges.

    "signed" has negative effects too. "rank-deficient" has fewer windows than regressors, unless
    that would leave fewer than three.
    """
    assert kind in KINDS, kind
    rows = {"short": 200, "rank-deficient": max(N * (lags + 1) - 1, 3)}
    X = simulate(
        N,
        T or rows.get(kind, 5000),
        lags,
        edges=min(2 * N, N * (N - 1) // 2),
        noise_scale=(0.5, 2.0) if kind == "unequal" else 1.0,
        signed=kind == "signed",
        seed=seed,
    ).data
    return (X - np.mean(X, axis=0)) / np.std(X, axis=0) if kind == "standardised" else X
