"""Proofs for terms that split by target and are no lasso: two lags, T = 2000 and 2N edges."""

import numpy as np

import cvxdag as cd
from tests.benchmarks.measuring import main, timed
from tests.split_terms import root

N, T = 12, 2000


def _prove(targets, seed, name, objective):
    for draw in range(3):
        X = cd.simulate(N, T, 2, edges=2 * N, seed=seed + draw).data
        seconds, result = timed(cd.Problem(X, 2, objective=objective).solve, "subsets", 60)
        targets.check(f"{name}, N={N}: seconds", seconds, most=60)
        targets.check("  gap", result.gap, most=1e-6)
        targets.check("  verified", result.certificate.verify(), least=1)


def group_lasso(targets, seed):
    _prove(targets, seed, "group lasso", cd.LeastSquares() + cd.L1(a=0) + cd.GroupLasso())


def square_root(targets, seed):
    strength = np.sqrt(np.log(N) / T)
    _prove(targets, seed, "square-root lasso", cd.Score(root) + cd.L1(strength / 2, strength))


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in [group_lasso, square_root]})
