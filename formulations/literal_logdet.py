"""Why the log-det constraint cannot go into CVXPY as the paper writes it.

CVXPY accepts ``-log_det(I - W) <= 0`` because its atom reads only the symmetric part of a matrix.
That is another constraint, and only the empty graph meets it. The lifted form is convex too, but
every DAG meets it, so its value is a lower bound. Branching then closes the gap.
"""

import warnings

import cvxpy as cp
import numpy as np

import cvxdag as cd

N, strength = 4, 0.01
X = cd.simulate(N, T=2000, lags=0, edges=4, weights=(0.4, 0.8)).data

W = cp.Variable((N, N), nonneg=True)
score = cp.sum_squares(X - X @ W) / (2 * len(X)) + strength * cp.sum(W)
literal = cp.Problem(cp.Minimize(score), [-cp.log_det(np.eye(N) - W) <= 0])
# A feasible set of one point has no interior, so the solver doubts its last digits.
with warnings.catch_warnings(action="ignore"):
    literal.solve(solver=cp.CLARABEL)

problem = cd.Problem(X, lags=0, objective=cd.LeastSquares() + cd.L1(strength), intercept=False)
lifted = problem.to_cvxpy()
lifted.solve(solver=cp.CLARABEL)
result = problem.solve("conic")

print(f"literal constraint  {literal.value:.4f}  {np.sum(W.value > 0.01)} edges")
print(f"lifted relaxation   {lifted.value:.4f}  a lower bound")
edges = np.count_nonzero(result.graph.W)
print(f"conic               {result.objective:.4f}  {edges} edges, {result.status}")
