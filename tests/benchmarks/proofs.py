"""Proofs by subsets, certified gaps, and the multipliers against the proved optimum (P = 2)."""

import itertools
import json
import os
import subprocess
import sys
from collections import Counter

import numpy as np

import cvxdag as cd
from tests.benchmarks.measuring import apart, authors, main, peak_bytes, timed, warm_up


def prove(N, seed, time_limit=None):
    """Return the seconds, the peak in GB and the gap, on the authors' protocol."""
    warm_up()
    X, settings = cd.simulate(N, seed=seed).data, authors(N, 5000)
    seconds, result = timed(cd.learn, X, 2, backend="subsets", time_limit=time_limit, **settings)
    return seconds, peak_bytes() / 1e9, result.gap


def subsets(targets, seed):
    for N, most in [(20, 5), (25, 300), (30, 600), (40, 600)]:
        seconds, peak, gap = np.array([apart(prove, N, seed + k, 600) for k in range(3)]).T
        print(f"N={N}: {np.round(seconds, 2)} s")
        targets.check("  most seconds", seconds.max(), most=most)
        targets.check("  peak GB", peak.max(), most=8)
        targets.check("  worst gap", gap.max(), most=1e-6)


def reach(targets, seed):
    for draw in range(3):
        seconds, peak, gap = apart(prove, 50, seed + draw, 300)
        targets.check("N=50, seconds", seconds, most=300)
        targets.check("  peak GB", peak, most=12)
        targets.check("  gap", gap, most=1e-6)


def _unequal(N, seed):
    X = cd.simulate(N, noise_scale=(0.5, 2.0), seed=seed).data
    return cd.formulate(X, 2, score="unit-free")


def unit_free(targets, seed):
    timed(_unequal(17, seed).solve, "subsets")
    for draw in range(3):
        for N in (25, 30):
            seconds, result = timed(
                _unequal(N, seed + draw).solve, "subsets", 120 if N == 25 else 20
            )
            print(f"unit-free, N={N}: {result.status} in {seconds:.1f} s", flush=True)
            if N == 25:
                targets.check("  gap within two minutes", result.gap, most=1e-6)
        result = timed(_unequal(50, seed + draw).solve, "multipliers")[1]
        bound = result.problem.certify(result.W, result.A, 10).lower_bound
        targets.check("unit-free, N=50: absolute gap", result.objective - bound, most=0.5)


def margins(targets, seed):
    for draw in range(-1, 3):
        N = 17 if draw < 0 else 20
        problem = cd.formulate(cd.simulate(N, seed=seed + abs(draw)).data, 2, **authors(N, 5000))
        once, result = timed(problem.solve, "subsets")
        seconds, table = timed(problem.margins, result)
        if draw >= 0:  # The first run only warms up.
            assert not (table.at_least | table.reversed_at_least).any()
            print(f"N=20: {len(table)} edges in {seconds:.2f} s, and one proof in {once:.2f} s")
            targets.check("  ratio", seconds / once, most=5)


def usual_proofs(seed):
    """Print the seconds that some proofs of ordinary data take, as JSON."""
    warm_up()
    found = Counter()
    cases = [("subsets", 12), ("subsets", 20), ("subsets", 30), ("conic", 8), ("multipliers", 200)]
    for (backend, N), draw in itertools.product(cases, [0, 0, 1, 2]):
        X = cd.simulate(N, edges=2 * N if backend == "conic" else None, seed=seed + draw).data
        seconds, result = timed(cd.learn, X, 2, backend=backend, certify=True, **authors(N, 5000))
        assert backend == "multipliers" or result.status == "optimal"
        # The first run of each case only warms up.
        name = f"{backend}, N={N}"
        found[name] += seconds if name in found else 0.0
    print(json.dumps(found))


def rigour(targets, seed):
    """Compare with the source tree of another release, whose path is in CVXDAG_BASELINE."""
    if "CVXDAG_BASELINE" not in os.environ:
        print("set CVXDAG_BASELINE to the src folder of a release, to compare with it")
        return
    code = f"from tests.benchmarks.proofs import usual_proofs; usual_proofs({seed})"
    old, new = (
        json.loads(subprocess.check_output([sys.executable, "-c", code], env=os.environ | path))
        for path in [{"PYTHONPATH": os.environ["CVXDAG_BASELINE"]}, {}]
    )
    for name, seconds in new.items():
        targets.check(
            f"{name}: {seconds:.2f} s over {old[name]:.2f} s", seconds / old[name], most=1.5
        )


def gaps(targets, seed):
    for N, draws, limit, most in [(50, 10, 30, 0.4), (200, 3, 10, 2), (1000, 2, 60, 9)]:
        found = []
        for draw in range(draws):
            X = cd.simulate(N, seed=seed + draw).data
            problem = cd.formulate(X, 2, **authors(N, 5000))
            result = problem.solve("multipliers")
            seconds, certificate = timed(problem.certify, result.W, result.A, limit)
            assert certificate.verify()
            found.append((100 * certificate.gap, seconds))
        percent, seconds = np.array(found).T
        print(f"N={N}: median gap {np.median(percent):.2f}%, in {np.median(seconds):.1f} s")
        targets.check(f"  worst gap in {draws}, %", percent.max(), most=most)
        targets.check("  most seconds", seconds.max(), most=limit)


def hits(targets, seed):
    kinds = {
        "T = 5000": {},
        "T = 200": {"T": 200},
        "unequal noise": {"noise_scale": (0.5, 2.0)},
        "standardised": {},
    }
    total = 0
    for number, (kind, changes) in enumerate(kinds.items()):
        misses = []
        for draw in range(50):
            N = 8 + draw % 8
            X = cd.simulate(N, **changes, seed=seed + 50 * number + draw).data
            settings = authors(N, len(X) - 2)
            problem = cd.formulate(X, 2, standardize=kind == "standardised", **settings)
            ours, exact = (timed(problem.solve, name)[1] for name in ("multipliers", "subsets"))
            assert exact.status == "optimal"
            misses.append(ours.objective / exact.objective - 1)
        total += (found := sum(miss <= 1e-6 for miss in misses))
        print(f"{kind}: {found} of 50, worst miss {max(misses):.1e}")
    targets.check("share at the proved optimum", total / 200, least=0.95)


if __name__ == "__main__":
    parts = [subsets, gaps, hits, unit_free, margins, rigour, reach]
    main(__doc__, {part.__name__: part for part in parts})
