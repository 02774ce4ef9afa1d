"""Random separable problems, and their twins in CVXPY."""

import cvxpy as cp
import numpy as np

from cvxdag.data import Design
from cvxdag.model.lasso.problem import ColumnForm, LassoProblem
from tests.oracle import solve_tightly


def random_columns(seed, N=4, P=1, T=40, likelihood=False):
    """Return a problem that uses every field, and the rows behind its Gram matrix."""
    rng, D = np.random.default_rng(seed), N * (P + 1)
    rows = rng.normal(size=(T, D)) @ (np.eye(D) + 0.4 * rng.normal(size=(D, D))) / np.sqrt(T)
    ridge, centre = rng.choice([0, 0.3], (D, N)), rng.normal(0, 0.3, (D, N))
    lower = rng.choice([-np.inf, -0.2, 0.0], (D, N))
    lower[N:][rng.random((D - N, N)) < 0.1] = 0.05
    form = ColumnForm(
        gram=rows.T @ rows,
        weight=np.full(N, 1.5) if likelihood else rng.uniform(0.5, 2, N),
        likelihood=likelihood,
        l1=rng.choice([0.02, 0.2] if likelihood else [0, 0.02, 0.2], (D, N)),
        ridge=ridge,
        pull=ridge * centre,
        constant=(ridge * centre**2).sum(axis=0) / 2,
        lower=lower,
        upper=rng.choice([np.inf, 0.3], (D, N)),
    )
    return LassoProblem.add([form], Design.of_gram(form.gram, tuple(map(str, range(N))), T)), rows


def column_optimum(columns, rows, j, allowed):
    """Solve one effect's problem in CVXPY."""
    b, w, ridge = cp.Variable(columns.D), columns.weight[j], columns.ridge[j]
    rho = cp.Variable() if columns.likelihood else 1.0
    centre = np.divide(columns.pull[j], ridge, out=np.zeros(columns.D), where=ridge > 0)
    cost = w * cp.sum_squares(rho * rows[:, j] - rows @ b) / 2 + columns.l1[j] @ cp.abs(b)
    cost += ridge @ cp.square(b - rho * centre) / 2
    if columns.likelihood:
        cost -= w * cp.log(rho * np.linalg.norm(rows[:, j]))
    limits = [b[i] == 0 for i in range(columns.N) if not allowed[i]]
    limits += [b[i] >= rho * v for i, v in enumerate(columns.lower[j]) if np.isfinite(v)]
    limits += [b[i] <= rho * v for i, v in enumerate(columns.upper[j]) if np.isfinite(v)]
    return solve_tightly(cp.Problem(cp.Minimize(cost), limits))
