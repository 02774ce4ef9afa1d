"""The search under a price on edges: beside proofs, beside FLOP, and beside the lasso's time.

python -m tests.benchmarks.counting_search [optimum] [flop] [large]
"""

import numpy as np

import cvxdag as cd
from cvxdag.core.dag import stack
from tests.benchmarks.measuring import apart, main, peak_bytes, timed


def bic(data, lags, constraints=(), times=1):
    price = times * np.log(len(data) - lags) / (2 * (len(data) - lags))
    objective = cd.GaussianLikelihood() + cd.EdgeCount(price, price)
    return cd.Problem(data, lags, objective=objective, constraints=constraints)


def warm_up():
    timed(bic(cd.simulate(6, 500).data, 2).solve, "multipliers")


def optimum(targets, first, draws=200):
    """A draw whose optimum is not proved counts as a miss."""
    found = 0
    for seed in range(first, first + draws):
        N, lags, signed = 8 + seed % 8, seed % 3, seed // 24 % 2 == 0
        truth = cd.simulate(
            N, 2000, lags, edges=2 * N, noise_scale=(0.5, 2), signed=signed, seed=seed
        )
        problem = bic(truth.data, lags, [] if signed else [cd.NonNegative()])
        search, proof = (
            timed(problem.solve, by)[1].certificate for by in ("multipliers", "subsets")
        )
        found += proof.optimal and search.objective < proof.objective + 1e-7
    targets.check("share of searches that reach the proved optimum", found / draws, least=0.98)


def dense_graph(N, seed):
    """Return 1000 standardised rows, and the edges of a signed graph of mean degree 8."""
    rng = np.random.default_rng(seed)
    edges, order = np.triu(rng.random((N, N)) < 8 / (N - 1), 1), rng.permutation(N)
    W = (edges * rng.uniform(0.25, 1, (N, N)) * rng.choice([-1, 1], (N, N)))[np.ix_(order, order)]
    rows = rng.normal(size=(1000, N)) * rng.uniform(0.5, 2, N) @ np.linalg.inv(np.eye(N) - W)
    return (rows - rows.mean(axis=0)) / rows.std(axis=0), W != 0


def member_of(marks):
    """Return a DAG of the class that FLOP's marks describe, by the method of Dor and Tarsi."""
    edges, loose, left = marks == 1, marks == 2, np.ones(len(marks), dtype=bool)
    joined = edges | edges.T | loose | np.diag(left)
    while left.any():
        sinks = np.flatnonzero(left & ~edges[:, left].any(axis=1))
        sink = next(v for v in sinks if joined[np.ix_(loose[v] & left, joined[v] & left)].all())
        edges[loose[sink] & left, sink], left[sink] = True, False
    return edges


def marks_of(rows, edges, truth):
    """Return a DAG's BIC at FLOP's usual price, which is twice the BIC's, and its wrong pairs."""
    T, score = len(rows), 2 * np.log(len(rows)) * edges.sum()
    for target, causes in zip(rows.T, edges.T, strict=True):
        score += T * np.log(
            np.var(target - rows[:, causes] @ np.linalg.lstsq(rows[:, causes], target)[0])
        )
    return score, np.sum((edges | edges.T) != (truth | truth.T)) / 2


def flop(targets, first, sizes=((50, 8), (200, 3))):
    import flopsearch

    warm_up()
    for N, draws in sizes:
        excess = np.zeros(2)
        for seed in range(first, first + draws):
            rows, truth = dense_graph(N, seed)
            seconds, result = timed(bic(rows, 0, times=2).solve, "multipliers")
            # FLOP 0.3.0 can overrun its `timeout` by far, so its restarts grow to fill our time.
            taken, restarts = 0.0, 1
            while taken < seconds:
                taken, marks = timed(flopsearch.flop, rows, 2.0, restarts=restarts - 1)
                restarts *= 2
            theirs = member_of(np.asarray(marks))
            both = [marks_of(rows, edges, truth) for edges in (result.certificate.W != 0, theirs)]
            excess += np.subtract(*both) / draws
        targets.check(f"N = {N}: mean BIC above FLOP's", round(excess[0], 6), most=0)
        targets.check(f"N = {N}: mean errors in the skeleton above FLOP's", excess[1], most=0)


def large_fit(N, counted, seed):
    """Return the seconds, the peak of memory and the F1 of one fit."""
    warm_up()
    truth = cd.simulate(N, 5000, 2, seed=seed)
    objective = cd.GaussianLikelihood() + (cd.EdgeCount() if counted else cd.L1(unit_free=True))
    seconds, result = timed(lambda: cd.Problem(truth.data, 2, objective=objective).solve())
    found, true = (stack(one.W, one.A) != 0 for one in (result.graph, truth))
    return seconds, peak_bytes(), 2 * (found & true).sum() / (found.sum() + true.sum())


def large(targets, first, N=1000):
    (seconds, peak, f1), (lasso, _, _) = (apart(large_fit, N, way, first) for way in (True, False))
    targets.check(f"N = {N}: time over the lasso's", seconds / lasso, most=3)
    targets.check(f"N = {N}: GB", peak / 1e9, most=2)
    targets.check(f"N = {N}: F1", f1, least=0.997)


if __name__ == "__main__":
    main(__doc__, {"optimum": optimum, "flop": flop, "large": large})
