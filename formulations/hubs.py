"""Hubs: a few series cause many others. A norm on each cause's row of W drops whole rows."""

import cvxpy as cp
import numpy as np

import cvxdag as cd

generator = np.random.default_rng(0)
data = generator.normal(size=(500, 20))
data[:, 2:] += data[:, :2] @ generator.uniform(0.1, 0.3, (2, 18))

rows = cd.Penalty(lambda m: 0.3 * cp.sum(cp.norm(m.W, 2, axis=1)))
problem = cd.Problem(data, lags=0, objective=cd.LeastSquares() + rows)
result = problem.solve()

print(
    f"the causes are the series {np.flatnonzero(result.W.any(axis=1))}, and the true ones 0 and 1"
)
