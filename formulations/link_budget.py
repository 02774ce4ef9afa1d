"""A budget of links: the three pairs of series that explain the most, at whatever lags."""

import cvxpy as cp

import cvxdag as cd

truth = cd.simulate(N=6, T=1000, lags=1, edges=8)
# The budget chooses the pairs. The price chooses their lags, and each series' own lags.
budget = cd.Constraint(lambda m: cp.sum(m.links) <= 3)
problem = cd.Problem(
    truth.data,
    lags=1,
    objective=cd.LeastSquares() + cd.EdgeCount(),
    constraints=[cd.NonNegative(), budget],
)
result = problem.solve()

print(result.status)
print(result.links().to_string(index=False))
