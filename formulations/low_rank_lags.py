"""Low-rank lags: the past acts through a few combinations of the series."""

import cvxpy as cp
import numpy as np

import cvxdag as cd

generator = np.random.default_rng(0)
A = generator.normal(size=(20, 2)) @ generator.normal(size=(2, 20))
A *= 0.8 / np.linalg.norm(A, 2)
data = generator.normal(size=(2000, 20))
for t in range(1, len(data)):
    data[t] += data[t - 1] @ A

nuclear = cd.Penalty(lambda m: 0.25 * cp.norm(m.A, "nuc"))
problem = cd.Problem(
    data,
    lags=1,
    objective=cd.LeastSquares() + cd.L1(a=0) + nuclear,
    constraints=[cd.NonNegative(a=False)],
)
result = problem.solve()

# The reported graph is refitted edge by edge, without the penalty. The low rank is the minimiser's.
print(f"the rank of A is {np.linalg.matrix_rank(result.A[0], tol=1e-3)}, and the true one 2")
