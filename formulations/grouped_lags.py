"""A group lasso that keeps or drops all the lags of a pair together."""

import cvxdag as cd

truth = cd.simulate(N=10, T=1000, lags=3, edges=15)
problem = cd.Problem(
    truth.data, lags=3, objective=cd.LeastSquares() + cd.L1(a=0) + cd.GroupLasso(0.12)
)
result = problem.solve("multipliers")

linked, true = result.A.any(axis=0), truth.A.any(axis=0)
print(f"{linked.sum()} of {linked.size} pairs have lagged effects in the minimiser")
print(f"they include {(linked & true).sum()} of the {true.sum()} true pairs")
