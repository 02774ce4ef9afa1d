"""Fused lags: an effect tends to keep its weight from one lag to the next."""

import cvxpy as cp
import numpy as np

import cvxdag as cd

strength = cp.Parameter(nonneg=True, value=0.02)
fused = cd.Penalty(lambda m: cp.norm1(m.A[m.N :] - m.A[: -m.N]))

data = cd.simulate(N=20, T=1000, lags=3).data
problem = cd.Problem(data, lags=3, objective=cd.LeastSquares() + cd.L1() + strength * fused)

values = [0.0, 0.01, 0.03, 0.1]
for value, result in zip(values, problem.path(strength, values), strict=True):
    steps = np.count_nonzero(np.abs(np.diff(result.A, axis=0)) > 1e-6)
    print(f"strength {value}: {steps} weights differ from that of the lag before")
