"""Proofs of the BIC: unit-free, T = 2000, 2N edges, and noise of sizes 0.5 to 2."""

import importlib.util
import multiprocessing

import numpy as np

import cvxdag as cd
from tests.benchmarks.measuring import apart, main, peak_bytes, timed

T, SECONDS = 2000, 60


def series(N, P, signed, seed):
    return cd.simulate(N, T, P, edges=2 * N, noise_scale=(0.5, 2.0), signed=signed, seed=seed).data


def bic_problem(N, P, limits, signed, seed):
    price = np.log(T) / (2 * T)
    return cd.Problem(
        series(N, P, signed, seed),
        P,
        objective=cd.GaussianLikelihood() + cd.EdgeCount(price, price),
        constraints=[*limits, *([] if signed else [cd.NonNegative()])],
    )


def prove(N, P, limits, seeds):
    """Return the seconds of each proof, signed and not (inf if there was none), and the peak GB."""
    timed(bic_problem(6, 1, [cd.MaxEffects(1)], True, 0).solve, "subsets")
    seconds = []
    for signed in (True, False):
        for seed in seeds:
            spent, result = timed(bic_problem(N, P, limits, signed, seed).solve, "subsets", SECONDS)
            seconds.append(spent if result.status == "optimal" else np.inf)
    return np.reshape(seconds, (2, -1)), peak_bytes() / 1e9


def check(targets, N, P, limits, seeds):
    (signed, positive), peak = apart(prove, N, P, limits, seeds)
    print(f"N={N}, P={P} {limits}: signed {signed.round(1)} s, non-negative {positive.round(1)} s")
    targets.check("  most seconds", max(*signed, *positive), most=SECONDS)
    targets.check("  peak GB", peak, most=8)


def proofs(targets, seed):
    cases = [(25, 0, []), (20, 1, []), (15, 2, []), (25, 1, [cd.MaxCauses(3)])]
    for case in [*cases, *((10, P, [cd.MaxEffects(1)]) for P in (0, 1, 2))]:
        check(targets, *case, range(seed, seed + 3))


def reach(targets, seed):
    check(targets, 29, 0, [], [seed])


def _causal_learn(N, seed):
    from causallearn.search.ScoreBased.ExactSearch import bic_exact_search

    X = series(N, 0, True, seed)
    seconds, (found, _) = timed(bic_exact_search, X - X.mean(axis=0), search_method="astar")
    ours, result = timed(bic_problem(N, 0, [], True, seed).solve, "subsets")
    same = ((found + found.T != 0) == (result.W + result.W.T != 0)).all()
    print(f"N={N}: causal-learn {seconds:.1f} s, cvxdag {ours:.2f} s, same skeleton: {same}")


def peer(targets, seed):
    """Raise N until the A* search of causal-learn takes over a minute."""
    if not importlib.util.find_spec("causallearn"):
        return print("causal-learn is not installed")
    for N in range(10, 30, 2):
        child = multiprocessing.get_context("spawn").Process(target=_causal_learn, args=(N, seed))
        child.start()
        child.join(SECONDS + 5)
        if child.is_alive():
            child.kill()
            return print(f"N={N}: causal-learn took over {SECONDS} s")


if __name__ == "__main__":
    main(__doc__, {"proofs": proofs, "reach": reach, "peer": peer})
