"""The bootstrap: the time of 200 draws, and how often its 90% intervals cover the truth.

    python -m tests.benchmarks.bootstrap [--series 50] [--rows 5000] [--draws 200] [--repeats 30]

The time is also given as a multiple of one fit in the same run. Coverage counts the true edges of
smaller simulations. Exits with 1 if a target is missed.
"""

import argparse
import warnings

import numpy as np

import cvxdag as cd
from tests.benchmarks.measuring import timed

# 200 draws in 30 s, where one fit takes 0.1 s.
MOST_FITS_A_DRAW = 1.5
COVERAGE = (0.85, 0.95)


def coverage(method, repeats, draws, N, T):
    """Return, for each true edge of each simulation, whether its interval holds its weight."""
    covered = []
    for seed in range(repeats):
        truth = cd.simulate(N, T, 1, weights=(0.2, 0.5), seed=seed)
        with warnings.catch_warnings(action="ignore", category=cd.FitWarning):
            result = cd.learn(truth.data, 1, backend=cd.Multipliers(effort=0.1))
        sample = cd.bootstrap(result, draws, method=method, seed=seed)
        real = np.concatenate([truth.W[None], truth.A])
        covered.append(((sample.lower <= real) & (real <= sample.upper))[real != 0])
    return np.concatenate(covered)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for flag, default in [("--series", 50), ("--rows", 5000), ("--draws", 200), ("--repeats", 30)]:
        parser.add_argument(flag, type=int, default=default)
    options = parser.parse_args()
    data = cd.simulate(options.series, options.rows, 2).data
    result = cd.learn(data, 2, backend="multipliers")
    one = np.median([timed(cd.learn, data, 2, backend="multipliers")[0] for _ in range(5)])
    print(f"N = {options.series}, T = {options.rows}: one fit takes {one:.3f} s")
    met = True
    for method in ("residual", "block"):
        total = timed(cd.bootstrap, result, options.draws, method=method)[0]
        ratio = total / options.draws / one
        covered = coverage(method, options.repeats, options.draws, 10, 2000)
        print(
            f"{method:8}  {options.draws} draws in {total:.1f} s, {ratio:.2f} fits a draw; "
            f"at N = 10, T = 2000, {covered.mean():.1%} of {len(covered)} true weights covered"
        )
        met &= ratio <= MOST_FITS_A_DRAW and COVERAGE[0] <= covered.mean() <= COVERAGE[1]
    return int(not met)


if __name__ == "__main__":
    raise SystemExit(main())
