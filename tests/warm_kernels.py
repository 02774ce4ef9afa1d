"""Compile the kernels into numba's cache: ``python -m tests.warm_kernels 0``, and ``1``.

Two processes can each take a half. Test workers would both compile everything, and under coverage
that takes several times as long.
"""

import sys
import warnings

import cvxdag as cd
from tests.panels import people

DATA = cd.simulate(5, 300, 1).data


def lasso_and_count():
    for penalty in ("lasso", "count"):
        for backend in ("multipliers", "subsets"):
            result = cd.learn(DATA, 1, penalty=penalty, backend=backend)
        result.problem.margins(result)
        result.certificate.verify()
    cd.learn(DATA, 1, penalty="count", constraints=[cd.MaxEffects(1)], backend="multipliers")
    cd.learn(cd.simulate(110, 300, 1).data, 1)
    cd.learn(DATA, 1, score="absolute", backend="multipliers")


def smooth_and_recordings():
    for backend in ("multipliers", "subsets"):
        result = cd.learn(DATA, 1, score="huber", backend=backend)
    result.problem.margins(result)
    limits = [cd.MaxEffects(1)]
    cd.learn(people(3, 50, 4)[0], 1, by_recording=True, constraints=limits, backend="multipliers")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        [lasso_and_count, smooth_and_recordings][int(sys.argv[1])]()
