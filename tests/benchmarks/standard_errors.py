"""False edges and the coverage of intervals under weights on rows, and the cost of the errors."""

import numpy as np

import cvxdag as cd
from cvxdag.inference.low_effort_fit import pruned_graph
from tests.benchmarks.measuring import main, timed
from tests.weighted_scores import SCORES, coverage, false_edges


def noise(targets, seed, draws=30):
    # The weighted scores have 200 to 370 effective rows.
    plain = false_edges(SCORES["plain"], 4 * draws, seed, rows=200) / 4
    print(f"false edges in {draws} fits to 200 plain rows: {plain:g}")
    for name, score in SCORES.items():
        found = false_edges(score, draws, seed)
        targets.check(f"false edges, {name}", found, most=round(plain + 3 * np.sqrt(plain + 1)))


def intervals(targets, seed, draws=60):
    for name, score in SCORES.items():
        covered = coverage(score, draws, 0.9, seed)
        targets.check(f"coverage of 90% intervals, {name}, off by", abs(covered - 0.9), most=0.05)


def cost(targets, seed, N=1000, T=2000):
    X, weights = cd.simulate(N, T, 1, seed=seed).data, np.linspace(0.5, 1.5, T)
    problem = cd.Problem(X, 1, objective=cd.WeightedLeastSquares(rows=weights) + cd.L1())
    seconds, result = timed(problem.solve)
    share = timed(pruned_graph, problem, result.certificate._point)[0] / seconds
    targets.check("pruning with its errors, as a share of the solve", share, most=0.3)


if __name__ == "__main__":
    main(__doc__, {"noise": noise, "intervals": intervals, "cost": cost})
