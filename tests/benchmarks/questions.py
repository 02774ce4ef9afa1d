"""How often `attribute` finds a planted shock, and what it costs on a large graph."""

import warnings

import numpy as np

import cvxdag as cd
from tests.benchmarks.measuring import apart, main, peak_bytes, timed, warm_up


def planted_case(seed):
    """Plant a shock upstream of a series in new rows, and ask for its source.

    Return how far it moves that series, in its standard deviations, and whether it is the largest
    part, the largest part of another series, and the largest z-score of all and of the others.
    """
    rng, N, P = np.random.default_rng(seed), 20, 1
    truth = cd.simulate(N, 2200, P, seed=seed, signed=True)
    X = np.asarray(truth.data)
    past, new = X[:2000], X[2000:].copy()
    result = cd.learn(past, P, signed=True, certify=False)
    total = np.linalg.inv(np.eye(N) - truth.W)
    responses = np.array([np.linalg.matrix_power(total @ truth.A[0], s) @ total for s in range(3)])
    noise = (X[1:] - X[1:] @ truth.W - X[:-1] @ truth.A[0]).std(axis=0)
    reach = np.abs(responses).max(axis=0) * ~np.eye(N, dtype=bool)
    source, asked = rng.choice(np.argwhere(reach > 1e-9))
    delay = np.abs(responses[:, source, asked]).argmax()
    push = rng.choice([-5, 5]) * noise[source] * responses[:, source]
    new[100:103] += push
    parts = result.attribute(new[:103], result.names[asked]).loc[100 + delay].abs().to_numpy()[:N]
    scores = np.abs(new[100 + delay] - past.mean(axis=0)) / past.std(axis=0)
    others = np.arange(N) != asked
    ranked = (parts, parts * others, scores, scores * others)
    return abs(push[delay, asked]) / past[:, asked].std(), *(r.argmax() == source for r in ranked)


def planted(targets, seed, graphs=200):
    with warnings.catch_warnings(action="ignore", category=cd.FitWarning):
        cases = np.array([planted_case(seed + k) for k in range(graphs)], dtype=float)
    for least in (1, 2):
        seen = cases[cases[:, 0] >= least]
        first, other, score, other_score = seen[:, 1:].mean(axis=0)
        print(
            f"{len(seen)} of {graphs} shocks move the series by {least} sd or more. Ranked first: "
            f"{first:.0%}, and by z-score {score:.0%}. Without the series itself: {other:.0%}, "
            f"and {other_score:.0%}"
        )
    targets.check("ranked first, of those that move it by 2 sd", first, least=0.9)


def large_case(seed, N, T):
    warm_up()
    X = np.asarray(cd.simulate(N, T, 2, seed=seed).data)
    fitting, result = timed(cd.learn, X, 2)
    asked = result.graph.order[-1]
    return fitting, timed(result.attribute, X, asked)[0], peak_bytes()


def large(targets, seed, N=1000, T=10_000):
    fitting, attributing, peak = apart(large_case, seed, N, T)
    targets.check("attribute, in times the fit", attributing / fitting, most=1)
    targets.check("peak GB, with the simulation and the fit", peak / 1e9, most=2)


if __name__ == "__main__":
    main(__doc__, {"planted": planted, "large": large})
