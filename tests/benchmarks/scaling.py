"""Time and memory of the paper's estimator as N, P and T grow, from data to reported graph."""

import cvxdag as cd
from tests.benchmarks.measuring import (
    apart,
    authors,
    gram_seconds,
    main,
    peak_bytes,
    timed,
    warm_up,
)


def fit(N, P, T, seed):
    """Return the seconds, the peak in GB, the Gram product's seconds, and the graph's scores."""
    warm_up()
    # With more lags, a process that has loops through time is hardly ever stable.
    truth = cd.simulate(N, T, P, feedback=P <= 4, seed=seed)
    seconds, result = timed(cd.learn, truth.data, P, **authors(N, T, P))
    peak, scores = peak_bytes() / 1e9, cd.metrics.compare(result.graph, truth)
    del result
    return seconds, peak, gram_seconds(truth.data, P), scores


def thousand(targets, seed):
    for draw in range(3):
        seconds, peak, gram, scores = apart(fit, 1000, 2, 5000, seed + draw)
        print(f"N=1000: {seconds:.1f} s; the Gram product takes {gram:.2f} s")
        targets.check("  times the Gram product", seconds / gram, most=20)
        targets.check("  peak GB", peak, most=2)
        targets.check("  F1 of W", scores.W.f1, least=0.995)
        targets.check("  F1 of A", scores.A.f1, least=0.98)


def largest(targets, seed):
    seconds, peak, gram, scores = apart(fit, 4000, 2, 16_000, seed)
    print(f"N=4000, T=16000: the Gram product takes {gram:.1f} s; F1 of A is {scores.A.f1:.4f}")
    targets.check("  seconds", seconds, most=600)
    targets.check("  peak GB", peak, most=8)
    targets.check("  F1 of W", scores.W.f1, least=0.99)


def growth(targets, seed):
    sizes = [(N, 2, 5000) for N in (50, 200, 500, 1000, 2000)]
    sizes += [(200, P, 5000) for P in (0, 4, 8)] + [(200, 2, T) for T in (500, 50_000, 500_000)]
    print("| N | P | T | seconds | peak GB | F1 of W |\n|---|---|---|---|---|---|")
    for N, P, T in sizes:
        seconds, peak, _, scores = apart(fit, N, P, T, seed)
        print(f"| {N} | {P} | {T:,} | {seconds:.3g} | {peak:.2f} | {scores.W.f1:.3f} |", flush=True)


if __name__ == "__main__":
    main(__doc__, {"thousand": thousand, "growth": growth, "largest": largest})
