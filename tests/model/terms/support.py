"""A small named data set, and one formulation for each term."""

from dataclasses import replace

import numpy as np
import pandas as pd

import cvxdag as cd

NAMES = ["a", "b", "c", "d"]
TRUTH = cd.simulate(4, 80, 2, edges=5, signed="lags", noise="student", seed=3)
DATA = pd.DataFrame(TRUTH.data + 2.0, columns=NAMES)

_weights = np.random.default_rng(0).uniform(0.01, 0.1, (3, 4, 4))
_rows = np.linspace(0.0, 2.0, 80)

SCORES = [
    cd.LeastSquares(),
    cd.WeightedLeastSquares(series={"b": 3.0}),
    cd.WeightedLeastSquares(series=[1, 2, 3, 4], rows=_rows),
    cd.GaussianLikelihood(),
    cd.Huber(),
    cd.Huber(0.3),
    cd.AbsoluteDeviations(),
]
PENALTIES = [
    cd.L1(),
    cd.L1(w=_weights[0], a=_weights[1:]),
    cd.L1(w=0.05, a=[0.02, 0.2], unit_free=True),
    cd.Ridge(0.3, [0.1, 0.6]),
    cd.ElasticNet(0.1, 0.2, l1_ratio=0.3),
    cd.CloseTo(TRUTH.W, TRUTH.A, 0.5),
    cd.CloseTo(W=TRUTH.W.T),
    cd.AdaptiveL1(replace(TRUTH, names=tuple(NAMES))),
    cd.GroupLasso(),
    cd.GroupLasso(_weights[0], instantaneous=True),
]
BOXES = [
    cd.NonNegative(),
    cd.NonNegative(w=False),
    cd.Bounds(-0.05, 0.1),
    cd.Bounds(upper=_weights[0], lag=0),
    cd.Bounds(0.2, 0.2, cause="a", effect="b", lag=1),
    cd.Forbid(["a", "b"], ["c", "d"]),
    cd.Require("a", "d", lag=[1, 2], least=0.3),
    cd.Require("a", "b", negative=True),
    cd.Tiers(["d"], ["a", "b"]),
    cd.OnlyCause("b"),
    cd.OnlyEffect("a", "c"),
]


def problem(objective=None, constraints=(), data=DATA, lags=2):
    return cd.Problem(data, lags, objective=objective, constraints=constraints)


def stacked(answer):
    return np.vstack([answer.W, *answer.A])


def edges(entries):
    """Spell the marked entries (D, N) as ``"ab0"``: cause, effect and lag."""
    return {f"{NAMES[i % 4]}{NAMES[j]}{i // 4}" for i, j in np.argwhere(entries)}
