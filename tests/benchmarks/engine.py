"""The tuned engine against the plain dense multipliers, on the authors' protocol with P = 2."""

import numpy as np

import cvxdag as cd
from tests.benchmarks.measuring import authors, main, timed

PLAIN = cd.Multipliers(inner="dense", effort=0)


def against_plain(N, T, seed):
    """Return our seconds, the baseline's, and our objective's excess over its cyclic answer."""
    X, settings = cd.simulate(N, T, seed=seed).data, authors(N, T)

    def ours():
        return [timed(cd.learn, X, 2, backend="multipliers", **settings) for _ in range(5)]

    # Ours runs on both sides of the baseline, so that a drift in the machine's speed cancels.
    before, (seconds, plain) = ours(), timed(cd.learn, X, 2, backend=PLAIN, **settings)
    runs = before + ours()
    assert plain.stopped is None
    excess = runs[0][1].objective / plain.history[-1].objective - 1
    return np.median([run[0] for run in runs]), seconds, excess


def speed(targets, seed):
    for N, draws, least in [(50, 15, 50), (200, 2, 100)]:
        ours, plain, excess = np.array([against_plain(N, 5000, seed + k) for k in range(draws)]).T
        print(f"N={N}, T=5000: {np.median(ours):.3f} s against {np.median(plain):.1f} s")
        targets.check("  times faster, median", np.median(plain / ours), least=least)
        targets.check("  worst excess of the objective", excess.max(), most=1e-4)


def objective(targets, seed):
    cases = [(50, 100, 4), (50, 500, 4), (50, 1000, 4), (100, 100, 1), (100, 500, 2)]
    for N, T, draws in [*cases, (100, 5000, 2), (200, 500, 1), (200, 100, 1)]:
        excess = max(against_plain(N, T, seed + k)[2] for k in range(draws))
        targets.check(f"N={N}, T={T}: worst excess in {draws}", excess, most=1e-4)


def defaults(targets, seed):
    truths = [cd.simulate(seed=seed + k) for k in range(50)]
    scores = [cd.metrics.compare(cd.learn(truth.data, 2).graph, truth) for truth in truths]
    for block, f1, error in [("W", 0.995, 0.0025), ("A", 0.98, 0.007)]:
        found = [getattr(score, block) for score in scores]
        targets.check(f"N=50: median F1 of {block}", np.median([s.f1 for s in found]), least=f1)
        targets.check(f"N=50: error of {block}", np.median([s.error for s in found]), most=error)


if __name__ == "__main__":
    main(__doc__, {"speed": speed, "objective": objective, "defaults": defaults})
