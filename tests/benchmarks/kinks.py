"""Scores with kinks: their cost against least squares, and their time limits."""

import itertools

import cvxdag as cd
from tests.benchmarks import own_terms_cases as cases
from tests.benchmarks.measuring import main, timed
from tests.benchmarks.own_terms import middle

PROBLEMS = {
    "absolute deviations": lambda X: cd.Problem(X, 2, objective=cd.AbsoluteDeviations() + cd.L1()),
    "quantile": lambda X: cases.problem("quantile", X),
}


def solved(name, data):
    return PROBLEMS[name](data).solve()


def kinks(targets, seed, sizes=(100, 300)):
    timed(solved, "quantile", cd.simulate(12, 200, 2).data)
    data = cd.simulate(sizes[0], 2000, 2, seed=seed).data
    unit = middle(cd.learn, data, 2)[0]
    print(f"N = {sizes[0]}, T = 2000: least squares takes {unit:.2f} s")
    for name in PROBLEMS:
        seconds, result = timed(solved, name, data)
        targets.check(f"{name}, {seconds:.1f} s", seconds / unit, most=35)
        targets.check(f"{name}, converged", result.stopped is None, least=1)
    data = cd.simulate(sizes[1], 2000, 2, seed=seed).data
    for name, limit in itertools.product(PROBLEMS, (1, 4)):
        seconds, result = timed(PROBLEMS[name](data).solve, time_limit=limit)
        assert result.certificate.feasible
        targets.check(f"{name}, seconds at a limit of {limit}", seconds, most=1.1 * limit + 1)


if __name__ == "__main__":
    main(__doc__, {"kinks": kinks})
