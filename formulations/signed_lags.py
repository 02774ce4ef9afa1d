"""Instantaneous effects that are not negative, and lagged effects of either sign."""

import cvxdag as cd

truth = cd.simulate(N=10, T=3000, lags=2, signed="lags")
problem = cd.Problem(truth.data, lags=2, constraints=[cd.NonNegative(a=False)])
result = problem.solve()

edges = result.edges()
print(edges[edges.weight < 0].to_string(index=False))
print(f"F1 of A: {cd.metrics.compare(result.graph, truth).A.f1:.2f}")
