"""The objective of DYNOTEARS (Pamfil et al., 2020): least squares and L1 over signed weights."""

import cvxdag as cd

truth = cd.simulate(N=8, T=2000, lags=1, signed=True)
problem = cd.Problem(
    truth.data,
    lags=1,
    objective=cd.LeastSquares() + cd.L1(w=0.05, a=0.05),
    constraints=[cd.Acyclic()],
    intercept=False,
)

# Its measure of cycles is a matrix exponential. Any measure leaves the same graphs feasible.
for label, backend in [
    ("matrix exponential", cd.Multipliers(acyclicity=cd.MatrixExponential())),
    ("log-det", cd.Multipliers()),
    ("exact search", cd.Subsets()),
]:
    result = problem.solve(backend)
    print(f"{label:20} objective {result.objective:.6f} ({result.status})")
