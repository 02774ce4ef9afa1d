"""Proofs by subsets, certified gaps, and the multipliers against the proved optimum (P = 2)."""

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
    for N in (45, 50):
        seconds, peak, gap = apart(prove, N, seed, 600)
        print(f"N={N}: gap {gap:.2g} after {seconds:.0f} s, in {peak:.1f} GB", flush=True)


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
    main(__doc__, {"subsets": subsets, "gaps": gaps, "hits": hits, "reach": reach})
