"""The static model: rows are independent samples, and there are no lags."""

import cvxdag as cd

truth = cd.simulate(N=10, T=2000, lags=0, edges=15)
problem = cd.Problem(truth.data, lags=0, objective=cd.LeastSquares() + cd.L1())
result = problem.solve()

print(f"{result.status}, with the causal order {' '.join(result.graph.order)}")
print(f"F1 of W: {cd.metrics.f1(result.graph.W, truth.W):.2f}")
