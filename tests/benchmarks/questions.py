"""How often `attribute` finds a planted shock, and what it costs on a large graph."""

import warnings

import numpy as np

import cvxdag as cd
from tests.benchmarks.measuring import apart, main, peak_bytes, timed, warm_up


def planted_cases(seed):
    """Plant a shock in new rows, and ask each series that it moves for the source.

    Yield how far the series moves, in its standard deviations, and whether the source has the
    largest part of all and of the other series, and then the largest z-score likewise.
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
    source = rng.choice(np.flatnonzero(reach.max(axis=1) > 1e-9))
    push = rng.choice([-5, 5]) * noise[source] * responses[:, source]
    new[100:103] += push
    moves = np.abs(push) / past.std(axis=0)
    for asked in np.flatnonzero((moves.max(axis=0) >= 1) & (np.arange(N) != source)):
        row, others = 100 + moves[:, asked].argmax(), np.arange(N) != asked
        parts = result.attribute(new[:103], result.names[asked]).loc[row].abs().to_numpy()[:N]
        scores = np.abs(new[row] - past.mean(axis=0)) / past.std(axis=0)
        ranked = (parts, parts * others, scores, scores * others)
        yield moves[:, asked].max(), *(sizes.argmax() == source for sizes in ranked)


def planted(targets, seed, graphs=200):
    with warnings.catch_warnings(action="ignore", category=cd.FitWarning):
        cases = np.array([case for k in range(graphs) for case in planted_cases(seed + k)], float)
    for least in (1, 1.5, 2):
        seen = cases[cases[:, 0] >= least]
        first, other, score, other_score = seen[:, 1:].mean(axis=0)
        print(
            f"{len(seen)} series move by {least} sd or more. The source is first in {first:.1%}, "
            f"and by z-score in {score:.1%}. Leaving out the series itself: {other:.1%} and "
            f"{other_score:.1%}"
        )
    targets.check("share ranked first, where the series moves by 2 sd", first, least=0.9)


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
