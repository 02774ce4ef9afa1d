"""A noise variance for each series: the edges do not depend on the unit of any column."""

import numpy as np

import cvxdag as cd

truth = cd.simulate(N=8, T=3000, lags=1, edges=10, noise_scale=(0.5, 2.0))
objective = cd.GaussianLikelihood() + cd.L1(unit_free=True)
problem = cd.Problem(truth.data, lags=1, objective=objective)
result = problem.solve()
rescaled = cd.Problem(truth.data * np.logspace(-3, 3, 8), lags=1, objective=objective).solve()

# This score cannot tell the direction of an edge that is marked undecided.
print(result.edges().to_string(index=False))
same = np.array_equal(result.graph.W != 0, rescaled.graph.W != 0)
print(f"the same edges with columns scaled by 0.001 to 1000: {same}")
