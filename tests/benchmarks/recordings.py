"""One graph with weights for each recording: accuracy, comparisons, short panels and scale."""

import numpy as np

import cvxdag as cd
from tests.benchmarks.measuring import apart, main, peak_bytes, timed
from tests.panels import link_f1, people, waves

DRAWS = 8


def _discover(recordings, **options):
    return timed(cd.discover, recordings, quiet=True, **options)[1]


def accuracy(targets, seed):
    for name, flipped in [("all signs alike", 0.0), ("30% of the edges change sign", 0.3)]:
        draws = [people(flipped=flipped, seed=seed + k) for k in range(DRAWS)]
        scores = [link_f1(_discover(recordings).graph, weights) for recordings, weights in draws]
        targets.check(f"{name}: mean F1 of discover", np.mean(scores), least=0.95)
    alike = [_discover(people(vary=0, noise=1, seed=seed + k)[0]) for k in range(DRAWS)]
    pooled = sum("by_recording" not in result.settings for result in alike)
    targets.check(f"alike: draws of {DRAWS} that keep the pooled model", pooled, least=DRAWS)


def _any_difference(K, T, **options):
    """Compare two halves of the recordings. Return if any edge, and if a flipped one, is found."""
    recordings, weights = people(K, T, 6, **options)
    result = timed(cd.learn, recordings, 1, by_recording=True, signed=True)[1]
    found = result.compare(np.arange(K) >= K / 2).query("q < 0.05")
    pairs = {(edge.lag, frozenset([edge.cause, edge.effect])) for edge in found.itertuples()}
    flipped = np.argwhere(weights[0] * weights[-1] < 0)
    return len(found) > 0, [(lag, frozenset([f"x{i}", f"x{j}"])) in pairs for lag, i, j in flipped]


def comparisons(targets, seed):
    for name, K, T, vary in [("10 people each", 20, 100, 0.5), ("one period each", 2, 500, 0.0)]:
        like = [_any_difference(K, T, vary=vary, seed=seed + k)[0] for k in range(100)]
        targets.check(f"{name}: like groups of 100 with a difference", sum(like), most=10)
        runs = [_any_difference(K, T, vary=vary, flipped=0.2, seed=seed + k)[1] for k in range(40)]
        targets.check(
            "  share of the changes of sign found", np.mean(np.concatenate(runs)), least=0.9
        )


def short(targets, seed):
    for count in (10, 4):
        fits = [timed(cd.learn, waves(count, seed=seed + k), 1, levels=True)[1] for k in range(20)]
        errors = np.array([np.abs(np.diag(fit.graph.A[0]) - 0.5).max() for fit in fits])
        warned = np.array([any("Nickell" in text for text in fit.warnings) for fit in fits])
        print(
            f"{count} waves: median of the largest error in an own effect {np.median(errors):.3f}"
        )
        targets.check(
            "  draws of 20 within 0.1, or warned", np.sum((errors <= 0.1) | warned), least=18
        )


def _fit(K, seed):
    timed(cd.learn, people(3, N=25)[0], 1, by_recording=True, signed=True)
    recordings, weights = people(K, N=30, flipped=0.3, seed=seed)
    seconds, result = timed(cd.learn, recordings, 1, by_recording=True, signed=True)
    return seconds, peak_bytes() / 1e9, link_f1(result.graph, weights)


def scale(targets, seed):
    seconds, peak, f1 = apart(_fit, 200, seed)
    targets.check("200 recordings of 30 series: seconds", seconds, most=30)
    targets.check("  peak GB", peak, most=2)
    targets.check("  F1", f1, least=0.95)
    targets.check("2,000 recordings: times as long", apart(_fit, 2000, seed)[0] / seconds, most=13)


if __name__ == "__main__":
    main(
        __doc__, {"accuracy": accuracy, "comparisons": comparisons, "short": short, "scale": scale}
    )
