"""The paper's estimator: least squares and L1 over non-negative weights, with no intercept."""

import cvxdag as cd

truth = cd.simulate(N=10, T=5000, lags=2)
problem = cd.Problem(
    truth.data,
    lags=2,
    objective=cd.LeastSquares() + cd.L1(w=0.01, a=0.025),
    constraints=[cd.NonNegative(), cd.Acyclic(s=1.0)],
    intercept=False,
)
local, exact = problem.solve("multipliers"), problem.solve("subsets")

print(f"the paper's method reaches {local.objective:.6f} ({local.status})")
print(f"the exact search reaches   {exact.objective:.6f} ({exact.status})")
print(f"F1 of W: {cd.metrics.f1(exact.graph.W, truth.W):.2f}")
