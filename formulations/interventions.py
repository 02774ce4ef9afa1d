"""Interventions: a series that was set from outside does not count in its own equation there.

It still counts as a cause of the others, which is what shows the direction of its edges.
"""

import numpy as np

import cvxdag as cd

T, generator = 1000, np.random.default_rng(0)
W = np.diag([0.6, 0.6, 0.6], 1)

# In four rows of five, one series is set to a value of our own.
chosen = np.equal.outer(np.arange(T) % 5, np.arange(4))
data = np.zeros((T, 4))
for j in range(4):
    natural = data @ W[:, j] + generator.normal(size=T)
    data[:, j] = np.where(chosen[:, j], generator.normal(0, 1.5, T), natural)

problem = cd.Problem(data, lags=0, objective=cd.WeightedLeastSquares(cells=~chosen) + cd.L1(0.03))
for name, stated in [("ignored", cd.Problem(data, lags=0)), ("left out", problem)]:
    error = np.abs(stated.solve().graph.W - W).max()
    print(f"interventions {name}: the largest error in W is {error:.2f}")
