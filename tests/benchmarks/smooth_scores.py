"""What smooth scores cost, and how far they are proved.

Each time runs from the data to the result. Its unit is the time of a least-squares `learn` on
Gaussian data of the same size: the authors' protocol, with P = 2 and T = 2000.
"""

import numpy as np

import cvxdag as cd
from tests.benchmarks import own_terms_cases as cases
from tests.benchmarks.measuring import apart, main, peak_bytes, timed, warm_up

T = 2000
# The most time at N = 100, and the objective of release 30022e5 there on the draw of seed 0.
AT_100 = {
    "Huber": (10, 50.109767),
    "expectile score": (10, 48.046788),
    "weights for cells": (10, 43.318870),
    "logistic": (15, 52.496086),
    "Poisson": (15, 82.901297),
}


def solved(name, data, backend):
    def solve():
        if name == "Huber":
            return cd.learn(data, 2, score="huber", backend=backend)
        return cases.problem(name, data).solve(backend)

    return timed(solve)


def ready(*names, backend="multipliers"):
    for name in names:
        solved(name, cases.draw(name, 5, T, 0)[1], backend)


def least_squares(N, seed, repeats):
    data = cd.simulate(N, T, 2, seed=seed).data
    return float(np.median([timed(cd.learn, data, 2)[0] for _ in range(repeats)]))


def hundred(targets, seed):
    ready(*AT_100)
    unit = least_squares(100, seed, 5)
    for name, (most, before) in AT_100.items():
        data = cases.draw(name, 100, T, seed)[1]
        runs = sorted((solved(name, data, "multipliers") for _ in range(3)), key=lambda run: run[0])
        seconds, result = runs[1]
        targets.check(f"{name}, {seconds:.2f} s over {unit:.2f} s", seconds / unit, most=most)
        if seed == 0:
            targets.check(f"{name}, objective less 30022e5's", result.objective - before, most=1e-6)


def _large(name, seed):
    warm_up()
    ready(name)
    seconds, result = solved(name, cases.draw(name, 1000, T, seed)[1], "multipliers")
    assert result.certificate.feasible and result.stopped is None
    return seconds, peak_bytes() / 1e9


def thousand(targets, seed):
    unit = least_squares(1000, seed, 1)
    for name in ("Huber", "Poisson"):
        seconds, memory = apart(_large, name, seed)
        targets.check(f"{name}, {seconds:.0f} s over {unit:.1f} s", seconds / unit, most=25)
        targets.check(f"{name}, GB", memory, most=6)


def proofs(targets, seed):
    ready("Huber", backend="subsets")
    for name in ("Huber", "logistic"):
        seconds, result = solved(name, cases.draw(name, 10, T, seed, edges=20)[1], "subsets")
        targets.check(f"{name}, N = 10, seconds", seconds, most=60)
        proved = result.status == "optimal" and result.certificate.verify()
        targets.check(f"{name}, optimal and verified", proved, least=1)


if __name__ == "__main__":
    main(__doc__, {"hundred": hundred, "thousand": thousand, "proofs": proofs})
