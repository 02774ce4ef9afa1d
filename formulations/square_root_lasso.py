"""The square-root lasso, as in CoLiDE: each series is weighed by its own fitted noise level.

CoLiDE fits each series' noise level σ beside the weights. At its best σ, the score is the root mean
square of the series' residual. It needs only the Gram matrix, so its cost does not grow with T.
"""

import cvxpy as cp
import numpy as np

import cvxdag as cd

score = cd.Score(lambda m: cp.sum(cp.norm(m.residual, axis=0)) / np.sqrt(m.T))
strength = np.sqrt(np.log(20) / 2000)

truth = cd.simulate(N=20, T=2000, lags=2, edges=40)
problem = cd.Problem(truth.data, lags=2, objective=score + cd.L1(strength / 2, strength))
result = problem.solve()
print(f"F1 of W: {cd.metrics.f1(result.graph.W, truth.W):.2f}")
