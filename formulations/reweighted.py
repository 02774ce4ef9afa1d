"""A non-convex penalty by reweighting: here the log penalty, ``λ·ε·log(1 + |b|/ε)``.

A concave penalty lies below its tangent, and the tangent at the last answer is a weighted L1. So
each round is a convex formulation, and lowers the true objective. For SCAD or MCP, change `slope`.
A round's "optimal" speaks of that round alone: the non-convex problem gets no proof.
"""

import numpy as np

import cvxdag as cd

STRENGTH, EPSILON = 0.15, 0.1


def slope(weights):
    """The derivative of the penalty at each weight."""
    return STRENGTH * EPSILON / (EPSILON + np.abs(weights))


truth = cd.simulate(N=4, T=5000, lags=1, edges=4, weights=(0.4, 0.8))
W, A = np.zeros((4, 4)), np.zeros((1, 4, 4))
for number in range(1, 5):
    objective = cd.LeastSquares() + cd.L1(slope(W), slope(A))
    problem = cd.Problem(truth.data, lags=1, objective=objective)
    result = problem.solve()
    W, A = result.W, result.A
    print(f"round {number}: the error of W is {cd.metrics.normalized_error(W, truth.W):.4f}")
