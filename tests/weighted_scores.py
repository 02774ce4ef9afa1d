"""Scores that weigh 1000 rows unevenly, with their false edges and the coverage of their errors."""

import warnings

import cvxpy as cp
import numpy as np

import cvxdag as cd

T, N = 1000, 10
FORGET = 0.99 ** np.arange(T)[::-1] / 100
UNEVEN = np.random.default_rng(0).lognormal(size=(T, N))
SCORES = {
    "plain": cd.Score(lambda m: cp.sum_squares(m.residual) / (2 * m.T)),
    "slice": cd.Score(lambda m: cp.sum_squares(m.residual[:200]) / 400),
    "forgetting": cd.Score(lambda m: cp.sum(FORGET @ cp.square(m.residual)) / 2),
    "uneven rows": cd.WeightedLeastSquares(rows=UNEVEN[:, 0] / UNEVEN.mean()),
    "uneven cells": cd.WeightedLeastSquares(cells=UNEVEN / UNEVEN.mean()),
    "Huber, forgetting": cd.Score(lambda m: cp.sum(FORGET @ cp.huber(m.residual, 1.3)) / 2),
    "absolute, slice": cd.Score(lambda m: cp.sum(cp.abs(m.residual[:200])) / 200),
}


def solved(X, objective, constraints=None):
    with warnings.catch_warnings(action="ignore", category=cd.FitWarning):
        problem = cd.Problem(X, 1, objective=objective, constraints=constraints)
        return problem.solve(cd.Multipliers(effort=0))


def false_edges(score, draws, seed=0, rows=T):
    """Count the edges that are reported on independent noise."""
    noises = np.random.default_rng(seed).normal(size=(draws, rows + 1, N))
    return sum(len(solved(X, score + cd.L1(0.05, 0.05)).edges()) for X in noises)


def coverage(score, draws, level, seed=0):
    """Return the share of the intervals that hold each series' true weight on its own past."""
    covered = []
    for X in np.random.default_rng(seed).normal(size=(draws, T + 1, N)):
        for t in range(1, T + 1):
            X[t] += 0.6 * X[t - 1]
        edges = solved(X, score + cd.L1(0.2, 0.2)).edges(level=level).query("cause == effect")
        covered += ((edges.lower < 0.6) & (edges.upper > 0.6)).tolist()
    return sum(covered) / (draws * N)
