"""A backend of your own: order the series by variance, and solve for that one ordering."""

import numpy as np

import cvxdag as cd


class ByVariance(cd.Backend):
    """Assume that causes vary less than their effects."""

    name = "by-variance"

    def refusal(self, problem):
        if problem.required[: problem.N].any():
            return "an ordering by variance may contradict the required edges"
        return problem.why_inseparable()

    def solve(self, problem, run):
        N, P = problem.N, problem.P
        variances = np.diag(problem.design.gram)[:N]
        B = problem.columns.fit(variances[:, None] < variances).coefficients.T
        return cd.Solution(W=B[:N], A=B[N:].reshape(P, N, N))


cd.register_backend(ByVariance())
problem = cd.Problem(cd.simulate(N=10, T=2000, lags=1).data, lags=1)
for backend in ["by-variance", "subsets"]:
    result = problem.solve(backend)
    print(f"{backend:12} objective {result.objective:.6f} ({result.status})")
