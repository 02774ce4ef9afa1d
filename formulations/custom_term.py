"""Terms of your own: a function of the model, and a class."""

import cvxpy as cp

import cvxdag as cd


class Fading(cd.Penalty):
    """An L1 penalty on A that grows with the lag."""

    def __init__(self, rate):
        self.rate = rate

    def expression(self, m):
        return sum(self.rate * p * cp.sum(cp.abs(m.lag(p))) for p in range(1, m.P + 1))


data = cd.simulate(N=4, T=1000, lags=2).data
problem = cd.Problem(
    data,
    lags=2,
    objective=cd.LeastSquares() + Fading(0.02) + cd.Penalty(lambda m: 0.1 * cp.norm(m.W, "nuc")),
    constraints=[cd.NonNegative(), cd.Constraint(lambda m: cp.sum(m.W, axis=1) <= 0.5)],
)
result = problem.solve("conic")
print(f"{problem.objective}: {result.objective:.6f} ({result.status})")

# Fading compiles to a column form, so it is as fast as the built-in L1.
large = cd.simulate(N=50, T=1000, lags=2).data
result = cd.Problem(large, lags=2, objective=cd.LeastSquares() + cd.L1(a=0) + Fading(0.05)).solve()
print(f"50 series: {result.objective:.6f} in {result.seconds:.2f} s")
