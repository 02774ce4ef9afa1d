"""Time and memory of the paper's estimator as N, P and T grow, from data to reported graph."""

import numpy as np

import cvxdag as cd
from cvxdag.core.sparse import table_of
from tests.benchmarks.measuring import (
    apart,
    authors,
    gram_seconds,
    main,
    peak_bytes,
    timed,
    warm_up,
)


def fit(N, P, T, seed, unit_free=False):
    """Return the seconds, the peak in GB, the Gram product's seconds, and the F1 of W and of A."""
    warm_up()
    # With more lags, a process that has loops through time is hardly ever stable.
    scales = (0.5, 2.0) if unit_free else 1.0
    truth = cd.simulate(N, T, P, feedback=P <= 4, noise_scale=scales, seed=seed)
    # The truth is no part of the fit, and held dense it would add gigabytes to the peak.
    X, true = truth.data, [table_of(block.T) != 0 for block in (truth.W, *truth.A)]
    del truth
    settings = {"score": "unit-free"} if unit_free else authors(N, T, P)
    seconds, result = timed(cd.learn, X, P, **settings)
    peak, found = (
        peak_bytes() / 1e9,
        [table_of(x.T) != 0 for x in (result.graph.W, *result.graph.A)],
    )
    del result
    counts = np.array([[(a * b).nnz, a.nnz + b.nnz] for a, b in zip(true, found, strict=True)])
    f1 = [2 * part[:, 0].sum() / max(part[:, 1].sum(), 1) for part in (counts[:1], counts[1:])]
    return seconds, peak, gram_seconds(X, P) if N <= 4000 else None, *f1


def thousand(targets, seed):
    for unit_free, most, least in [(False, 4, 0.995), (True, 9, 0.98)]:
        for draw in range(3):
            seconds, peak, gram, w, a = apart(fit, 1000, 2, 5000, seed + draw, unit_free)
            print(f"N=1000{', unit-free' * unit_free}: {seconds:.1f} s; Gram product {gram:.2f} s")
            targets.check("  times the Gram product", seconds / gram, most=most)
            targets.check("  peak GB", peak, most=2)
            targets.check("  F1 of W", w, least=least)
            if not unit_free:
                targets.check("  F1 of A", a, least=0.98)


def large(targets, seed):
    seconds, peak, gram, w, a = apart(fit, 4000, 2, 16_000, seed)
    print(f"N=4000, T=16000: {seconds:.0f} s; Gram product {gram:.1f} s; F1 of A {a:.4f}")
    targets.check("  times the Gram product", seconds / gram, most=4)
    targets.check("  peak GB", peak, most=4)
    targets.check("  F1 of W", w, least=0.99)
    shared = apart(under_common_factors, 4000, 16_000, seed)
    targets.check(
        f"  with three strong factors, {shared:.0f} s, over that", shared / seconds, most=1.5
    )


def under_common_factors(N, T, seed):
    """Return the seconds of a fit when factors hold about half of each series' variance."""
    warm_up()
    X, generator = cd.simulate(N, T, 2, seed=seed).data, np.random.default_rng(seed)
    X = X + generator.normal(size=(len(X), 3)) @ generator.uniform(0.5, 1, (3, N))
    return timed(cd.learn, X, 2, **authors(N, T))[0]


def largest(targets, seed):
    seconds, peak, _, w, a = apart(fit, 10_000, 2, 20_000, seed)
    print(f"N=10000, T=20000: F1 of A {a:.4f}")
    targets.check("  seconds", seconds, most=1200)
    targets.check("  peak GB", peak, most=14)
    targets.check("  F1 of W", w, least=0.99)


def growth(targets, seed):
    sizes = [(N, 2, 5000) for N in (50, 200, 500, 1000, 2000)]
    sizes += [(200, P, 5000) for P in (0, 4, 8)] + [(200, 2, T) for T in (500, 50_000, 500_000)]
    print("| N | P | T | seconds | peak GB | F1 of W |\n|---|---|---|---|---|---|")
    for N, P, T in sizes:
        seconds, peak, _, f1, _ = apart(fit, N, P, T, seed)
        print(f"| {N} | {P} | {T:,} | {seconds:.3g} | {peak:.2f} | {f1:.3f} |", flush=True)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (thousand, growth, large, largest)})
