"""The BIC: a Gaussian likelihood and a price of log T / 2T for each edge, minimised exactly."""

import numpy as np

import cvxdag as cd

truth = cd.simulate(N=8, T=2000, lags=1, edges=10, signed=True, noise_scale=(0.5, 2.0))
T = len(truth.data) - 1
price = np.log(T) / (2 * T)
objective = cd.GaussianLikelihood() + cd.EdgeCount(price, price)
problem = cd.Problem(truth.data, lags=1, objective=objective, constraints=[])
result = problem.solve()

# Nothing is dropped after the fit, so the proof is about the edges that are printed.
print(result.status)
print(result.edges().to_string(index=False))
