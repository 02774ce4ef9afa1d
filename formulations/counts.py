"""Counts: each series is Poisson, and its causes act on the logarithm of its mean."""

import cvxpy as cp
import numpy as np

import cvxdag as cd

generator = np.random.default_rng(0)
counts = np.zeros((2000, 6))
for t in range(1, len(counts)):
    counts[t, 0] = generator.poisson(1.5)
    for j in range(1, 6):
        cause = counts[t, j - 1] if j % 2 else counts[t - 1, j - 1]
        counts[t, j] = generator.poisson(np.exp(0.2 * cause - 0.2))

poisson = cd.Score(lambda m: cp.sum(cp.exp(m.prediction) - cp.multiply(m.data, m.prediction)) / m.T)
problem = cd.Problem(counts, lags=1, objective=poisson + cd.L1(0.02, 0.03))
print(problem.solve().edges())
