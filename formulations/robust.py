"""Robust scores, on a series in which one shock in twenty is ten times the usual size."""

import numpy as np

import cvxdag as cd

N, T = 8, 1000
truth = cd.simulate(N=N, T=T, lags=1, edges=12)
generator = np.random.default_rng(0)
shocks = generator.standard_normal((T, N)) * np.where(generator.random((T, N)) < 0.05, 10, 1)
data, spread = np.zeros((T, N)), np.linalg.inv(np.eye(N) - truth.W)
for t in range(1, T):
    data[t] = (data[t - 1] @ truth.A[0] + shocks[t]) @ spread

problem = cd.Problem(data, lags=1, objective=cd.Huber() + cd.L1(w=0.03, a=0.05))
results = {
    "Huber": problem.solve("multipliers"),
    # learn puts the default penalties in the unit of each score.
    "absolute deviations": cd.learn(data, lags=1, score="absolute", backend="multipliers"),
    "least squares": cd.learn(data, lags=1),
}
for label, result in results.items():
    found = cd.metrics.compare(result.graph, truth).W
    print(f"{label:20} F1 of W {found.f1:.2f}, relative squared error {found.error:.4f}")
